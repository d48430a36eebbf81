"""The map side of a roll-up: each key's stored sketches are merged within a partition, so that few are shuffled."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from sparksketch.errors import error_context
from sparksketch.grouped import roomy
from sparksketch.grouped.buffer import Buffer, lanes_for
from sparksketch.grouped.column import SLAB_BYTES, SketchColumn, batch_of, sketch_costs
from sparksketch.grouped.keys import group
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array, offsets_of, slabs
from sparksketch.kernels.ragged import Ragged

_PIECE_BYTES = 4 * SLAB_BYTES  # of one key's sketches, merged in one step


class Combiner:
    """Takes batches of keys and sketch columns, and gives the same in fewer rows. Only a `Merger` reads those.

    Nothing is held but the buffered rows, so a stored sketch is compacted at most once here, and with `room`.
    All cuts follow from the rows alone, not from how they were batched.
    """

    def __init__(self, keys: int, names: Sequence[str], memory: int, room: int) -> None:
        self._keys, self._names, self._room = keys, names, room
        self._fewest = max(2 * room, 8)  # fewer would hardly shrink into a roomy sketch, so they go on unread
        self._piece = min(_PIECE_BYTES * min(len(names), 4), memory // 8)
        self._memory = memory if keys else 2 * self._piece  # with one group, more rows would only make more pieces
        lanes = lanes_for(memory, keys + len(names), SLAB_BYTES) if keys else 1
        self._buffer = Buffer(keys, lanes, min(SLAB_BYTES, max(memory // 32, 256)))

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for needed in self._buffer.add(batch) if batch.num_rows else ():
                if needed > self._memory:
                    yield from self._drain()
        self._buffer.deal()
        yield from self._drain()

    def _drain(self) -> Iterator[pa.RecordBatch]:
        for lanes in slabs(self._buffer.costs, 2 * SLAB_BYTES):
            if self._buffer.costs[lanes].any():
                yield from self._combined(batch_of(list(map(as_arrow, self._buffer.rows(lanes)))))
        self._buffer.clear()

    def _combined(self, rows: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        order, sizes = group(rows.columns[: self._keys], rows.num_rows)
        groups = Ragged(np.arange(rows.num_rows) if order is None else order, sizes)
        costs = sketch_costs(rows.columns[self._keys :])
        pieces = _pieces(groups, costs, self._piece)
        is_large = pieces.counts >= self._fewest
        if not is_large.any():
            yield rows
            return
        if not is_large.all():
            yield rows.take(pieces.only(~is_large).values)
        large = pieces.take(np.flatnonzero(is_large))
        for some in slabs(large.like(costs[large.values]).sums(), 2 * SLAB_BYTES):
            chosen = large.take(some)
            is_stretch = order is None and len(chosen) == 1
            parts = rows.slice(chosen.values[0], chosen.counts[0]) if is_stretch else rows.take(chosen.values)
            yield self._merged(parts, chosen.counts)

    def _merged(self, rows: pa.RecordBatch, sizes: Array) -> pa.RecordBatch:
        merged = []
        for name, array in zip(self._names, rows.columns[self._keys :], strict=True):
            with error_context(f"column {name!r}"):
                column = SketchColumn.decode(array)
                if not roomy.can_grow(column):
                    return rows
                merged.append(roomy.encode(column.merge(sizes, roomy.Room(self._room).merge)).cast(array.type))
        return batch_of([*(key.take(offsets_of(sizes)[:-1]) for key in rows.columns[: self._keys]), *merged])


def _pieces(groups: Ragged, costs: Array, limit: int) -> Ragged:
    """The row numbers of `groups`, with each group cut into equal pieces that cost at most about `limit`."""
    spent = groups.like(costs[groups.values])
    totals = spent.sums()
    counts = (totals + limit - 1) // limit
    piece_costs = (totals + counts - 1) // counts
    numbers = (spent.cumsum() - 1) // groups.spread(piece_costs)
    opens = np.flatnonzero(groups.like(numbers).changes())
    return Ragged(groups.values, np.diff(opens, append=len(numbers)))
