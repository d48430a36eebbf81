"""The map side: sketches of each group in a stream of Arrow batches, within a memory budget."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.bank import SKETCH_OVERHEAD, STRING_OVERHEAD, Bank
from sparksketch.errors import blaming
from sparksketch.formats import wire
from sparksketch.grouped.column import SLAB_BYTES, byte_lengths
from sparksketch.grouped.keys import group, plain
from sparksketch.items.types import UNTYPED, ItemType, type_of_arrow
from sparksketch.items.values import as_arrow, clean
from sparksketch.items.weights import clean_weights, counted
from sparksketch.ragged import Array, Ragged, offsets_of, slabs
from sparksketch.sketches import storage
from sparksketch.sketches.base import Sketch

DEFAULT_MEMORY = 160 << 20


def item_type_for(template: Sketch, source: ItemType) -> ItemType:
    """The type that a sketch made from `template` gives to values of `source`."""
    dtype = source if template._bank.dtype == UNTYPED else template._bank.dtype
    template._family.kept_type(dtype)
    return dtype


class Values:
    """A column's values, cleaned once and then sketched a few groups at a time."""

    def __init__(self, template: Sketch, values: pa.Array, weights: Array | None) -> None:
        self._template, self._weights = template, weights
        self._dtype = item_type_for(template, type_of_arrow(values.type))
        self._items, self._present = clean(values, self._dtype)

    def sketch(self, rows: Array | slice, sizes: Array) -> Bank:
        """A sketch of the first sizes[0] of `rows`, one of the next sizes[1], and so on."""
        present, weights = (None if array is None else array[rows] for array in (self._present, self._weights))
        items, weights, mask = counted(self._items[rows], present, weights)
        counts = sizes.copy() if mask is None else Ragged(mask, sizes).sums()
        template = self._template
        return template._family.build(self._dtype, template.k, Ragged(items, counts), weights, template.seed)


@dataclass
class _Partial:
    keys: list[pa.Array]
    banks: list[Bank]

    def __post_init__(self) -> None:
        self.rows = len(self.banks[0])
        self.nbytes = sum(bank.nbytes for bank in self.banks) + int(_row_costs(self.keys, self.rows).sum())

    def take(self, column: int, rows: Array) -> Bank:
        """Some increasing rows of one column."""
        adjacent = rows[-1] - rows[0] < len(rows)
        return self.banks[column].take(slice(rows[0], rows[-1] + 1) if adjacent else rows)


class Builder:
    """Takes batches of keys, then value columns, then a weight if there is one; gives keys and sketches.

    Rows are buffered up to half of the budget, grouped and sketched. The sketches are held, and merged when they
    fill the other half; if that does not make room they are given out early. All cuts follow from the rows
    alone, not from how they were batched, so the result does too.
    """

    def __init__(self, template: Sketch, keys: int, names: Sequence[str], weight: str | None, memory: int) -> None:
        self._template, self._keys, self._names, self._weight = template, keys, names, weight
        self._half = memory // 2
        self._buffer: list[pa.RecordBatch] = []
        self._buffered = 0
        self._held: list[_Partial] = []
        self._held_bytes = 0
        self._repeats = False  # whether a key may be held more than once

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from self.add(batch)
        yield from self.finish()

    def add(self, batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        if not batch.num_rows:
            return
        costs = _row_costs(batch.columns, batch.num_rows)
        cost = int(costs.sum()) if costs.strides[0] else int(costs[0]) * len(costs)
        if self._buffered + cost < self._half:
            self._buffer.append(batch)
            self._buffered += cost
            return
        spent, start = offsets_of(costs), 0
        while (stop := int(spent.searchsorted(spent[start] + self._half - self._buffered))) <= len(costs):
            self._buffer.append(batch.slice(start, stop - start))
            start = stop
            yield from self._flush()
            if self._held_bytes > self._half:
                yield from self._hold(self._merged(), self._half // 2)
        if start < len(costs):
            self._buffer, self._buffered = [batch.slice(start)], int(spent[-1] - spent[start])

    def finish(self) -> Iterator[pa.RecordBatch]:
        if self._buffer:
            yield from self._flush()
        yield from map(self._encode, self._merged())

    def _flush(self) -> Iterator[pa.RecordBatch]:
        # New sketches may overshoot their half for the moment, as a merge follows once the rows are gone.
        self._repeats = bool(self._held)
        limit = self._half * 3 // 2
        groups, partials = self._sketched()
        yield from self._hold(partials, limit if groups * len(self._names) * SKETCH_OVERHEAD < limit else 0)

    def _hold(self, partials: Iterator[_Partial], limit: int) -> Iterator[pa.RecordBatch]:
        """Add to the held sketches; but once they pass the limit, give out all of them."""
        for partial in partials:
            self._held.append(partial)
            self._held_bytes += partial.nbytes
            if self._held_bytes > limit:
                self._repeats = False
                yield from map(self._encode, chain(self._merged(), partials))
        pa.default_memory_pool().release_unused()

    def _sketched(self) -> tuple[int, Iterator[_Partial]]:
        """Empty the buffer: the number of its groups, and their sketches, a slab at a time."""
        columns, rows = pa.Table.from_batches(self._buffer).columns, sum(map(len, self._buffer))
        self._buffer, self._buffered = [], 0

        def joined(index: int) -> pa.Array:
            # One column at a time is joined and its pieces let go, so that the buffer is never there twice.
            array = as_arrow(columns.pop(index))
            if array.nbytes > SLAB_BYTES:
                pa.default_memory_pool().release_unused()
            return array

        keys, weights, values = [joined(0) for _ in range(self._keys)], None, []
        order, sizes = group(keys, rows)
        if self._weight is not None:
            with blaming(f"weight column {self._weight!r}"):
                weights = clean_weights(joined(-1))
        for name in self._names:
            with blaming(f"column {name!r}"):
                values.append(Values(self._template, joined(0), weights))

        def partials() -> Iterator[_Partial]:
            for span, counts in _slabs_of_groups(sizes, sizes + 8, SLAB_BYTES // 8):
                chosen, firsts = span if order is None else order[span], span.start + offsets_of(counts)[:-1]
                banks = self._each_column(column.sketch(chosen, counts) for column in values)
                yield _Partial([key.take(firsts if order is None else order[firsts]) for key in keys], banks)

        return len(sizes), partials()

    def _merged(self) -> Iterator[_Partial]:
        """Empty the held sketches, merged by key, a slab of groups at a time."""
        held, repeats = self._held, self._repeats
        self._held, self._held_bytes, self._repeats = [], 0, False
        if not (held and repeats):
            while held:
                yield held.pop()
            return
        keys = [pa.concat_arrays(arrays) for arrays in zip(*(partial.keys for partial in held), strict=True)]
        starts = offsets_of(np.array([partial.rows for partial in held]))
        order, sizes = group(keys, starts[-1])
        order = np.arange(starts[-1]) if order is None else order
        items = np.concatenate([np.sum([bank.retained + 8 for bank in partial.banks], axis=0) for partial in held])
        limit = SLAB_BYTES // 8 * min(len(self._names), 8)
        for span, counts in _slabs_of_groups(sizes, Ragged(items[order], sizes).sums(), limit):
            # Stacking all that is held would double it, so each slab gathers its own parts.
            parts = order[span]
            by_source = parts.argsort(kind="stable")
            cuts = parts[by_source].searchsorted(starts)
            sources = [
                (held[i], parts[by_source[cuts[i] : cuts[i + 1]]] - starts[i]) for i in np.flatnonzero(np.diff(cuts))
            ]
            by_key = np.empty_like(by_source)
            by_key[by_source] = np.arange(len(parts))
            gathered = (Bank.stack([p.take(column, rows) for p, rows in sources]) for column in range(len(self._names)))
            banks = self._each_column(self._template._family.merge(bank.take(by_key), counts) for bank in gathered)
            yield _Partial([key.take(parts[offsets_of(counts)[:-1]]) for key in keys], banks)

    def _each_column(self, pending: Iterator[Bank]) -> list[Bank]:
        """Draw a bank for each column, so that an error names its column."""
        banks = []
        for name in self._names:
            with blaming(f"column {name!r}"):
                banks.append(next(pending))
        return banks

    def _encode(self, partial: _Partial) -> pa.RecordBatch:
        sketches = (wire.to_arrow(storage.encode(self._template._family, bank)) for bank in partial.banks)
        return batch_of([*map(plain, partial.keys), *(column.cast(pa.binary()) for column in sketches)])


def _slabs_of_groups(sizes: Array, costs: Array, limit: int) -> Iterator[tuple[slice, Array]]:
    """For each slab, the span of its rows and the sizes of its groups."""
    cuts, start = list(slabs(costs, limit)), 0
    del costs
    for some in cuts:
        stop = start + int(sizes[some].sum())
        yield slice(start, stop), sizes[some]
        start = stop


def batch_of(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    """Columns go by position between Spark and here, so no user's name can clash with ours."""
    return pa.RecordBatch.from_arrays(list(columns), [f"c{i}" for i in range(len(columns))])


def _row_costs(columns: Sequence[pa.Array], rows: int) -> Array:
    """About the bytes that each row takes while it is worked on."""
    costs = np.broadcast_to(np.int64(8 * max(len(columns), 1)), rows)
    for column in columns:
        kind = column.type
        if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
            costs = costs + byte_lengths(column) + STRING_OVERHEAD // 2
        elif pa.types.is_list(kind) or pa.types.is_large_list(kind):
            costs = costs + 32 * pc.list_value_length(column).fill_null(0).to_numpy().astype(np.int64)
        elif pa.types.is_struct(kind):
            costs = costs + _row_costs(column.flatten(), rows)
    return costs
