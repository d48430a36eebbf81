"""The classic quantiles image of Apache DataSketches. Our level 0 is its base buffer."""

from __future__ import annotations

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.wire import Reader, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged

FAMILY = 8
MIN_K, MAX_K = 2, 32768
_READ_ONLY, _EMPTY, _COMPACT, _SORTED = 0x02, 0x04, 0x08, 0x10
_HEAD = np.dtype([("words", "u1"), ("version", "u1"), ("family", "u1"), ("flags", "u1"), ("k", "<u2"), ("", "<u2")])


def level_sizes(k: Array, n: Array) -> list[Array]:
    """The shape that k and n dictate: n mod 2k items on level 0, then k for each set bit of n // 2k."""
    pattern, base = np.divmod(n, 2 * k)
    return [base, *(k * (pattern >> bit & 1) for bit in range(int(pattern.max(initial=0)).bit_length()))]


def write(bank: Bank) -> list[Ragged]:
    filled = bank.n > 0
    flags = _COMPACT | _SORTED | ~filled * _EMPTY
    head = records(_HEAD, len(bank), words=1 + filled, version=3, family=FAMILY, flags=flags, k=bank.k)
    return [
        pack_one(head),
        *(pack_one(field, filled) for field in (bank.n, bank.low, bank.high)),
        *map(pack, bank.levels),
    ]


def read(reader: Reader, dtype: ItemType) -> Bank:
    head = reader.one(_HEAD)
    k, version, flags = head["k"].astype(np.int64), head["version"], head["flags"]
    require(head["family"] == FAMILY, "the image is not a classic quantiles sketch")
    require((version >= 1) & (version <= 3), "unknown classic serial version")
    require((k >= MIN_K) & (k & (k - 1) == 0), "k is not a power of two")
    filled = (flags & _EMPTY) == 0
    require(~filled | (head["words"] == np.where(version == 1, 5, 2)), "the preamble contradicts itself")
    # Only Java's sketch of doubles has the loose form, in which unoccupied slots are stored too.
    loose = filled & (version != 2) & ((flags & (_COMPACT | _READ_ONLY)) == 0)
    require(dtype.storage == "<f8" or not loose.any(), "the image holds doubles; is the item type right?")

    n = checks.count(reader.one("<u8", filled))
    require(filled == (n > 0), "the preamble contradicts itself")
    low, high = reader.one(dtype.storage, filled), reader.one(dtype.storage, filled)
    reader.skip(8 * (filled & (version == 1)))
    levels = []
    for h, counts in enumerate(level_sizes(k, n)):
        levels.append(reader.items(counts, dtype.storage))
        more_follow = n >> h >= 2 * k
        reader.skip(8 * (k * (2 if h == 0 else 1) - counts) * (loose & more_follow))
    reader.skip(reader.left * (loose | ~filled))
    reader.finish()
    return checks.leveled(dtype, k, n, (low, high, filled), levels)
