"""The reduce side: merging a stream of sketches that is sorted by key, many groups at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from sparksketch.errors import blaming
from sparksketch.grouped.column import SLAB_BYTES, SketchColumn, byte_lengths
from sparksketch.grouped.keys import plain, run_sizes
from sparksketch.grouped.loose import Loose
from sparksketch.items.values import as_arrow
from sparksketch.ragged import Array, Ragged, offsets_of, slabs

Merged = tuple[list[pa.Array], list[SketchColumn]]
_ROW_OVERHEAD = 128  # bytes that a decoded sketch takes beside its items


def _merge_sketches(array: pa.Array, sizes: Array) -> SketchColumn:
    return SketchColumn.decode(array).merge(sizes)


class Merger:
    """Takes batches of keys followed by sketch columns, with equal keys adjacent; gives each key once.

    A group too large for the budget is folded from its start, in pieces that its own rows decide. So the
    result does not depend on batches or on neighbouring groups.
    """

    def __init__(self, keys: int, names: Sequence[str], memory: int, loose: Sequence[Loose] = ()) -> None:
        """`loose` has an entry for each column if small groups may come as bare items."""
        self._keys, self._names, self._piece = keys, names, memory // 8
        self._merges = [column.merge for column in loose] or [_merge_sketches] * len(names)

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Merged]:
        waiting: list[pa.RecordBatch] = []
        size = 0
        for batch in batches:
            waiting.append(batch)
            size += batch.nbytes
            if size >= min(self._piece, 2 * SLAB_BYTES):
                table = pa.Table.from_batches(waiting)
                sizes = run_sizes(table.columns[: self._keys], table.num_rows)
                closed = table.num_rows - sizes[-1]
                yield from self._groups(table.slice(0, closed), sizes[:-1])
                waiting, size = self._folded(table.slice(closed)).to_batches(), 0
        if any(batch.num_rows for batch in waiting):
            table = pa.Table.from_batches(waiting)
            yield from self._groups(table, run_sizes(table.columns[: self._keys], table.num_rows))

    def _costs(self, table: pa.Table) -> Array:
        return np.sum([byte_lengths(column) + _ROW_OVERHEAD for column in table.columns[self._keys :]], axis=0)

    def _groups(self, table: pa.Table, sizes: Array) -> Iterator[Merged]:
        offsets, slab = offsets_of(sizes), min(self._piece, SLAB_BYTES * min(len(self._names), 8))
        for some in slabs(Ragged(self._costs(table), sizes).sums(), slab):
            rows, counts = (table.slice(offsets[some.start], offsets[some.stop] - offsets[some.start]), sizes[some])
            if len(counts) == 1:
                rows = self._folded(rows)
                counts = np.array([rows.num_rows])
            keys = [plain(key.take(offsets_of(counts)[:-1])) for key in rows.columns[: self._keys]]
            yield keys, self._merge(rows, counts)

    def _merge(self, rows: pa.Table, sizes: Array) -> list[SketchColumn]:
        merged = []
        for name, merge, column in zip(self._names, self._merges, rows.columns[self._keys :], strict=True):
            with blaming(f"column {name!r}"):
                merged.append(merge(as_arrow(column), sizes))
        return merged

    def _folded(self, rows: pa.Table) -> pa.Table:
        """One group's rows, with each leading piece that overflows the budget merged into one row."""
        # The first row is left out of the count, or a large sketch would be merged with one other at a time.
        while (count := int(self._costs(rows)[1:].cumsum().searchsorted(self._piece)) + 2) <= rows.num_rows:
            merged, kinds = self._merge(rows.slice(0, count), np.array([count])), rows.schema.types[self._keys :]
            sketches = [column.encode().cast(kind) for column, kind in zip(merged, kinds, strict=True)]
            keys = [key.take([0]) for key in rows.columns[: self._keys]]
            rows = pa.concat_tables([pa.table([*keys, *sketches], schema=rows.schema), rows.slice(count)])
        return rows
