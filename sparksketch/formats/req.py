"""The REQ image of Apache DataSketches.

A bank keeps three numbers for each level in `extra`: `compactions`, `section_size` (unrounded) and `sections`.
"""

from __future__ import annotations

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.wire import Reader, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged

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


def favours_high_ranks(reader: Reader) -> Array:
    return (reader.one(_HEAD)["flags"] & _HIGH_RANKS) > 0


def write(bank: Bank, high_ranks: bool) -> list[Ragged]:
    rows, raw, heights = len(bank), bank.n <= _MOST_RAW, bank.heights * (bank.n > 0)
    estimating = heights > 1
    flags = _SORTED | high_ranks * _HIGH_RANKS | raw * _RAW | (bank.n == 0) * _EMPTY
    words = 2 + 2 * estimating
    head = records(
        _HEAD, rows, words=words, version=1, family=FAMILY, flags=flags, k=bank.k, levels=heights, raw=bank.n * raw
    )
    pieces = [pack_one(head), *(pack_one(field, estimating) for field in (bank.n, bank.low, bank.high))]
    for h, level in enumerate(bank.levels):
        recorded = ~raw & (h < heights)
        if recorded.any():
            kept = {name: bank.extra[name][:, h] for name in _KEPT}
            pieces.append(pack_one(records(_LEVEL, rows, level=h, count=level.counts, **kept), recorded))
        pieces.append(pack(level))
    return pieces


def read(reader: Reader, dtype: ItemType) -> Bank:
    head = reader.one(_HEAD)
    k, flags, heights = head["k"].astype(np.int64), head["flags"], head["levels"]
    require(head["family"] == FAMILY, "the image is not REQ")
    require(head["version"] == 1, "unknown REQ serial version")
    require((k >= MIN_K) & (k <= MAX_K) & (k % 2 == 0), f"k is not an even number from {MIN_K} to {MAX_K}")
    require(heights <= MAX_LEVELS, f"more than {MAX_LEVELS} levels")
    empty, estimating = (flags & _EMPTY) > 0, heights > 1
    raw = ((flags & _RAW) > 0) & ~empty
    consistent = (head["words"] == 2 + 2 * estimating) & (empty == (heights == 0))
    require(consistent & (~raw | (~estimating & (head["raw"] <= _MOST_RAW))), "the preamble contradicts itself")

    n = checks.count(reader.one("<u8", estimating))
    low, high = reader.one(dtype.storage, estimating), reader.one(dtype.storage, estimating)
    levels, found = [], []
    for h in range(heights.max(initial=1)):
        recorded = ~raw & (h < heights)
        record = reader.one(_LEVEL, recorded)
        size = record["section_size"]
        with np.errstate(invalid="ignore"):
            valid = (record["level"] == h) & (record["sections"] >= FIRST_SECTIONS) & (size >= 2) & (size <= MAX_K)
        require(~recorded | valid, "a level's record is invalid; is the item type right?")
        require(~recorded | (record["count"] > 0) | (h + 1 < heights), "the top level is empty")
        levels.append(reader.items(np.where(raw, head["raw"] * (h == 0), record["count"]), dtype.storage))
        found.append(record)
    # DataSketches' C++ pads an image of 2 to 4 items with the room for one record.
    padded = raw & (head["raw"] > 1) & (reader.left == _LEVEL.itemsize)
    require(not reader.items(padded * _LEVEL.itemsize, np.uint8).values.any(), "bytes are left over at the end")
    reader.finish()
    n = np.where(estimating, n, levels[0].counts)
    require(((n == 0) == empty) & (~estimating | (n > _MOST_RAW)), "the preamble contradicts itself")
    extra = {name: np.stack([record[name] for record in found], axis=1) for name in _KEPT}
    return checks.leveled(dtype, k, n, (low, high, estimating), levels, extra)
