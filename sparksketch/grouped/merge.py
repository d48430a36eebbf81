"""The reduce side: merging a stream of sketches that is sorted by key, many groups at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparksketch.families.spec import Spec
from sparksketch.grouped import roomy
from sparksketch.grouped.bare import decode_with_bare
from sparksketch.grouped.bundles import bundles, work_on
from sparksketch.grouped.column import SLAB_BYTES, SketchColumn, batch_of, sketch_costs, split_evenly
from sparksketch.grouped.keys import normalized, run_sizes
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array, offsets_of, slabs
from sparksketch.kernels.ragged import Ragged

_ROOM_TO_FOLD = roomy.Room(roomy.ROOM_TO_STORE)


class Merged(NamedTuple):
    """Some groups, each with one sketch in every column."""

    keys: list[pa.Array]
    sketches: SketchColumn  # those of the first column, then those of the second, and so on


class Merger:
    """Takes batches of keys followed by sketch columns, with equal keys adjacent; gives each key once.

    A group too large for the budget is folded from its start, in pieces that its own rows decide. So the
    result does not depend on batches or on neighbouring groups.
    """

    def __init__(
        self, keys: int, names: Sequence[str], memory: int, specs: Sequence[Spec] = (), room: roomy.Room = roomy.NO_ROOM
    ) -> None:
        """`specs` has an entry for each column if small groups may come as bare items."""
        self._keys, self._names, self._piece = keys, names, memory // 8
        self._room = room
        self._specs: Sequence[Spec | None] = specs or [None] * len(names)

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Merged]:
        for rows, sizes in self._slabs(batches):
            yield Merged(self._first_keys(rows, sizes), self._merge(rows, sizes, self._room))

    def pass_on(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """As `run`, in the form in which another merge takes them. Where nothing is to merge, nothing is decoded."""
        for rows, sizes in self._slabs(batches):
            is_merged = len(sizes) == rows.num_rows
            sketches = rows.columns[self._keys :] if is_merged else self._encoded(rows, sizes, self._room)
            yield batch_of([*self._first_keys(rows, sizes), *(as_arrow(array).cast(pa.binary()) for array in sketches)])

    def _slabs(self, batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.Table, Array]]:
        """The rows of some whole groups, and the size of each."""
        waiting: list[pa.RecordBatch] = []
        size = 0
        for batch in batches:
            waiting.append(batch)
            size += batch.nbytes
            if size >= min(self._piece, 2 * SLAB_BYTES):
                table = pa.Table.from_batches(waiting)
                sizes = run_sizes(table.columns[: self._keys], table.num_rows)
                closed = table.num_rows - sizes[-1]
                yield from self._cut(table.slice(0, closed), sizes[:-1])
                waiting, size = self._folded(table.slice(closed)).to_batches(), 0
        if any(batch.num_rows for batch in waiting):
            table = pa.Table.from_batches(waiting)
            yield from self._cut(table, run_sizes(table.columns[: self._keys], table.num_rows))

    def _first_keys(self, rows: pa.Table, sizes: Array) -> list[pa.Array]:
        return [normalized(key.take(offsets_of(sizes)[:-1])) for key in rows.columns[: self._keys]]

    def _encoded(self, rows: pa.Table, sizes: Array, room: roomy.Room) -> list[pa.Array]:
        return split_evenly(roomy.encode(self._merge(rows, sizes, room)), len(self._names))

    def _costs(self, table: pa.Table) -> Array:
        return sketch_costs(table.columns[self._keys :])

    def _cut(self, table: pa.Table, sizes: Array) -> Iterator[tuple[pa.Table, Array]]:
        offsets, slab = offsets_of(sizes), min(self._piece, SLAB_BYTES * min(len(self._names), 8))
        for some in slabs(Ragged(self._costs(table), sizes).sums(), slab):
            rows, counts = table.slice(offsets[some.start], offsets[some.stop] - offsets[some.start]), sizes[some]
            if len(counts) == 1:
                rows = self._folded(rows)
                counts = np.array([rows.num_rows])
            yield rows, counts

    def _merge(self, rows: pa.Table, sizes: Array, room: roomy.Room) -> SketchColumn:
        columns = rows.columns[self._keys :]

        def merge(bundle: list[int]) -> SketchColumn:
            array = as_arrow(pa.chunked_array([chunk for i in bundle for chunk in columns[i].chunks]))
            spec, counts = self._specs[bundle[0]], np.tile(sizes, len(bundle))
            column = roomy.decode(array) if spec is None else decode_with_bare(spec, array, counts)
            return column.merge(counts, room.merge)

        if len(columns) == 1:
            return work_on([0], self._names, merge)
        kinds = list(zip(self._specs, rows.schema.types[self._keys :], strict=True))
        every = list(bundles(kinds, np.array([column.nbytes for column in columns]), SLAB_BYTES))
        places = np.arange(len(columns) * len(sizes)).reshape(len(columns), -1)
        merged = [work_on(bundle, self._names, merge) for bundle in every]
        return SketchColumn.concat(merged, [places[bundle].ravel() for bundle in every])

    def _folded(self, rows: pa.Table) -> pa.Table:
        """One group's rows, with each leading piece that overflows the budget merged into one row."""
        while True:
            # The first row is left out of the count, or a large sketch would be merged with one other at a time.
            count = int(self._costs(rows)[1:].cumsum().searchsorted(self._piece)) + 2
            if count > rows.num_rows:
                return rows
            merged = self._encoded(rows.slice(0, count), np.array([count]), _ROOM_TO_FOLD)
            columns = zip(merged, rows.schema.types[self._keys :], strict=True)
            sketches = [column.cast(kind) for column, kind in columns]
            keys = [key.take([0]) for key in rows.columns[: self._keys]]
            rows = pa.concat_tables([pa.table([*keys, *sketches], schema=rows.schema), rows.slice(count)])
