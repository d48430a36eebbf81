"""Rows that wait to be sketched, dealt into lanes by a hash of their keys.

Grouping millions of rows at once misses the processor's cache at every step, and needs temporaries as large as the
rows. So each chunk is dealt while it is still in the cache, and a lane, which has whole groups, is grouped by itself.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from sparksketch.bank import STRING_OVERHEAD
from sparksketch.grouped.column import TEXT, byte_lengths, list_lengths
from sparksketch.grouped.keys import hashes, stable_order
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array, offsets_of

# Primes, so that round keys spread evenly, and the integers in a lane lie a fixed step apart.
_LANES = (1, 3, 11, 31, 61, 127, 251)
_WIDE = 16  # columns. Few such rows fit in the budget, and dealing them would cost two more copies of each column
_FEWEST_ROWS = 1 << 14  # in a lane, or the fixed cost of sketching each of its columns would show


def lanes_for(memory: int, columns: int, slab: int) -> int:
    """Enough lanes for each to be about a slab when they fill `memory`, and a small share of it."""
    if columns >= _WIDE:
        return 1
    most = min(max(memory // slab, 11), memory // (8 * columns * _FEWEST_ROWS))
    return max(count for count in _LANES if count <= max(most, 1))


class Buffer:
    """Takes batches that open with `keys` key columns, and deals them `chunk` bytes at a time."""

    def __init__(self, keys: int, lanes: int, chunk: int) -> None:
        self.costs = np.zeros(lanes, np.int64)  # the bytes in each lane
        self._keys, self._chunk = keys, chunk
        self._dealt: list[tuple[pa.Table, list[int]]] = []  # each with its lanes' offsets
        self._waiting: list[tuple[pa.RecordBatch, Array]] = []  # each with its rows' costs
        self._waiting_cost = 0
        self._fixed_cost: np.int64 | None = None  # of every row, once its types have shown that all cost the same

    def add(self, batch: pa.RecordBatch) -> Iterator[int]:
        """Pause after each chunk, with the bytes that it takes to hold one more and then to work on any lane.

        Where chunks end follows from the rows alone, not from how they were batched.
        """
        costs = self._row_costs(batch)
        cost = int(costs.sum()) if costs.strides[0] else int(costs[0]) * len(costs)
        if self._waiting_cost + cost < self._chunk:
            self._wait(batch, costs, cost)
            return
        spent = offsets_of(costs) if costs.strides[0] else range(0, cost + 1, int(costs[0]))
        start = 0
        while True:
            room = self._chunk - self._waiting_cost
            stop = bisect_left(spent, spent[start] + room)
            if stop > len(costs):
                break
            self._wait(batch.slice(start, stop - start), costs[start:stop], int(spent[stop] - spent[start]))
            self.deal()
            start = stop
            yield int(self.costs.sum() + self.costs.max() * self._copies(batch.num_columns)) + self._chunk
        if start < len(costs):
            self._wait(batch.slice(start), costs[start:], int(spent[-1] - spent[start]))

    def _row_costs(self, batch: pa.RecordBatch) -> Array:
        if self._fixed_cost is not None:
            return np.broadcast_to(self._fixed_cost, batch.num_rows)
        objects = sum(kind in TEXT for kind in batch.schema.types[self._keys :])  # text values become Python strings
        costs = row_costs(batch.columns, batch.num_rows, objects * STRING_OVERHEAD // 2)
        if not costs.strides[0]:
            self._fixed_cost = costs[0]
        return costs

    def _copies(self, columns: int) -> float:
        """Of a lane, while it is worked on."""
        if columns >= _WIDE:  # few columns are copied at a time, but the results of all are held
            return 1.5
        return 2 if self._keys else 1  # its columns are joined, and with keys then put in order

    def _wait(self, batch: pa.RecordBatch, costs: Array, cost: int) -> None:
        self._waiting.append((batch, costs))
        self._waiting_cost += cost

    def deal(self) -> None:
        """Put the rows that wait for a full chunk into their lanes."""
        if not self._waiting:
            return
        batches, costs = zip(*self._waiting, strict=True)
        chunk, count = pa.Table.from_batches(batches), len(self.costs)
        if count == 1:
            offsets = np.array([0, chunk.num_rows])
            self.costs += self._waiting_cost
        else:
            columns = list(map(as_arrow, chunk.columns))
            words = hashes(columns[: self._keys])
            lanes = (words - words // count * count).astype(np.uint8)  # NumPy divides faster than it takes remainders
            order = stable_order(lanes, count)
            offsets = lanes.searchsorted(np.arange(count + 1, dtype=np.uint8), sorter=order)
            chunk = pa.table(columns, chunk.column_names).take(order)
            if costs[0].strides[0]:
                self.costs += np.bincount(lanes, np.concatenate(costs), count).astype(np.int64)
            else:
                self.costs += np.diff(offsets) * costs[0][0]
        self._dealt.append((chunk, offsets.tolist()))
        self._waiting, self._waiting_cost = [], 0

    def rows(self, lanes: slice) -> list[pa.ChunkedArray]:
        """The columns of some lanes. The rows of a key are in the order in which they came."""
        pieces = [chunk.slice(at[lanes.start], at[lanes.stop] - at[lanes.start]) for chunk, at in self._dealt]
        return pa.concat_tables(pieces).columns

    def clear(self) -> None:
        self._dealt, self.costs = [], np.zeros_like(self.costs)


def row_costs(columns: Sequence[pa.Array], rows: int, overhead: int = 0) -> Array:
    """About the bytes that each row takes while it is worked on. If all take the same, the array's stride is 0."""
    costs = np.broadcast_to(np.int64(8 * max(len(columns), 1) + overhead), rows)
    for column in columns:
        kind = column.type
        if kind in TEXT:
            costs = costs + byte_lengths(column)
        elif pa.types.is_list(kind) or pa.types.is_large_list(kind):
            costs = costs + 32 * list_lengths(column)
        elif pa.types.is_struct(kind):
            costs = costs + row_costs(column.flatten(), rows)
    return costs
