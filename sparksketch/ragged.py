"""Many short arrays held as one, so that NumPy can work on all of them in each call."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Rows longer than this are sorted one by one: the call then costs less than padding would.
_LONG_ROW = 1024
# NumPy sorts up to this many items with a sorting network, which beats merging sorted runs.
NETWORK = 256
_ORIGIN = np.zeros(1, np.int64)


def offsets_of(counts: Array) -> Array:
    """0 followed by the running sum of `counts`."""
    if len(counts) == 1:
        return np.array([0, counts[0]], np.int64)
    offsets = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=offsets[1:])
    return offsets


def ranges(starts: Array, counts: Array, step: int = 1) -> Array:
    """For each pair, `count` numbers from `start` on, joined."""
    offsets = offsets_of(counts) * step
    index = (starts - offsets[:-1]).repeat(counts)
    index += np.arange(0, offsets[-1], step)
    return index


def slabs(costs: Array, limit: int) -> Iterator[slice]:
    """Cut a sequence into consecutive slices that each cost about `limit`, or hold one element."""
    ends = costs.cumsum()
    start = 0
    while start < len(costs):
        spent = ends[start] - costs[start]
        stop = max(start + 1, int(ends.searchsorted(spent + limit, "right")))
        yield slice(start, stop)
        start = stop


def _alternate(first: Array, second: Array) -> Array:
    """A mask of first[0] Trues, second[0] Falses, first[1] Trues, and so on."""
    pattern = np.zeros((len(first), 2), bool)
    pattern[:, 0] = True
    return pattern.ravel().repeat(np.stack([first, second], axis=1).ravel())


class Ragged:
    """Rows of unequal length, stored back to back. Never changed in place, so rows may be shared.

    Many methods have a short cut for one row, which is the case of a single sketch.
    """

    __slots__ = ("_offsets", "counts", "values")

    def __init__(self, values: Array, counts: Array) -> None:
        self.values = values
        self.counts = counts
        self._offsets: Array | None = None

    @classmethod
    def one(cls, values: Array) -> Ragged:
        return cls(values, np.array([len(values)]))

    @classmethod
    def empty(cls, rows: int, dtype: Any) -> Ragged:
        return cls(np.empty(0, dtype), np.zeros(rows, np.int64))

    @classmethod
    def stack(cls, parts: Sequence[Ragged]) -> Ragged:
        """The rows of all parts, one part after another."""
        return cls(np.concatenate([p.values for p in parts]), np.concatenate([p.counts for p in parts]))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def offsets(self) -> Array:
        if self._offsets is None:
            self._offsets = offsets_of(self.counts)
        return self._offsets

    @property
    def starts(self) -> Array:
        return self.offsets[:-1]

    def row(self, index: int | np.integer[Any]) -> Array:
        return self.values[self.offsets[index] : self.offsets[index + 1]]

    def like(self, values: Array) -> Ragged:
        """Other values in rows of the same lengths."""
        other = Ragged(values, self.counts)
        other._offsets = self._offsets
        return other

    def spread(self, per_row: Array) -> Array:
        """Each row's number, repeated for each of its values."""
        return per_row.repeat(self.counts)

    def owners(self) -> Array:
        """The row of each value."""
        return self.spread(np.arange(len(self)))

    def reduce(self, ufunc: np.ufunc, fill: Any = 0) -> Array:
        """One result a row, and `fill` for an empty row."""
        if len(self.counts) == 1 and len(self.values):
            return ufunc.reduceat(self.values, _ORIGIN, axis=0)
        filled = self.counts > 0
        if len(self.values) and filled.all():
            return ufunc.reduceat(self.values, self.starts, axis=0)
        result = np.full((len(self), *self.values.shape[1:]), fill, self.values.dtype)
        if len(self.values):
            result[filled] = ufunc.reduceat(self.values, self.starts[filled], axis=0)
        return result

    def sums(self) -> Array:
        return self.like(self.values.astype(np.int64, copy=False)).reduce(np.add)

    def cumsum(self) -> Array:
        """Running integer sums within each row. The sum over all rows may wrap around: that cancels."""
        running = offsets_of(self.values)
        return running[1:] - self.spread(running[self.starts])

    def ends(self, fill: Any) -> tuple[Array, Array]:
        """The first and the last value of each row."""
        if len(self.counts) == 1 and len(self.values):
            return self.values[:1], self.values[-1:]
        first = np.full(len(self), fill, self.values.dtype)
        last = first.copy()
        filled = self.counts > 0
        first[filled] = self.values[self.starts[filled]]
        last[filled] = self.values[self.offsets[1:][filled] - 1]
        return first, last

    def take(self, rows: Array | slice) -> Ragged:
        if isinstance(rows, slice):
            return Ragged(self.values[self.offsets[rows.start] : self.offsets[rows.stop]], self.counts[rows])
        counts = self.counts[rows]
        if not len(self.values):
            return Ragged(self.values, counts)
        return Ragged(self.values[ranges(self.starts[rows], counts)], counts)

    def filter(self, keep: Array) -> Ragged:
        """The values where `keep` is true."""
        return Ragged(self.values[keep], self.like(keep).sums())

    def only(self, rows: Array) -> Ragged:
        """The same rows, emptied where the mask `rows` is false."""
        return self if rows.all() else Ragged(self.values[self.spread(rows)], self.counts * rows)

    def stretch(self, skip: Array, counts: Array, step: int = 1) -> Ragged:
        """A copy of `counts` values of each row, `step` apart, after the first `skip`."""
        if len(self) == 1:
            return Ragged(self.values[skip[0] :: step][: counts[0]].copy(), counts)
        return Ragged(self.values.take(ranges(self.starts + skip, counts, step)), counts)

    def join(self, other: Ragged) -> Ragged:
        """Each row followed by the same row of `other`."""
        if not len(other.values):
            return self
        if not len(self.values):
            return other
        counts = self.counts + other.counts
        if len(self) == 1:
            return Ragged(np.concatenate([self.values, other.values]), counts)
        values = np.empty(len(self.values) + len(other.values), self.values.dtype)
        mask = _alternate(self.counts, other.counts)
        values[mask] = self.values
        values[~mask] = other.values
        return Ragged(values, counts)

    def merge(self, other: Ragged) -> Ragged:
        """`join` for sorted rows, keeping them sorted."""
        if not (len(self.values) and len(other.values)):
            return self.join(other)
        return self.join(other).sorted((self.counts > 0) & (other.counts > 0), runs=True)

    def pool(self, sizes: Array) -> Ragged:
        """Join the first sizes[0] rows into one row, then the next sizes[1], and so on."""
        return Ragged.one(self.values) if len(sizes) == 1 else Ragged(self.values, Ragged(self.counts, sizes).sums())

    def changes(self) -> Array:
        """True for each value that opens its row or differs from the value before it."""
        opens = np.ones(len(self.values), bool)
        opens[1:] = self.values[1:] != self.values[:-1]
        opens[self.starts[self.counts > 0]] = True
        return opens

    def is_sorted(self) -> bool:
        if len(self.values) < 2:
            return True
        if len(self.counts) == 1:
            return not np.count_nonzero(self.values[1:] < self.values[:-1])
        falls = np.zeros(len(self.values) + 1, bool)
        falls[1:-1] = self.values[1:] < self.values[:-1]
        falls[self.offsets] = False
        return not falls.any()

    def sorted(self, rows: Array | None = None, *, runs: bool = False) -> Ragged:
        """Sort each row, or only the masked `rows`. `runs` says that a row is a few sorted runs."""
        if rows is not None and not rows.any():
            return self
        if self.values.dtype == object:
            return self.like(self.values[self.argsort()])
        if len(self) == 1:
            return self.like(np.sort(self.values, kind="stable" if runs else None))
        values = self.values
        for place, matrix, mask in self._matrices(rows):
            matrix.sort(axis=1, kind="stable" if runs and matrix.shape[1] > NETWORK else None)
            if place is Ellipsis:
                return self.like(matrix[mask])
            values = values.copy() if values is self.values else values
            values[place] = matrix[mask]
        return self.like(values)

    def argsort(self, rows: Array | None = None) -> Array:
        """The stable order that sorts each row, as indices into `values`."""
        if self.values.dtype == object:
            table = pa.table({"row": self.owners(), "item": pa.array(self.values, pa.large_string())})
            order = pc.sort_indices(table, [("row", "ascending"), ("item", "ascending")])
            return order.to_numpy().astype(np.int64)
        if len(self) == 1:
            return self.values.argsort(kind="stable")
        order = np.arange(len(self.values))
        for place, matrix, mask in self._matrices(rows):
            within = matrix.argsort(axis=1, kind="stable")
            within += np.arange(len(matrix))[:, None] * matrix.shape[1]
            padded = np.zeros(matrix.shape, np.int64)
            padded[mask] = order[place]
            order[place] = padded.ravel()[within[mask]]
        return order

    def _matrices(self, rows: Array | None) -> Iterator[tuple[Any, Array, Any]]:
        """Copies of rows of like length, padded at the right with the largest value.

        Each comes with the place of its values in `values`, and with the index that leaves out the padding.
        """
        counts = self.counts if rows is None else self.counts * rows
        widest = self.counts.max(initial=0)
        padding = 3 if widest <= NETWORK else 1.4  # how much of it costs less than parting the rows by length
        if 0 < widest <= _LONG_ROW and widest * len(self) <= padding * counts.sum():
            yield ..., *self._padded(self.values, self.counts)
            return
        for index in np.flatnonzero(counts > _LONG_ROW):
            yield slice(*self.offsets[index : index + 2]), self.row(index)[None, :].copy(), 0
        grade = np.frexp(counts - 1)[1] * ((counts > 1) & (counts <= _LONG_ROW))
        for wanted in np.flatnonzero(np.bincount(grade)[1:]) + 1:
            chosen = grade == wanted
            lengths = counts[chosen]
            most = lengths.sum() * 4 > len(self.values)
            place = self.spread(chosen) if most else ranges(self.starts[chosen], lengths)
            yield place, *self._padded(self.values[place], lengths)

    @staticmethod
    def _padded(values: Array, lengths: Array) -> tuple[Array, Array]:
        mask = np.arange(lengths.max(), dtype=np.int16) < lengths.astype(np.int16)[:, None]
        matrix = np.full(mask.shape, np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).max, values.dtype)
        matrix[mask] = values
        return matrix, mask

    def search(self, rows: Array, needles: Array, *, right: bool) -> Array:
        """`searchsorted` of each needle in its own non-empty row, as an index into `values`."""
        if len(self) == 1:
            return self.values.searchsorted(needles, "right" if right else "left")
        passes = np.less_equal if right else np.less
        # Every needle takes the same steps, from the longest row's largest power of two down to 1.
        found, last = self.starts[rows] - 1, self.offsets[1:][rows] - 1
        for bit in reversed(range(int(self.counts.max(initial=0)).bit_length())):
            trial = np.minimum(found + (1 << bit), last)
            found += (trial - found) * passes(self.values[trial], needles)
        return found + 1
