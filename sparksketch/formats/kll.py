"""The KLL image of Apache DataSketches."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.wire import Reader, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged

FAMILY = 15
MIN_K, MAX_K = 8, 65535
MAX_LEVELS = 61
_MIN_WIDTH = 8
_EMPTY, _SORTED, _SINGLE = 0x01, 0x02, 0x04
_HEAD = np.dtype(
    [("words", "u1"), ("version", "u1"), ("family", "u1"), ("flags", "u1"), ("k", "<u2"), ("m", "u1"), ("", "u1")]
)
_BODY = np.dtype([("n", "<u8"), ("min_k", "<u2"), ("levels", "u1"), ("", "u1")])


@lru_cache(maxsize=256)
def _capacities(k: int, m: int) -> Array:
    def shrink(size: int, depth: int) -> int:
        return ((2 * size << depth) // 3**depth + 1) // 2

    by_depth = [shrink(k, d) if d <= 30 else shrink(shrink(k, d // 2), d - d // 2) for d in range(MAX_LEVELS)]
    widths = np.maximum(by_depth, m)
    return np.stack([widths, widths.cumsum()])


class Capacities:
    """Level capacities, k * (2/3)**depth. They belong to the format: offsets are counted back from their sum."""

    def __init__(self, k: Array, m: Array | int = _MIN_WIDTH) -> None:
        keys = k * 16 + m
        if (keys == keys[:1]).all():
            distinct, self._table = keys[:1], np.zeros(len(k), np.int64)
        else:
            distinct, self._table = np.unique(keys, return_inverse=True)
        self._tables = np.array([_capacities(*divmod(int(key), 16)) for key in distinct]).reshape(-1, 2, MAX_LEVELS)

    def of_level(self, level: int, heights: Array) -> Array:
        return self._tables[self._table, 0, np.maximum(heights - 1 - level, 0)]

    def total(self, heights: Array) -> Array:
        return self._tables[self._table, 1, heights - 1]


def write(bank: Bank) -> list[Ragged]:
    single, full, heights = bank.n == 1, bank.n > 1, bank.heights
    flags = np.where(full, _SORTED, np.where(single, _SINGLE, _EMPTY))
    head = records(
        _HEAD, len(bank), words=2 + 3 * full, version=1 + single, family=FAMILY, flags=flags, k=bank.k, m=_MIN_WIDTH
    )
    body = records(_BODY, len(bank), n=bank.n, min_k=min_k(bank), levels=heights)
    from_here_up = bank.sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
    offsets = (Capacities(bank.k).total(heights)[:, None] - from_here_up).astype("<u4")
    stored = np.arange(len(bank.levels)) < (heights * full)[:, None]
    return [
        pack_one(head),
        pack_one(body, full),
        pack(Ragged(offsets[stored], heights * full)),
        pack_one(bank.low, full),
        pack_one(bank.high, full),
        *map(pack, bank.levels),
    ]


def min_k(bank: Bank) -> Array:
    """The k that the error bound follows. Other libraries' merges can leave it below the sketch's own."""
    return bank.k - bank.extra["k_lost"][:, 0] if "k_lost" in bank.extra else bank.k


def read(reader: Reader, dtype: ItemType) -> Bank:
    head = reader.one(_HEAD)
    k, m, version = head["k"].astype(np.int64), head["m"], head["version"]
    require(head["family"] == FAMILY, "the image is not KLL")
    require((version >= 1) & (version <= 3), "unknown KLL serial version")
    require(k >= MIN_K, f"k is below {MIN_K}")
    require((m >= 2) & (m <= _MIN_WIDTH) & (m % 2 == 0), "the smallest level capacity is invalid")
    full, updatable = head["words"] == 5, version == 3
    single, empty = version == 2, (head["flags"] & _EMPTY) > 0
    short = (head["words"] == 2) & ~updatable & (single != empty)
    require(short | (full & ~single & (updatable | ~empty)), "the preamble contradicts itself")

    body = reader.one(_BODY, full)
    n = np.where(full, checks.count(body["n"]), single)
    heights = np.where(full, body["levels"], 1).astype(np.int64)
    require((heights >= 1) & (heights <= MAX_LEVELS), f"the number of levels is not 1 to {MAX_LEVELS}")
    lost = (k - body["min_k"]) * full
    require((lost >= 0) & (k - lost >= MIN_K), "min_k is invalid")

    capacity = Capacities(k, m).total(heights)
    offsets = capacity[:, None].repeat(heights.max(initial=1) + 1, axis=1)
    stored = (heights + updatable) * full
    offsets[np.arange(offsets.shape[1]) < stored[:, None]] = reader.items(stored, "<u4").values
    offsets[:, 0] -= single
    sizes = offsets[:, 1:] - offsets[:, :-1]
    rows = np.arange(len(k))
    require((sizes >= 0).all(axis=1) & (offsets[rows, heights] == capacity), "the level offsets are invalid")
    require((sizes[rows, heights - 1] > 0) | ((n == 0) & (heights == 1)), "the top level is empty")
    require(~full | updatable | (n > 0), "the preamble contradicts itself")

    low, high = reader.one(dtype.storage, full), reader.one(dtype.storage, full)
    reader.items(offsets[:, 0] * updatable, dtype.storage)  # free slots
    levels = [reader.items(counts, dtype.storage) for counts in sizes.T.copy()]
    reader.finish()
    extra = {"k_lost": lost[:, None]} if lost.any() else {}
    return checks.leveled(dtype, k, n, (low, high, full & (n > 0)), levels, extra)
