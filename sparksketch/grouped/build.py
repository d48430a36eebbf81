"""The map side: sketches of each group in a stream of Arrow batches, within a memory budget."""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from sparksketch.bank import Bank
from sparksketch.errors import error_context
from sparksketch.families import storage
from sparksketch.families.spec import Spec
from sparksketch.formats import wire
from sparksketch.grouped.bare import encode_bare
from sparksketch.grouped.buffer import Buffer, lanes_for, row_costs
from sparksketch.grouped.bundles import bundles, work_on
from sparksketch.grouped.column import SLAB_BYTES, batch_of, split_evenly
from sparksketch.grouped.keys import group, normalized
from sparksketch.items.types import type_of_arrow
from sparksketch.items.values import as_arrow, clean
from sparksketch.items.weights import clean_weights, drop_uncounted
from sparksketch.kernels.arrays import Array, offsets_of, slabs
from sparksketch.kernels.ragged import Ragged

R = TypeVar("R")

DEFAULT_MEMORY = 160 << 20
_SLAB_ITEMS = SLAB_BYTES // 8


class CleanColumn:
    """A column's values, cleaned once and then handed out a few groups at a time."""

    def __init__(self, spec: Spec, values: pa.Array, weights: Array | None) -> None:
        self.spec = spec.for_values(type_of_arrow(values.type))
        self._items, self._present = clean(values, self.spec.dtype)
        self._weights = weights

    def items(self, rows: Array | slice, sizes: Array) -> tuple[Ragged, Array | None]:
        """The items among the first sizes[0] of `rows`, the next sizes[1], and so on; and their weights."""
        present, weights = (None if array is None else array[rows] for array in (self._present, self._weights))
        # The rows are in range; `clip` only spares NumPy its slower check of that.
        items = self._items[rows] if isinstance(rows, slice) else self._items.take(rows, mode="clip")
        items, weights, mask = drop_uncounted(items, present, weights)
        return Ragged(items, sizes.copy() if mask is None else Ragged(mask, sizes).sums()), weights


class _Slab(NamedTuple):
    """Some groups: their rows, one group after another; the size of each; and the keys of each."""

    rows: Array | slice
    sizes: Array
    keys: list[pa.Array]


@dataclass
class _Held:
    """Some groups' keys, and their sketches with a bank a column."""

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

    With `bare`, small groups without weights are given out at once as bare items, which only a `Merger` reads.
    """

    def __init__(
        self, spec: Spec, keys: int, names: Sequence[str], weight: str | None, memory: int, *, bare: bool = False
    ) -> None:
        self._spec, self._keys, self._names, self._weight = spec, keys, names, weight
        self._memory, self._slab = memory, SLAB_BYTES * min(len(names), 4)
        self._most_bare = spec.family.most_bare(spec.k) if bare and weight is None else 0
        lanes = lanes_for(memory, keys + len(names), self._slab) if keys else 1
        self._buffer = Buffer(keys, lanes, min(self._slab, max(memory // 32, 256)))
        self._held: list[list[_Held]] = [[] for _ in range(lanes)]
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
            held = [some for lane in self._held[lanes] for some in lane]
            self._held[lanes] = [[] for _ in self._held[lanes]]
            fresh = yield from self._sketched(lanes)
            yield from map(self._encode, self._merged([*held, *fresh]) if held else fresh)
        self._buffer.clear()

    def _hold(self, lane: int) -> Iterator[pa.RecordBatch]:
        """Sketch a lane's rows; and give out its sketches if there is no room for them."""
        earlier = self._held[lane]
        fresh = yield from self._sketched(slice(lane, lane + 1))
        held, half = [*earlier, *fresh], self._memory // 2
        self._held_bytes[lane] += sum(some.nbytes for some in fresh)
        share = half // len(self._held)
        if self._held_bytes.sum() > half and self._held_bytes[lane] > share:
            if earlier:
                held = self._merged(held)
                self._held_bytes[lane] = sum(some.nbytes for some in held)
            if self._held_bytes[lane] > share:
                yield from map(self._encode, held)
                held, self._held_bytes[lane] = [], 0
        self._held[lane] = held

    def _sketched(self, lanes: slice) -> Generator[pa.RecordBatch, None, list[_Held]]:
        """Give out the small groups of some lanes as bare items, and return the sketches of the others."""
        if not self._buffer.costs[lanes].any():
            return []
        rows = self._buffer.rows(lanes)
        keys, columns = [as_arrow(key) for key in rows[: self._keys]], rows[self._keys :][: len(self._names)]
        order, sizes = group(keys, len(rows[0]))
        is_small, weights = sizes <= self._most_bare, self._weights(rows[-1])
        small = list(_slabs_of_groups(keys, order, sizes, sizes + 2, is_small))
        large = list(_slabs_of_groups(keys, order, sizes, sizes + 8, ~is_small))

        def sketch(bundle: list[int]) -> list[tuple[pa.Array | Bank, ...]]:
            cleaned = [CleanColumn(self._spec, as_arrow(columns[i]), weights) for i in bundle]
            by_slab = [*(_bare(cleaned, slab) for slab in small), *(_built(cleaned, slab) for slab in large)]
            return list(zip(*by_slab, strict=True))

        by_column = self._by_bundles([column.type for column in columns], len(rows[0]), sketch)
        by_slab = list(zip(*by_column, strict=True))
        for slab, arrays in zip(small, by_slab, strict=False):
            yield _batch(slab.keys, arrays)
        return [_Held(slab.keys, list(banks)) for slab, banks in zip(large, by_slab[len(small) :], strict=True)]

    def _weights(self, last_column: pa.ChunkedArray) -> Array | None:
        if self._weight is None:
            return None
        with error_context(f"weight column {self._weight!r}"):
            return clean_weights(as_arrow(last_column))

    def _by_bundles(self, types: Sequence[Hashable], items: int, work: Callable[[list[int]], list[R]]) -> list[R]:
        """A result for each column, from `work` on bundles of them. A column has about so many `items`."""
        results: dict[int, R] = {}
        for bundle in bundles(types, items, 2 * _SLAB_ITEMS):
            results.update(zip(bundle, work_on(bundle, self._names, work), strict=True))
        return [results[number] for number in range(len(types))]

    def _merged(self, held: list[_Held]) -> list[_Held]:
        """Sketches merged by key. It empties `held` a bundle at a time, so that they are never there twice."""
        keys = [pa.concat_arrays(arrays) for arrays in zip(*(some.keys for some in held), strict=True)]
        items = np.concatenate([np.max([bank.retained + 8 for bank in some.banks], axis=0) for some in held])
        order, sizes = group(keys, len(items))
        costs = Ragged(items if order is None else items[order], sizes).sums()
        cuts = list(_slabs_of_groups(keys, order, sizes, costs))
        dtypes, unmerged = [bank.dtype for bank in held[0].banks], [dict(enumerate(some.banks)) for some in held]
        for some in held:
            some.banks.clear()

        def merge(bundle: list[int]) -> list[list[Bank]]:
            stacked = Bank.stack([banks[i] for i in bundle for banks in unmerged])
            in_each_column = np.arange(len(stacked)).reshape(len(bundle), -1)
            merged = [
                self._spec.family.merge(stacked.take(in_each_column[:, rows].ravel()), np.tile(counts, len(bundle)))
                for rows, counts, _ in cuts
            ]
            for banks, i in product(unmerged, bundle):
                del banks[i]
            return [list(column) for column in zip(*(bank.split(len(bundle)) for bank in merged), strict=True)]

        by_column = self._by_bundles(dtypes, items.sum(), merge)
        return [_Held(cut.keys, list(banks)) for cut, banks in zip(cuts, zip(*by_column, strict=True), strict=True)]

    def _encode(self, held: _Held) -> pa.RecordBatch:
        def encode(bundle: list[int]) -> list[pa.Array]:
            stacked = Bank.stack([held.banks[i] for i in bundle])
            return _as_columns(storage.encode(self._spec.family, stacked), len(bundle))

        dtypes, items = [bank.dtype for bank in held.banks], len(held.banks[0].items.values) + len(held.banks[0])
        return _batch(held.keys, self._by_bundles(dtypes, items, encode))


def _bare(columns: list[CleanColumn], slab: _Slab) -> list[pa.Array]:
    items = Ragged.stack([column.items(slab.rows, slab.sizes)[0] for column in columns])
    return _as_columns(encode_bare(items), len(columns))


def _built(columns: list[CleanColumn], slab: _Slab) -> list[Bank]:
    items, weights = zip(*(column.items(slab.rows, slab.sizes) for column in columns), strict=True)
    joined_weights = None if weights[0] is None else np.concatenate(weights)
    return columns[0].spec.build(Ragged.stack(items), joined_weights).split(len(columns))


def _as_columns(data: Ragged, count: int) -> list[pa.Array]:
    return split_evenly(wire.to_arrow(data).cast(pa.binary()), count)


def _batch(keys: Sequence[pa.Array], columns: Iterable[pa.Array]) -> pa.RecordBatch:
    return batch_of([*map(normalized, keys), *columns])


def _slabs_of_groups(
    keys: Sequence[pa.Array], order: Array | None, sizes: Array, costs: Array, chosen: Array | None = None
) -> Iterator[_Slab]:
    """Of the groups in the mask `chosen`, or all. Costs are in items."""
    if chosen is not None and not chosen.all():
        if not chosen.any():
            return
        assert order is not None  # as there are several groups
        order, sizes, costs = order[chosen.repeat(sizes)], sizes[chosen], costs[chosen]
    offsets = offsets_of(sizes)
    for some in slabs(costs, _SLAB_ITEMS):
        span, firsts = slice(offsets[some.start], offsets[some.stop]), offsets[some]
        rows, firsts = (span, firsts) if order is None else (order[span], order[firsts])
        yield _Slab(rows, sizes[some], [key.take(firsts) for key in keys])
