"""The map side of a later pass toward exact answers: count the rows around each window, and keep those inside it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparksketch.errors import error_context
from sparksketch.families import storage
from sparksketch.families.spec import Spec
from sparksketch.families.tallied import TALLIES, Tally, fingerprints
from sparksketch.formats import wire
from sparksketch.grouped.batches import gathered
from sparksketch.grouped.build import Builder
from sparksketch.grouped.column import SLAB_BYTES, batch_of
from sparksketch.grouped.keys import places_among
from sparksketch.grouped.stages import BuildStage, MapStage
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.values import clean
from sparksketch.items.weights import clean_weights, drop_uncounted, in_units
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

_CACHED_ROWS = 1 << 16
_MOST_CHUNK_BYTES = 8 * SLAB_BYTES
# A group's rows fall into four cells for each window, and into a last one above them all.
_CELLS_A_WINDOW = 4
_AT_LOW, _INSIDE, _AT_HIGH = 1, 2, 3


@dataclass(frozen=True)
class ColumnWindows:
    """The windows of one column, with a row for each group that is looked at again."""

    spec: Spec
    edges: Ragged  # the low and the high end of each window in turn
    unit_exponents: Array  # in which a group's weights are counted
    first_number: int  # the others follow, so that no two windows of a pass share one


@dataclass(frozen=True)
class Sifting:
    """What a later pass looks at: some windows of the known groups, or without any, all other groups."""

    known: Sequence[pa.Array]
    windows: Sequence[ColumnWindows] | None = None

    def stage(self, build: BuildStage) -> MapStage:
        if self.windows is None:
            return OtherGroupsStage(self.known, build)
        return SieveStage(self.known, build.names, self.windows, build.weight, build.memory)


@dataclass
class SieveStage:
    """Gives a window's number, and in the place of its column an outline with tallies."""

    known: Sequence[pa.Array]  # the keys of the groups that have windows
    names: Sequence[str]
    windows: Sequence[ColumnWindows]
    weight: str | None
    memory: int

    @property
    def keys(self) -> int:
        return len(self.known)

    def only(self, columns: slice) -> SieveStage:
        return replace(self, names=self.names[columns], windows=self.windows[columns])

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        memory = max(self.memory // 2 // len(self.names), 1024)
        columns = enumerate(zip(self.windows, self.names, strict=True))
        sieves = {
            i: _Sieve(windows, name, self.weight, memory)
            for i, (windows, name) in columns
            if windows.edges.counts.any()
        }
        for chunk, groups in looked_up(batches, self.known):
            weights = None if self.weight is None else clean_weights(chunk.columns[-1])
            for i, sieve in sieves.items():
                yield from self._placed(i, sieve.add(groups, chunk.column(self.keys + i), weights))
        for i, sieve in sieves.items():
            yield from self._placed(i, sieve.finish())

    def _placed(self, column: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            outlines = [pa.nulls(batch.num_rows, pa.binary())] * len(self.names)
            outlines[column] = batch.column(1)
            yield batch_of([batch.column(0), *outlines])


@dataclass
class OtherGroupsStage:
    """A build of the groups whose keys are not `known`."""

    known: Sequence[pa.Array]
    build: BuildStage

    @property
    def keys(self) -> int:
        return self.build.keys

    @property
    def names(self) -> Sequence[str]:
        return self.build.names

    def only(self, columns: slice) -> OtherGroupsStage:
        return replace(self, build=self.build.only(columns))

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return self.build(chunk.filter(pa.array(groups < 0)) for chunk, groups in looked_up(batches, self.known))


class _Sieve:
    def __init__(self, windows: ColumnWindows, name: str, weight: str | None, memory: int) -> None:
        self._windows, self._name, edges = windows, name, windows.edges
        self._builder = Builder(windows.spec, 1, [name], weight, memory, bare=True)
        self._has_windows = np.append(edges.counts > 0, False)  # the last is for group -1
        self._edges = np.append(edges.values, edges.values[-1:])  # a search may end past the last
        self._cells = Ragged(np.zeros(2 * len(edges.values) + len(edges), np.int64), 2 * edges.counts + 1)
        self._checksums = np.zeros(len(edges), np.int64)
        self._owners = edges.owners()[::2]  # of the windows
        self._first_cells = _CELLS_A_WINDOW * np.arange(len(self._owners)) + self._owners
        self._is_inside = np.zeros(len(self._cells.values), bool)
        self._is_inside[self._first_cells + _INSIDE] = True

    def add(self, groups: Array, values: pa.Array, weights: Array | None) -> Iterator[pa.RecordBatch]:
        with error_context(f"column {self._name!r}"):
            items, present = clean(values, self._windows.spec.dtype)
        wanted = self._has_windows[groups] if present is None else self._has_windows[groups] & present
        items, weights, kept = drop_uncounted(items, None if wanted.all() else wanted, weights)
        groups = groups if kept is None else groups[kept]
        counts = None if weights is None else self._counts(groups, weights)

        edges_below = self._windows.edges.search(groups, items, right=False)
        is_edge = (self._edges[edges_below] == items) & (edges_below < self._windows.edges.offsets[1:][groups])
        cells = 2 * edges_below + is_edge + groups
        np.add.at(self._cells.values, cells, 1 if counts is None else counts)
        np.add.at(self._checksums, groups, fingerprints(items, weights))

        inside = np.flatnonzero(self._is_inside[cells])
        numbers = pa.array(self._windows.first_number + edges_below[inside] // 2)
        inner_values = values.take(inside if kept is None else np.flatnonzero(kept)[inside])
        return self._builder.add(
            batch_of([numbers, inner_values, *([] if counts is None else [pa.array(counts[inside])])])
        )

    def _counts(self, groups: Array, weights: Array) -> Array:
        if weights.dtype.kind == "i":
            return weights
        with np.errstate(over="ignore", invalid="ignore"):  # only if the input has changed, which its checksum shows
            return in_units(weights, self._windows.unit_exponents[groups])

    def finish(self) -> Iterator[pa.RecordBatch]:
        yield from self._builder.finish()
        spec, group_weights = self._windows.spec, self._cells.sums()
        seen = np.flatnonzero(group_weights[self._owners])
        if not len(seen):
            return
        groups, cells = self._owners[seen], self._first_cells[seen]
        bank = spec.family.empty(spec.dtype, np.full(len(seen), spec.k))
        tallies = bank.extra[TALLIES]
        tallies[:, Tally.GROUP_CHECKSUM] = self._checksums[groups]
        tallies[:, Tally.GROUP_WEIGHT] = group_weights[groups]
        tallies[:, Tally.BELOW] = self._cells.cumsum()[cells]
        tallies[:, Tally.AT_LOW] = self._cells.values[cells + _AT_LOW]
        tallies[:, Tally.AT_HIGH] = self._cells.values[cells + _AT_HIGH]
        outlines = wire.to_arrow(storage.encode(spec.family, bank)).cast(pa.binary())
        yield batch_of([pa.array(self._windows.first_number + seen), outlines])


def looked_up(batches: Iterable[pa.RecordBatch], known: Sequence[pa.Array]) -> Iterator[tuple[pa.RecordBatch, Array]]:
    """Chunks of the rows, with the place of each row's key among the known ones."""
    # Each lookup goes through the known keys too, so a chunk has to be longer than they are.
    rows = max(_CACHED_ROWS, 2 * len(known[0]) if known else 0)
    pieces = (batch.slice(start, rows) for batch in batches for start in range(0, batch.num_rows, rows))
    for chunk in gathered(pieces, _MOST_CHUNK_BYTES, rows):
        yield chunk, places_among(known, chunk.columns[: len(known)], chunk.num_rows)
