"""The map side: sketches of each group in a stream of Arrow batches, within a memory budget."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparksketch.bank import Bank
from sparksketch.errors import blaming
from sparksketch.formats import wire
from sparksketch.grouped.buffer import Buffer, lanes_for, row_costs
from sparksketch.grouped.column import SLAB_BYTES
from sparksketch.grouped.keys import group, plain
from sparksketch.grouped.loose import MOST_ITEMS, as_bare_items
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

    def items(self, rows: Array | slice, sizes: Array) -> tuple[Ragged, Array | None]:
        """The items among the first sizes[0] of `rows`, the next sizes[1], and so on; and their weights."""
        present, weights = (None if array is None else array[rows] for array in (self._present, self._weights))
        items, weights, mask = counted(self._items[rows], present, weights)
        return Ragged(items, sizes.copy() if mask is None else Ragged(mask, sizes).sums()), weights

    def sketch(self, rows: Array | slice, sizes: Array) -> Bank:
        template = self._template
        return template._family.build(self._dtype, template.k, *self.items(rows, sizes), template.seed)


@dataclass
class _Partial:
    keys: list[pa.Array]
    banks: list[Bank]

    @property
    def nbytes(self) -> int:
        return sum(bank.nbytes for bank in self.banks) + int(row_costs(self.keys, len(self.banks[0])).sum())


class Builder:
    """Takes batches of keys, then value columns, then a weight if there is one; gives keys and sketches.

    Rows are buffered until they fill what the held sketches leave of the budget, and are then sketched lane by lane.
    Once the sketches fill half of the budget a lane's are merged, and given out early if that does not make room.
    All cuts follow from the rows alone, not from how they were batched, so the result does too.

    With `loose`, small groups without weights are given out at once as bare items, which only a `Merger` reads.
    """

    def __init__(
        self, template: Sketch, keys: int, names: Sequence[str], weight: str | None, memory: int, *, loose: bool = False
    ) -> None:
        self._template, self._keys, self._names, self._weight = template, keys, names, weight
        self._memory, self._slab = memory, SLAB_BYTES * min(len(names), 4)
        self._most_loose = MOST_ITEMS if loose and weight is None else 0
        lanes = lanes_for(memory, keys + len(names), self._slab) if keys else 1
        self._buffer = Buffer(keys, lanes, min(self._slab, max(memory // 32, 256)))
        self._held: list[list[_Partial]] = [[] for _ in range(lanes)]
        self._held_bytes = np.zeros(lanes, np.int64)

    def run(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            yield from self.add(batch)
        yield from self.finish()

    def add(self, batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        for needed in self._buffer.add(batch) if batch.num_rows else ():
            if needed + min(self._held_bytes.sum(), self._memory // 2) > self._memory:
                for lane in range(len(self._held)):
                    yield from self._hold(lane)
                self._buffer.clear()

    def finish(self) -> Iterator[pa.RecordBatch]:
        self._buffer.deal()
        for lanes in slabs(self._buffer.costs + self._held_bytes, self._slab):
            held = [partial for lane in self._held[lanes] for partial in lane]
            self._held[lanes] = [[] for _ in self._held[lanes]]
            partials = yield from self._sketched(lanes)
            yield from map(self._encode, self._merged([*held, *partials]) if held else partials)
        self._buffer.clear()

    def _hold(self, lane: int) -> Iterator[pa.RecordBatch]:
        """Sketch a lane's rows; and give out its sketches if there is no room for them."""
        earlier, fresh = self._held[lane], (yield from self._sketched(slice(lane, lane + 1)))
        held, half = [*earlier, *fresh], self._memory // 2
        self._held_bytes[lane] += sum(partial.nbytes for partial in fresh)
        if self._held_bytes.sum() > half and self._held_bytes[lane] > (share := half // len(self._held)):
            if earlier:
                held = self._merged(held)
                self._held_bytes[lane] = sum(partial.nbytes for partial in held)
            if self._held_bytes[lane] > share:
                yield from map(self._encode, held)
                held, self._held_bytes[lane] = [], 0
        self._held[lane] = held

    def _sketched(self, lanes: slice) -> Generator[pa.RecordBatch, None, list[_Partial]]:
        """Give out the loose groups of some lanes, and return the sketches of the others."""
        if not self._buffer.costs[lanes].any():
            return []
        columns = self._buffer.rows(lanes)
        keys, weights, values = [as_arrow(key) for key in columns[: self._keys]], None, []
        order, sizes = group(keys, len(columns[0]))
        if self._weight is not None:
            with blaming(f"weight column {self._weight!r}"):
                weights = clean_weights(as_arrow(columns[-1]))
        for name, column in zip(self._names, columns[self._keys :], strict=False):
            with blaming(f"column {name!r}"):
                values.append(Values(self._template, as_arrow(column), weights))
        small = sizes <= self._most_loose
        for rows, counts, its_keys in _slabs_of_groups(keys, order, sizes, sizes + 2, small):
            yield _batch(its_keys, (as_bare_items(column.items(rows, counts)[0]) for column in values))
        partials = []
        for rows, counts, its_keys in _slabs_of_groups(keys, order, sizes, sizes + 8, ~small):
            partials.append(_Partial(its_keys, []))
            for name, its_values in zip(self._names, values, strict=True):
                with blaming(f"column {name!r}"):
                    partials[-1].banks.append(its_values.sketch(rows, counts))
        return partials

    def _merged(self, partials: list[_Partial]) -> list[_Partial]:
        """Sketches merged by key. It empties `partials` a column at a time, so that they are never there twice."""
        keys = [pa.concat_arrays(arrays) for arrays in zip(*(partial.keys for partial in partials), strict=True)]
        items = np.concatenate([np.max([bank.retained + 8 for bank in partial.banks], axis=0) for partial in partials])
        order, sizes = group(keys, len(items))
        cuts = list(
            _slabs_of_groups(keys, order, sizes, Ragged(items if order is None else items[order], sizes).sums())
        )
        merged = [_Partial(its_keys, []) for _, _, its_keys in cuts]
        for name in self._names:
            with blaming(f"column {name!r}"):
                bank = Bank.stack([partial.banks.pop(0) for partial in partials])
                for result, (rows, counts, _) in zip(merged, cuts, strict=True):
                    result.banks.append(self._template._family.merge(bank.take(rows), counts))
        return merged

    def _encode(self, partial: _Partial) -> pa.RecordBatch:
        return _batch(partial.keys, (wire.to_arrow(storage.encode(self._template._family, b)) for b in partial.banks))


def _batch(keys: Sequence[pa.Array], columns: Iterable[pa.Array]) -> pa.RecordBatch:
    return batch_of([*map(plain, keys), *(column.cast(pa.binary()) for column in columns)])


def _slabs_of_groups(
    keys: Sequence[pa.Array], order: Array | None, sizes: Array, costs: Array, chosen: Array | None = None
) -> Iterator[tuple[Array | slice, Array, list[pa.Array]]]:
    """For each slab of groups: its rows, the size of each group, and each group's keys. Costs are in items."""
    if chosen is not None and not chosen.all():
        if not chosen.any():
            return
        assert order is not None  # as there are several groups
        order, sizes, costs = order[chosen.repeat(sizes)], sizes[chosen], costs[chosen]
    offsets = offsets_of(sizes)
    for some in slabs(costs, SLAB_BYTES // 8):
        span, firsts = slice(offsets[some.start], offsets[some.stop]), offsets[some]
        rows, firsts = (span, firsts) if order is None else (order[span], order[firsts])
        yield rows, sizes[some], [key.take(firsts) for key in keys]


def batch_of(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    """Columns go by position between Spark and here, so no user's name can clash with ours."""
    return pa.RecordBatch.from_arrays(list(columns), [f"c{i}" for i in range(len(columns))])
