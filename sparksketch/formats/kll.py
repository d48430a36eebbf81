"""The KLL image of Apache DataSketches."""

from __future__ import annotations

import struct
from functools import lru_cache

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.ragged import Ragged

FAMILY = 15
MIN_K, MAX_K = 8, 65535
MAX_LEVELS = 61
_MIN_WIDTH = 8
_EMPTY, _SORTED, _SINGLE = 0x01, 0x02, 0x04
_HEAD = np.dtype(
    [("words", "u1"), ("version", "u1"), ("family", "u1"), ("flags", "u1"), ("k", "<u2"), ("m", "u1"), ("", "u1")]
)
PREAMBLE = struct.Struct("<BBBBHB")  # the head, without its unused byte
_OFFSET = np.dtype("<u4")
_BODY = np.dtype([("n", "<u8"), ("min_k", "<u2"), ("levels", "u1"), ("", "u1")])


@lru_cache(maxsize=256)
def _capacities(k: int, m: int) -> Array:
    """By depth, the capacity of a level, and that of all levels from the top down to it."""

    def shrink(size: int, depth: int) -> int:
        return ((2 * size << depth) // 3**depth + 1) // 2

    by_depth = [shrink(k, d) if d <= 30 else shrink(shrink(k, d // 2), d - d // 2) for d in range(MAX_LEVELS)]
    widths = np.maximum(by_depth, m)
    return np.stack([widths, widths.cumsum()])


class Capacities:
    """Level capacities, k * (2/3)**depth. They belong to the format: offsets are counted back from their sum."""

    def __init__(self, k: Array) -> None:
        distinct, table = (k[:1], 0) if all_of(k == k[:1]) else np.unique(k, return_inverse=True)
        tables = [_capacities(one, _MIN_WIDTH) for one in distinct.tolist()]
        self._widths, self._totals = tables[0] if len(tables) == 1 else np.concatenate(tables, axis=1)
        self._before = table * MAX_LEVELS - 1  # the place in those before each sketch's own table

    def of_level(self, level: int, heights: Array) -> Array:
        return self._widths[np.maximum(heights - level, 1) + self._before]

    def total(self, heights: Array) -> Array:
        return self._totals[heights + self._before]


def write(bank: Bank) -> list[Ragged]:
    single, full, heights = bank.n == 1, bank.n > 1, bank.heights
    flags = np.where(full, _SORTED, np.where(single, _SINGLE, _EMPTY))
    head = records(
        _HEAD, len(bank), words=2 + 3 * full, version=1 + single, family=FAMILY, flags=flags, k=bank.k, m=_MIN_WIDTH
    )
    body = records(_BODY, len(bank), n=bank.n, min_k=min_k(bank), levels=heights)
    from_here_up = bank.sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
    offsets = (Capacities(bank.k).total(heights)[:, None] - from_here_up).astype(_OFFSET)
    stored = np.arange(bank.sizes.shape[1]) < (heights * full)[:, None]
    return [
        pack_one(head),
        pack_one(body, full),
        pack(Ragged(offsets[stored], heights * full)),
        pack_one(bank.low, full),
        pack_one(bank.high, full),
        pack(bank.items),
    ]


def min_k(bank: Bank) -> Array:
    """The k that the error bound follows. Other libraries' merges can leave it below the sketch's own."""
    return bank.k - bank.extra["k_lost"][:, 0] if "k_lost" in bank.extra else bank.k


def read(preamble: bytes, cursors: Cursors, dtype: ItemType) -> Bank:
    words, version, family, flags, k, m = PREAMBLE.unpack(preamble)
    require(family == FAMILY, "the image is not KLL")
    require(1 <= version <= 3, "unknown KLL serial version")
    require(k >= MIN_K, f"k is below {MIN_K}")
    require(m in (2, 4, 6, _MIN_WIDTH), "the smallest level capacity is invalid")
    single, updatable, empty = version == 2, version == 3, bool(flags & _EMPTY)
    cursors.skip(1)
    if words == 2:
        require(not updatable and single != empty, checks.CONTRADICTION)
        items = cursors.items(np.full(len(cursors), int(single)), dtype.storage)
        cursors.finish()
        return checks.few_items(dtype, k, items)
    require(words == 5 and not single and (updatable or not empty), checks.CONTRADICTION)

    body = cursors.one(_BODY)
    n, heights, lost = checks.count(body["n"]), body["levels"].astype(np.int64), k - body["min_k"].astype(np.int64)
    has_lost = any_of(lost)
    require(not has_lost or (lost >= 0) & (lost <= k - MIN_K), "min_k is invalid")
    require(updatable or n > 0, checks.CONTRADICTION)
    free, sizes = _read_offsets(cursors, heights, _capacities(k, m)[1], closed=updatable)
    top_size = sizes[np.arange(len(n)), heights - 1]
    require(all_of(top_size) or (top_size > 0) | ((n == 0) & (heights == 1)), "the top level is empty")

    low, high = cursors.one(dtype.storage), cursors.one(dtype.storage)
    if updatable:
        cursors.items(free, dtype.storage)
        low, high = (np.where(n > 0, end, np.array(dtype.blank, dtype.storage)) for end in (low, high))
    items = cursors.items(sizes.sum(axis=1), dtype.storage)
    cursors.finish()
    return checks.leveled(dtype, k, n, items, sizes, (low, high), {"k_lost": lost[:, None]} if has_lost else {})


def _read_offsets(cursors: Cursors, heights: Array, totals: Array, *, closed: bool) -> tuple[Array, Array]:
    """The free slots under level 0, and the size of each level. Only the updatable form stores the closing offset."""
    tallest = int(heights.max())
    require(all_of(heights) and tallest <= MAX_LEVELS, f"the number of levels is not 1 to {MAX_LEVELS}")
    capacity = totals[heights - 1][:, None]
    stored = cursors.items(heights + closed, _OFFSET)
    offsets = stored.like(stored.values.astype(np.int64)).as_matrix(tallest + closed, capacity)
    if closed:
        require(stored.ends(0)[1] == capacity[:, 0], "the level offsets are invalid")
    else:
        offsets = np.concatenate([offsets, capacity], axis=1)
    sizes = offsets[:, 1:] - offsets[:, :-1]
    require(sizes >= 0, "the level offsets are invalid")
    return offsets[:, 0], sizes
