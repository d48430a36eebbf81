"""One sketch for each of some spans of rows: the groups, frames or arrays that a column function gets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.families import storage
from sparksketch.families.spec import Spec
from sparksketch.formats import wire
from sparksketch.grouped import roomy
from sparksketch.grouped.build import DEFAULT_MEMORY, CleanColumn
from sparksketch.grouped.column import SLAB_BYTES, SketchColumn, batch_of, sketch_costs
from sparksketch.grouped.merge import Merger
from sparksketch.items.weights import clean_weights
from sparksketch.kernels import thinning
from sparksketch.kernels.arrays import Array, all_of, offsets_of, ranges, slabs, unsigned_zeros
from sparksketch.kernels.ragged import Ragged

_FOLDED_BYTES = DEFAULT_MEMORY // 8  # past so many in one span, a `Merger` takes them in pieces


@dataclass(frozen=True)
class Spans:
    """Of consecutive rows. They may overlap, and may be empty."""

    starts: Array
    sizes: Array

    @classmethod
    def one(cls, size: int) -> Spans:
        return cls(np.zeros(1, np.int64), np.array([size]))

    @classmethod
    def back_to_back(cls, sizes: Array) -> Spans:
        return cls(offsets_of(sizes)[:-1], sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def stops(self) -> Array:
        return self.starts + self.sizes

    @property
    def extent(self) -> slice:
        return slice(int(self.starts.min()), int(self.stops.max()))

    @property
    def rows(self) -> Array | slice:
        """Those of the first span, then those of the second, and so on."""
        if len(self) == 1 or all_of(self.starts[1:] == self.stops[:-1]):
            return slice(int(self.starts[0]), int(self.starts[-1] + self.sizes[-1]))
        return ranges(self.starts, self.sizes)

    def within_extent(self) -> Spans:
        return Spans(self.starts - self.starts.min(), self.sizes)

    def in_slabs(self, costs: Array, limit: int) -> Iterator[Spans]:
        if len(self) == 1:
            return iter([self])
        return (Spans(self.starts[some], self.sizes[some]) for some in slabs(costs, limit))


def merge_spans(spans: Spans, sketches: pa.Array) -> pa.Array:
    """The merge of each span, whatever the order of its rows; NULL where it has only NULLs."""
    if sketches.null_count == len(sketches):  # such an array may have any type
        return pa.nulls(len(spans), pa.binary())
    spent = offsets_of(sketch_costs([sketches]))
    merged = []
    for some in spans.in_slabs(spent[spans.stops] - spent[spans.starts] + 1, 2 * SLAB_BYTES):
        extent = some.extent
        is_huge = len(some) == 1 and spent[extent.stop] - spent[extent.start] >= _FOLDED_BYTES
        column = _folded(sketches[extent]) if is_huge else _merged(sketches[extent], some.within_extent())
        merged.append(column.encode())
    return _joined(merged)


def _merged(sketches: pa.Array, spans: Spans) -> SketchColumn:
    """A sketch is decoded once, however many spans hold it."""
    column, rows = roomy.decode(sketches), spans.rows
    return (column if isinstance(rows, slice) else column.take(rows)).merge(spans.sizes)


def _folded(sketches: pa.Array) -> SketchColumn:
    order = pc.array_sort_indices(sketches).to_numpy()  # the pieces must not follow from the order of the rows
    pieces = slabs(sketch_costs([sketches])[order], _FOLDED_BYTES)
    ((_, merged),) = Merger(0, ["sketch"], DEFAULT_MEMORY).run(batch_of([sketches.take(order[p])]) for p in pieces)
    return merged


def sketch_spans(spans: Spans, spec: Spec, values: pa.Array, weights: pa.Array | None = None) -> pa.Array:
    """The sketch of each span, whatever the order of its rows."""
    column = CleanColumn(spec, values, None if weights is None else clean_weights(weights))
    built = []
    for some in spans.in_slabs(spans.sizes + 8, SLAB_BYTES // 8):
        bank = column.spec.build(*_in_fixed_order(*column.items(some.rows, some.sizes)))
        built.append(wire.to_arrow(storage.encode(spec.family, bank)).cast(pa.binary()))
    return _joined(built)


def _in_fixed_order(items: Ragged, weights: Array | None) -> tuple[Ragged, Array | None]:
    """Rows come in shuffle order, which must not show in the bytes."""
    if weights is not None:
        by_weight = items.like(weights).argsort()
        order = by_weight[items.like(items.values[by_weight]).argsort()]
        return items.like(items.values[order]), weights[order]
    if len(items.values) < thinning.LONG:  # shorter rows are sorted anyway
        return items, None
    return items.like(unsigned_zeros(items.values)).sorted(items.counts >= thinning.LONG), None


def _joined(arrays: list[pa.Array]) -> pa.Array:
    return arrays[0] if len(arrays) == 1 else pa.concat_arrays([pa.array([], pa.binary()), *arrays])
