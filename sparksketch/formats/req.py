"""The REQ image of Apache DataSketches.

A bank keeps three numbers for each level in `extra`: `compactions`, `section_size` (unrounded) and `sections`.
"""

from __future__ import annotations

import struct

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import join, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.ragged import Ragged

FAMILY = 17
MIN_K, MAX_K = 4, 1024
MAX_LEVELS = 63
FIRST_SECTIONS = 3
_MOST_RAW = 4
_EMPTY, _HIGH_RANKS, _RAW, _SORTED = 0x04, 0x08, 0x10, 0x20
_HEAD = np.dtype(
    [
        ("words", "u1"),
        ("version", "u1"),
        ("family", "u1"),
        ("flags", "u1"),
        ("k", "<u2"),
        ("levels", "u1"),
        ("raw", "u1"),
    ]
)
PREAMBLE = struct.Struct("<BBBBH")  # the head up to k
_COUNTS = np.dtype([("levels", "u1"), ("raw", "u1")])
_N, _BYTE = np.dtype("<u8"), np.dtype("u1")
_LEVEL = np.dtype(
    [
        ("compactions", "<u8"),
        ("section_size", "<f4"),
        ("level", "u1"),
        ("sections", "u1"),
        ("", "<u2"),
        ("count", "<u4"),
    ]
)
_KEPT = ("compactions", "section_size", "sections")


def favours_high_ranks(preamble: bytes) -> bool:
    return bool(preamble[3] & _HIGH_RANKS)


def write(bank: Bank, high_ranks: bool) -> list[Ragged]:
    rows, raw, heights = len(bank), bank.n <= _MOST_RAW, bank.heights * (bank.n > 0)
    estimating = heights > 1
    flags = _SORTED | high_ranks * _HIGH_RANKS | raw * _RAW | (bank.n == 0) * _EMPTY
    words = 2 + 2 * estimating
    head = records(
        _HEAD, rows, words=words, version=1, family=FAMILY, flags=flags, k=bank.k, levels=heights, raw=bank.n * raw
    )
    pieces = [pack_one(head), *(pack_one(field, estimating) for field in (bank.n, bank.low, bank.high))]
    width = bank.sizes.shape[1]
    recorded = np.arange(width) < (heights * ~raw)[:, None]
    if not any_of(recorded):
        return [*pieces, pack(bank.items)]
    level_records = np.zeros((rows, width), _LEVEL)
    level_records["level"], level_records["count"] = np.arange(width), bank.sizes
    for name in _KEPT:
        kept = bank.extra[name][:, :width]
        level_records[name][:, : kept.shape[1]] = kept
    levels = join([pack_one(level_records.ravel(), recorded.ravel()), pack(bank.levels)])
    return [*pieces, levels.pool(np.full(rows, width))]


def read(preamble: bytes, cursors: Cursors, dtype: ItemType) -> Bank:
    words, version, family, flags, k = PREAMBLE.unpack(preamble)
    require(family == FAMILY, "the image is not REQ")
    require(version == 1, "unknown REQ serial version")
    require(MIN_K <= k <= MAX_K and k % 2 == 0, f"k is not an even number from {MIN_K} to {MAX_K}")
    counts = cursors.one(_COUNTS)
    heights = counts["levels"]
    if flags & (_EMPTY | _RAW):
        empty = bool(flags & _EMPTY)
        require(words == 2 and heights == (not empty), checks.CONTRADICTION)
        require(empty or (counts["raw"] > 0) & (counts["raw"] <= _MOST_RAW), checks.CONTRADICTION)
        return checks.few_items(dtype, k, _read_raw(cursors, counts["raw"].astype(np.int64) * (not empty), dtype))
    if words == 2:
        require(heights == 1, checks.CONTRADICTION)
        items, sizes, extra = _read_levels(cursors, heights, dtype)
        return checks.leveled(dtype, k, items.counts, items, sizes, None, extra)
    require(words == 4 and heights > 1, checks.CONTRADICTION)
    n = checks.count(cursors.one(_N))
    require(n > _MOST_RAW, checks.CONTRADICTION)
    extremes = cursors.one(dtype.storage), cursors.one(dtype.storage)
    items, sizes, extra = _read_levels(cursors, heights, dtype)
    return checks.leveled(dtype, k, n, items, sizes, extremes, extra)


def _read_raw(cursors: Cursors, counts: Array, dtype: ItemType) -> Ragged:
    items = cursors.items(counts, dtype.storage)
    # DataSketches' C++ pads an image of 2 to 4 items with the room for one record.
    padded = (counts > 1) & (cursors.left == _LEVEL.itemsize)
    require(not any_of(cursors.items(padded * _LEVEL.itemsize, _BYTE).values), "bytes are left over at the end")
    cursors.finish()
    return items


def _read_levels(cursors: Cursors, heights: Array, dtype: ItemType) -> tuple[Ragged, Array, dict[str, Array]]:
    """The items, the size of each level, and the bank's `extra`."""
    require(heights <= MAX_LEVELS, f"more than {MAX_LEVELS} levels")
    found, items = cursors.blocks(heights, _LEVEL, dtype.storage)
    cursors.finish()
    numbers, counts = np.arange(len(found))[:, None], found["count"]
    size = found["section_size"]
    with np.errstate(invalid="ignore"):
        valid = (found["level"] == numbers) & (found["sections"] >= FIRST_SECTIONS) & (size >= 2) & (size <= MAX_K)
    require(valid == (numbers < heights), "a level's record is invalid; is the item type right?")
    require(all_of(counts[heights - 1, np.arange(len(heights))]), "the top level is empty")
    return items, counts.T.astype(np.int64), {name: found[name].T for name in _KEPT}
