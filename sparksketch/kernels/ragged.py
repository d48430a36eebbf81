"""Many short arrays held as one, so that NumPy can work on all of them in each call."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike

from sparksketch.kernels.arrays import Array, all_of, any_of, gather, offsets_of, take_rows
from sparksketch.kernels.sorting import any_order, order_rows, sort_rows

_ORIGIN = np.zeros(1, np.int64)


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
    def empty(cls, rows: int, dtype: DTypeLike) -> Ragged:
        return cls(np.empty(0, dtype), np.zeros(rows, np.int64))

    @classmethod
    def stack(cls, parts: Sequence[Ragged]) -> Ragged:
        """The rows of all parts, one part after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.concatenate([p.values for p in parts]), np.concatenate([p.counts for p in parts]))

    @classmethod
    def join_all(cls, parts: Sequence[Ragged]) -> Ragged:
        """Each row of the first part, followed by the same row of the second, and so on."""
        rows, parts = len(parts[0]), [part for part in parts if len(part.values)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        if rows == 1:
            return cls.one(np.concatenate([part.values for part in parts]))
        stacked = cls.stack(parts)
        row_by_row = np.arange(len(stacked)).reshape(len(parts), rows).T.ravel()
        return cls(stacked.take(row_by_row).values, stacked.counts.reshape(len(parts), rows).sum(axis=0))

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

    def row(self, index: int | np.intp) -> Array:
        return self.values[self.offsets[index] : self.offsets[index + 1]]

    def like(self, values: Array) -> Ragged:
        """Other values in rows of the same lengths."""
        other = Ragged(values, self.counts)
        other._offsets = self._offsets
        return other

    def spread(self, per_row: Array) -> Array:
        """Each row's number, repeated for each of its values."""
        return per_row.repeat(self.counts)

    def beside(self, per_row: Array) -> Array:
        """As `spread`, for arithmetic with the values: one row's number is left for NumPy to broadcast."""
        return per_row if len(self.counts) == 1 else per_row.repeat(self.counts)

    def owners(self) -> Array:
        """The row of each value."""
        return self.spread(np.arange(len(self)))

    def reduce(self, ufunc: np.ufunc, fill: object = 0) -> Array:
        """One result a row, and `fill` for an empty row."""
        if len(self.counts) == 1 and len(self.values):
            return ufunc.reduceat(self.values, _ORIGIN, axis=0)
        filled = self.counts > 0
        if len(self.values) and all_of(filled):
            return ufunc.reduceat(self.values, self.starts, axis=0)
        result = np.full((len(self), *self.values.shape[1:]), fill, self.values.dtype)
        if len(self.values):
            result[filled] = ufunc.reduceat(self.values, self.starts[filled], axis=0)
        return result

    def sums(self) -> Array:
        if len(self.counts) == 1 and self.values.dtype == bool:
            return np.array([np.count_nonzero(self.values)])
        return self.like(self.values.astype(np.int64, copy=False)).reduce(np.add)

    def cumsum(self) -> Array:
        """Running integer sums within each row. The sum over all rows may wrap around: that cancels."""
        if len(self.counts) == 1:
            return self.values.cumsum()
        running = offsets_of(self.values)
        return running[1:] - self.spread(running[self.starts])

    def differences(self) -> Array:
        """The inverse of `cumsum`."""
        steps = self.values.copy()
        steps[1:] -= self.values[:-1]
        if len(self.counts) > 1:
            firsts = self.starts[self.counts > 0]
            steps[firsts] = self.values[firsts]
        return steps

    def ends(self, fill: object) -> tuple[Array, Array]:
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
        return Ragged(take_rows(self.values, self.offsets, rows), counts)

    def filter(self, keep: Array) -> Ragged:
        """The values where `keep` is true."""
        return Ragged(self.values[keep], self.like(keep).sums())

    def only(self, rows: Array) -> Ragged:
        """The same rows, emptied where the mask `rows` is false."""
        return self if all_of(rows) else Ragged(self.values[self.spread(rows)], self.counts * rows)

    def stretch(self, skip: Array, counts: Array, step: int = 1) -> Ragged:
        """A copy of `counts` values of each row, `step` apart, after the first `skip`."""
        if len(self.counts) == 1:
            return Ragged(self.values[skip[0] :: step][: counts[0]].copy(), counts)
        return Ragged(gather(self.values, self.starts + skip, counts, step), counts)

    def without(self, starts: Array, ends: Array) -> Ragged:
        """Each row less its values from `starts` to `ends`."""
        counts = self.counts - (ends - starts)
        if len(counts) == 1:
            return Ragged(np.concatenate([self.values[: starts[0]], self.values[ends[0] :]]), counts)
        firsts = np.stack([self.starts, self.starts + ends], axis=1).ravel()
        lengths = np.stack([starts, self.counts - ends], axis=1).ravel()
        return Ragged(gather(self.values, firsts, lengths), counts)

    def join(self, other: Ragged) -> Ragged:
        """Each row followed by the same row of `other`."""
        if not len(other.values):
            return self
        if not len(self.values):
            return other
        counts = self.counts + other.counts
        if len(counts) == 1:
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
        both = None if len(self.counts) == 1 else (self.counts > 0) & (other.counts > 0)
        return self.join(other).sort_own(both, runs=True)

    def pool(self, sizes: Array) -> Ragged:
        """Join the first sizes[0] rows into one row, then the next sizes[1], and so on."""
        return Ragged.one(self.values) if len(sizes) == 1 else Ragged(self.values, Ragged(self.counts, sizes).sums())

    def changes(self) -> Array:
        """True for each value that opens its row or differs from the value before it."""
        opens = np.empty(len(self.values) + 1, bool)
        np.not_equal(self.values[1:], self.values[:-1], out=opens[1:-1])
        opens[0 if len(self.counts) == 1 else self.offsets] = True
        return opens[:-1]

    def is_sorted(self) -> bool:
        """A NaN is in order with no neighbour."""
        if len(self.values) < 2:
            return True
        if len(self.counts) == 1:
            return all_of(self.values[:-1] <= self.values[1:])
        in_order = np.empty(len(self.values) + 1, bool)
        np.less_equal(self.values[:-1], self.values[1:], out=in_order[1:-1])
        in_order[self.offsets] = True
        return all_of(in_order)

    def as_matrix(self, width: int, fill: Array | int = 0) -> Array:
        """The rows, padded at the right with `fill`, which may be a column."""
        if len(self.values) == width * len(self.counts):
            return self.values.reshape(len(self.counts), width)
        matrix = np.empty((len(self), width), self.values.dtype)
        matrix[:] = fill
        matrix[np.arange(width) < self.counts[:, None]] = self.values
        return matrix

    def sorted(self, rows: Array | None = None, *, runs: bool = False) -> Ragged:
        """Sort each row, or only the masked `rows`. `runs` says that a row is a few sorted runs."""
        if rows is not None and not any_of(rows):
            return self
        return self.like(self.values.copy()).sort_own(rows, runs=runs)

    def sort_own(self, rows: Array | None = None, *, runs: bool = False) -> Ragged:
        """As `sorted`, without the copy: for values that were just made, and that nothing else refers to."""
        if self.values.dtype == object:
            return self.like(self.values[self.argsort()])
        if len(self.counts) == 1:
            self.values.sort(kind="stable" if runs else None)
        else:
            sort_rows(self.values, self.offsets, rows, runs=runs)
        return self

    def argsort(self, rows: Array | None = None, *, stable: bool = True) -> Array:
        """The order that sorts each row, or only the masked `rows`, as indices into `values`."""
        if self.values.dtype == object:
            table = pa.table({"row": self.owners(), "item": pa.array(self.values, pa.large_string())})
            order = pc.sort_indices(table, [("row", "ascending"), ("item", "ascending")])
            return order.to_numpy().astype(np.int64)
        if len(self.counts) == 1:
            return self.values.argsort(kind="stable") if stable else any_order(self.values)
        return order_rows(self.values, self.offsets, rows, stable=stable)

    def search(self, rows: Array, needles: Array, *, right: bool) -> Array:
        """`searchsorted` of each needle in its own non-empty row, as an index into `values`."""
        if len(self.counts) == 1:
            return self.values.searchsorted(needles, "right" if right else "left")
        passes = np.less_equal if right else np.less
        # Every needle takes the same steps, from the longest row's largest power of two down to 1.
        found, last = self.starts[rows] - 1, self.offsets[1:][rows] - 1
        for bit in reversed(range(int(self.counts.max(initial=0)).bit_length())):
            trial = np.minimum(found + (1 << bit), last)
            found += (trial - found) * passes(self.values[trial], needles)
        return found + 1
