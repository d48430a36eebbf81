"""Rolling windows over a stream of sketches that is sorted by key and position."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparksketch.errors import error_context
from sparksketch.grouped.column import SLAB_BYTES, batch_of, sketch_costs
from sparksketch.grouped.keys import run_sizes
from sparksketch.grouped.spans import Spans, merge_spans
from sparksketch.grouped.stages import BranchStage
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_arrow, clean
from sparksketch.kernels.arrays import Array, offsets_of, slabs
from sparksketch.kernels.ragged import Ragged


@dataclass
class RollingStage:
    """Takes batches of keys, a position, how far back from it the window reaches, and sketch columns.

    Gives the keys, the position and each window's merge. Only the rows that a later window may need are held.
    """

    by_position: BranchStage  # leaves one row for each key and position
    dtype: ItemType  # of the positions; a reach counts in its stored unit
    longest_reach: int | float
    blanks: Sequence[bytes]  # for each column, what stands in place of NULL

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []
        answered = fresh_bytes = 0
        for batch in self.by_position(batches):
            waiting.append(batch)
            fresh_bytes += batch.nbytes
            if fresh_bytes >= SLAB_BYTES:
                table = pa.Table.from_batches(waiting)
                yield from self._windows(table, answered)
                held = table.slice(self._starts(table, self.longest_reach)[-1])
                waiting, answered, fresh_bytes = held.to_batches(), held.num_rows, 0
        if fresh_bytes:
            yield from self._windows(pa.Table.from_batches(waiting), answered)

    @property
    def _keys(self) -> int:
        return self.by_position.keys - 2

    def _windows(self, table: pa.Table, first: int) -> Iterator[pa.RecordBatch]:
        """Those that end in the rows from `first` on."""
        starts = self._starts(table, table.column(self._keys + 1).to_numpy())[first:]
        stops = np.arange(first, table.num_rows) + 1
        sketches = table.columns[self._keys + 2 :]
        spent = offsets_of(sketch_costs(sketches))
        # A window's merge is no larger than its parts, so this bounds the batches that are given out.
        for some in slabs(spent[stops] - spent[starts], 16 * SLAB_BYTES):
            windows = Spans(starts[some], stops[some] - starts[some])
            ends = table.slice(first + some.start, len(windows)).columns[: self._keys + 1]
            yield batch_of([*map(as_arrow, ends), *self._merged(windows, sketches)])

    def _merged(self, windows: Spans, sketches: Sequence[pa.ChunkedArray]) -> Iterator[pa.Array]:
        for name, column, blank in zip(self.by_position.names, sketches, self.blanks, strict=True):
            with error_context(f"column {name!r}"):
                merged = merge_spans(windows.within_extent(), as_arrow(column[windows.extent]))
            yield merged.fill_null(blank) if merged.null_count else merged

    def _starts(self, table: pa.Table, reach: Array | int | float) -> Array:
        """For each row, the first of its key that lies less than `reach` before it. NULL and NaN stand alone."""
        positions, present = clean(as_arrow(table.column(self._keys)), self.dtype)
        rows = np.arange(table.num_rows)
        apart = [] if present is None else [pa.array(np.where(present, -1, rows))]
        series = Ragged(positions, run_sizes([*table.columns[: self._keys], *apart], table.num_rows))
        with np.errstate(over="ignore", invalid="ignore"):
            before = positions - reach
        starts = series.search(series.owners(), before, right=True)
        wrapped_around = before > positions
        return np.minimum(np.where(wrapped_around, series.spread(series.starts), starts), rows)
