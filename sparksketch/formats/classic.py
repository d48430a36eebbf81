"""The classic quantiles image of Apache DataSketches. Our level 0 is its base buffer."""

from __future__ import annotations

import struct

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

FAMILY = 8
MIN_K, MAX_K = 2, 32768
_READ_ONLY, _EMPTY, _COMPACT, _SORTED = 0x02, 0x04, 0x08, 0x10
_HEAD = np.dtype([("words", "u1"), ("version", "u1"), ("family", "u1"), ("flags", "u1"), ("k", "<u2"), ("", "<u2")])
PREAMBLE = struct.Struct("<BBBBH")  # the head up to k
_N = np.dtype("<u8")


def level_sizes(k: Array | int, n: Array) -> Array:
    """The shape that k and n dictate: n mod 2k items on level 0, then k for each set bit of n // 2k."""
    pattern, base = np.divmod(n, 2 * k)
    bits = np.arange(int(pattern.max(initial=0)).bit_length())[:, None]
    return np.concatenate([base[None, :], k * (pattern >> bits & 1)]).T


def write(bank: Bank) -> list[Ragged]:
    filled = bank.n > 0
    flags = _COMPACT | _SORTED | ~filled * _EMPTY
    head = records(_HEAD, len(bank), words=1 + filled, version=3, family=FAMILY, flags=flags, k=bank.k)
    return [
        pack_one(head),
        *(pack_one(field, filled) for field in (bank.n, bank.low, bank.high)),
        pack(bank.items),
    ]


def read(preamble: bytes, cursors: Cursors, dtype: ItemType) -> Bank:
    words, version, family, flags, k = PREAMBLE.unpack(preamble)
    require(family == FAMILY, "the image is not a classic quantiles sketch")
    require(1 <= version <= 3, "unknown classic serial version")
    require(k >= MIN_K and k.bit_count() == 1, "k is not a power of two")
    cursors.skip(2)
    if flags & _EMPTY:
        return checks.few_items(dtype, k, Ragged.empty(len(cursors), dtype.storage))
    require(words == (5 if version == 1 else 2), checks.CONTRADICTION)
    # Only Java's sketch of doubles has the form in which unoccupied slots are stored too.
    has_gaps = version != 2 and not flags & (_COMPACT | _READ_ONLY)
    require(not has_gaps or dtype.storage == "<f8", "the image holds doubles; is the item type right?")

    n = checks.count(cursors.one(_N))
    require(n > 0, checks.CONTRADICTION)
    extremes = cursors.one(dtype.storage), cursors.one(dtype.storage)
    cursors.skip(8 if version == 1 else 0)
    sizes = level_sizes(k, n)
    if has_gaps:
        items = _read_between_gaps(cursors, k, n, sizes, dtype)
    else:
        items = cursors.items(sizes.sum(axis=1), dtype.storage)
        cursors.finish()
    return checks.leveled(dtype, k, n, items, sizes, extremes)


def _read_between_gaps(cursors: Cursors, k: int, n: Array, sizes: Array, dtype: ItemType) -> Ragged:
    levels = []
    for h, counts in enumerate(sizes.T):
        levels.append(cursors.items(counts, dtype.storage))
        slots, more_follow = 2 * k if h == 0 else k, n >> h >= 2 * k
        cursors.skip(np.where(more_follow, (slots - counts) * dtype.storage.itemsize, 0))
    return Ragged.join_all(levels)
