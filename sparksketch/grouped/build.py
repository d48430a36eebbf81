"""The map side: sketches of each group in a stream of Arrow batches, within a memory budget."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.bank import STRING_OVERHEAD, Bank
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


def _cuts(sizes: Array) -> list[slice]:
    return list(slabs(8 * sizes + 64, SLAB_BYTES))


def sketch_rows(
    template: Sketch, values: pa.Array, weights: Array | None, order: Array | None, sizes: Array
) -> list[Bank]:
    """A sketch of each group, in a bank for each slab of groups. `order` and `sizes` come from `group`."""
    dtype = item_type_for(template, type_of_arrow(values.type))
    items, present = clean(values, dtype)
    banks, offsets = [], offsets_of(sizes)
    for some in _cuts(sizes):
        span = slice(offsets[some.start], offsets[some.stop])
        rows = span if order is None else order[span]
        kept, kept_weights, mask = counted(items[rows], *(None if a is None else a[rows] for a in (present, weights)))
        counts = sizes[some] if mask is None else Ragged(mask, sizes[some]).sums()
        banks.append(template._family.build(dtype, template.k, Ragged(kept, counts), kept_weights, template.seed))
    return banks


@dataclass
class _Partial:
    keys: list[pa.Array]
    banks: list[Bank]

    def __post_init__(self) -> None:
        self.nbytes = sum(bank.nbytes for bank in self.banks) + int(np.sum(_row_costs(self.keys, len(self.banks[0]))))


class Builder:
    """Takes batches of keys, then value columns, then a weight if there is one; gives keys and sketches.

    Rows are buffered up to half of the budget, grouped and sketched. The sketches are held, and merged
    when they fill the rest; if that does not free half of it they are given out early. All cuts follow from
    the rows alone, not from how they were batched, so the result does too.
    """

    def __init__(self, template: Sketch, keys: int, names: Sequence[str], weight: str | None, memory: int) -> None:
        self._template, self._keys, self._names, self._weight = template, keys, names, weight
        self._buffer_limit, self._held_limit = memory // 2, memory // 2
        self._buffer: list[pa.RecordBatch] = []
        self._buffered = 0
        self._held: list[_Partial] = []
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
        if self._buffered + cost < self._buffer_limit:
            self._buffer.append(batch)
            self._buffered += cost
            return
        spent, start = offsets_of(costs), 0
        while (stop := int(spent.searchsorted(spent[start] + self._buffer_limit - self._buffered))) <= len(costs):
            self._buffer.append(batch.slice(start, stop - start))
            self._flush()
            start = stop
            if sum(partial.nbytes for partial in self._held) > self._held_limit:
                yield from self._make_room()
        if start < len(costs):
            self._buffer, self._buffered = [batch.slice(start)], int(spent[-1] - spent[start])

    def finish(self) -> Iterator[pa.RecordBatch]:
        if self._buffer:
            self._flush()
        yield from map(self._encode, self._merged())

    def _flush(self) -> None:
        table = pa.Table.from_batches(self._buffer)
        columns, rows = table.columns, table.num_rows
        self._buffer, self._buffered = [], 0
        del table
        # One column at a time is joined and its pieces let go, so that the buffer is never there twice.
        keys = [as_arrow(columns.pop(0)) for _ in range(self._keys)]
        order, sizes = group(keys, rows)
        firsts = offsets_of(sizes)[:-1]
        keys = [key.take(firsts if order is None else order[firsts]) for key in keys]
        weights = None
        if self._weight is not None:
            with blaming(f"weight column {self._weight!r}"):
                weights = clean_weights(as_arrow(columns.pop()))
        banks = []
        for name in self._names:
            with blaming(f"column {name!r}"):
                banks.append(sketch_rows(self._template, as_arrow(columns.pop(0)), weights, order, sizes))
        self._repeats = bool(self._held)
        for some, *slab in zip(_cuts(sizes), *banks, strict=True):
            self._held.append(_Partial([key[some] for key in keys], slab))

    def _make_room(self) -> Iterator[pa.RecordBatch]:
        merged = self._merged()
        kept: list[_Partial] = []
        for partial in merged:
            kept.append(partial)
            if sum(part.nbytes for part in kept) > self._held_limit // 2:
                while kept:
                    yield self._encode(kept.pop())
                yield from map(self._encode, merged)
        self._held = kept

    def _merged(self) -> Iterator[_Partial]:
        """Empty the held sketches, merged by key, a slab at a time."""
        held, self._held = self._held, []
        if not (held and self._repeats):
            while held:
                yield held.pop()
            return
        self._repeats = False
        keys = [pa.concat_arrays(arrays) for arrays in zip(*(partial.keys for partial in held), strict=True)]
        banks = []
        while held[0].banks:
            banks.append(Bank.stack([partial.banks.pop(0) for partial in held]))
        rows = len(banks[0])
        order, sizes = group(keys, rows)
        order = np.arange(rows) if order is None else order
        offsets = offsets_of(sizes)
        costs = sum(8 * bank.retained + 64 for bank in banks)
        for some in slabs(Ragged(np.take(costs, order), sizes).sums(), SLAB_BYTES * min(len(banks), 8)):
            parts = order[offsets[some.start] : offsets[some.stop]]
            merged = []
            for name, bank in zip(self._names, banks, strict=True):
                with blaming(f"column {name!r}"):
                    merged.append(self._template._family.merge(bank.take(parts), sizes[some]))
            yield _Partial([key.take(order[offsets[some]]) for key in keys], merged)

    def _encode(self, partial: _Partial) -> pa.RecordBatch:
        sketches = [
            wire.to_arrow(storage.encode(self._template._family, bank)).cast(pa.binary()) for bank in partial.banks
        ]
        return batch_of([*map(plain, partial.keys), *sketches])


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
