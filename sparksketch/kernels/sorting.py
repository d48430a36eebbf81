"""Sorting many rows of numbers that lie back to back: long ones singly, short ones as padded matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from sparksketch.kernels.arrays import Array, ranges

# NumPy sorts up to this many items with a sorting network, which beats merging sorted runs.
NETWORK = 256
_LONG_ROW = 400  # for a longer row, a call of its own costs less than padding would
_FEW_ROWS = 24  # so few calls cost less than setting up a matrix
_WORTH_PACKING, _MOST_PACKED = 1 << 11, 1 << 20
_LARGEST = np.finfo(np.float64).max


class _Matrix(NamedTuple):
    """Rows of like length, padded at the right with the largest value."""

    place: Array | slice  # of its values among all values
    cells: Array
    filled: Array


def sort_rows(values: Array, offsets: Array, chosen: Array | None, *, runs: bool) -> None:
    """Sort the rows of the mask `chosen`, or all, in place. `runs` says that a row is a few sorted runs."""
    singly, matrices = _split(values, offsets, chosen)
    for row in singly:
        values[row].sort(kind=_method(runs, row.stop - row.start))
    for place, cells, filled in matrices:
        cells.sort(axis=1, kind=_method(runs, cells.shape[1]))
        values[place] = cells[filled]


def order_rows(values: Array, offsets: Array, chosen: Array | None, *, stable: bool) -> Array:
    """The order that sorts the rows of the mask `chosen`, or all, as indices into `values`."""
    order = np.arange(len(values))
    singly, matrices = _split(values, offsets, chosen)
    for row in singly:
        np.add(values[row].argsort(kind="stable") if stable else any_order(values[row]), row.start, out=order[row])
    for place, cells, filled in matrices:
        within = cells.argsort(axis=1, kind="stable")  # or padding could get ahead of a value that equals it
        within += np.arange(len(cells))[:, None] * cells.shape[1]
        padded = np.zeros(cells.shape, np.int64)
        padded[filled] = order[place]
        order[place] = padded.ravel()[within[filled]]
    return order


def any_order(values: Array) -> Array:
    """An order that sorts the values, with equal ones in any order.

    NumPy sorts three times as fast as it finds an order. So doubles are sorted with their index in their lowest bits.
    """
    if values.dtype != np.float64 or not _WORTH_PACKING <= len(values) <= _MOST_PACKED:
        return values.argsort()
    index_mask = (1 << len(values).bit_length()) - 1
    packed = values.clip(-_LARGEST, _LARGEST).view(np.int64)  # an infinity with an index would be NaN
    packed &= ~index_mask
    packed |= np.arange(len(values))
    packed.view(np.float64).sort()
    order = np.bitwise_and(packed, index_mask, out=packed)
    if order.sum() != len(order) * (len(order) - 1) // 2:  # a library has made the processor flush denormals to zero
        return values.argsort()
    nearly_sorted = values.take(order, mode="clip")
    falls = np.count_nonzero(nearly_sorted[1:] < nearly_sorted[:-1])  # where values differ in those bits alone
    if not falls:
        return order
    return order[nearly_sorted.argsort(kind="stable" if falls * 16 < len(values) else None)]


def _method(runs: bool, length: int) -> Literal["stable"] | None:
    return "stable" if runs and length > NETWORK else None


def _split(values: Array, offsets: Array, chosen: Array | None) -> tuple[Iterator[slice], Iterator[_Matrix]]:
    lengths = offsets[1:] - offsets[:-1]
    wanted = lengths > 1 if chosen is None else chosen & (lengths > 1)
    few = np.count_nonzero(wanted) <= _FEW_ROWS
    singly = (wanted if few else wanted & (lengths > _LONG_ROW)).nonzero()[0]
    rows = map(slice, offsets[singly].tolist(), offsets[singly + 1].tolist())
    return rows, iter(()) if few else _matrices(values, offsets, lengths, wanted & (lengths <= _LONG_ROW))


def _matrices(values: Array, offsets: Array, lengths: Array, wanted: Array) -> Iterator[_Matrix]:
    widest, wanted_lengths = lengths.max(), lengths * wanted
    padding = 3 if widest <= NETWORK else 1.4  # how much of it costs less than parting the rows by length
    if widest <= _LONG_ROW and widest * len(lengths) <= padding * wanted_lengths.sum():
        yield _padded(values, slice(None), lengths)
        return
    grades = np.frexp(lengths - 1)[1] * wanted  # rows of one grade differ in length by less than half
    for grade in np.flatnonzero(np.bincount(grades)[1:]) + 1:
        alike = grades == grade
        counts = lengths[alike]
        is_much = counts.sum() * 4 > len(values)
        place = alike.repeat(lengths) if is_much else ranges(offsets[:-1][alike], counts)
        yield _padded(values, place, counts)


def _padded(values: Array, place: Array | slice, lengths: Array) -> _Matrix:
    filled = np.arange(lengths.max(), dtype=np.int16) < lengths.astype(np.int16)[:, None]
    largest = np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    cells = np.full(filled.shape, largest, values.dtype)
    cells[filled] = values[place]
    return _Matrix(place, cells, filled)
