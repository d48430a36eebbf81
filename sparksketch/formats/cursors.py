"""Reading the same field of many byte strings at once. No read allocates more than the bytes that are there."""

from __future__ import annotations

import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparksketch.errors import FormatError
from sparksketch.formats.wire import STRING_LENGTH, require, to_arrow
from sparksketch.kernels.arrays import Array, all_of, any_of, stretches
from sparksketch.kernels.ragged import Ragged

Layout = np.dtype[Any]
_TOO_EARLY = "the bytes end too early"
_LEFT_OVER = "bytes are left over at the end; is the item type right?"
_FIRST_ROW, _ONE = np.zeros(1, np.int64), np.ones(1, np.int64)
_NARROW_FIELD = 64  # bytes
_FEW_ROWS = 8


class Cursors(ABC):
    """A place in each of some byte strings."""

    rows: Array  # which of the byte strings that reading began with

    @staticmethod
    def over(data: Ragged | bytes) -> Cursors:
        if isinstance(data, bytes):
            return OneCursor(data)
        if len(data) == 1:
            return OneCursor(data.values.tobytes())
        return ManyCursors(data.values, data.starts, data.offsets[1:], np.arange(len(data)))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    @abstractmethod
    def left(self) -> Array:
        """The bytes that follow each place."""

    @abstractmethod
    def alike(self, size: int) -> Iterator[tuple[bytes, Cursors]]:
        """Each distinct value of the next `size` bytes, with cursors after it for the rows that have it.

        A column has few distinct preambles, so they are read in plain Python, and the rest has one form at a time.
        """

    @abstractmethod
    def skip(self, sizes: Array | int) -> None: ...

    @abstractmethod
    def one(self, layout: Layout, where: Array | None = None) -> Array:
        """One value from each row of the mask `where`, and zero for the others. Strings take no mask."""

    @abstractmethod
    def items(self, counts: Array, layout: Layout) -> Ragged:
        """A copy of so many values from each row."""

    def blocks(self, heights: Array, record: Layout, item: Layout) -> tuple[Array, Ragged]:
        """From each row so many blocks, each a record and as many items as its `count` says.

        Returns the records, a row of them for each block's number, and each row's items joined.
        """
        present = np.arange(heights.max())[:, None] < heights
        records, pieces = np.empty(present.shape, record), []
        counts = records["count"]
        for number in range(len(records)):
            records[number] = self.one(record, present[number])
            pieces.append(self.items(counts[number], item))
        return records, Ragged.join_all(pieces)

    @abstractmethod
    def finish(self) -> None:
        """Require that nothing follows."""


class OneCursor(Cursors):
    """For a single byte string, where plain integers are several times as fast as arrays of one."""

    rows = _FIRST_ROW

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> Array:
        return np.array([len(self._data) - self._at])

    def _advance(self, size: int) -> int:
        start, self._at = self._at, self._at + size
        require(self._at <= len(self._data), _TOO_EARLY)
        return start

    def alike(self, size: int) -> Iterator[tuple[bytes, Cursors]]:
        start = self._advance(size)
        yield self._data[start : self._at], self

    def skip(self, sizes: Array | int) -> None:
        self._advance(sizes if isinstance(sizes, int) else int(sizes[0]))

    def one(self, layout: Layout, where: Array | None = None) -> Array:
        if where is not None and not where[0]:
            return np.zeros(1, layout)
        if layout.hasobject:
            return self.items(_ONE, layout).values
        return np.frombuffer(self._data, layout, 1, self._advance(layout.itemsize))

    def items(self, counts: Array, layout: Layout) -> Ragged:
        count = int(counts[0])
        if not layout.hasobject:
            start = self._advance(count * layout.itemsize)
            return Ragged.one(np.frombuffer(self._data[start : self._at], layout))  # the slice is aligned
        data, end = np.frombuffer(self._data, np.uint8), np.array([len(self._data)])
        cursors = ManyCursors(data, np.array([self._at]), end, self.rows)
        strings = cursors.items(counts, layout)
        self._at = len(self._data) - int(cursors.left[0])
        return strings

    def finish(self) -> None:
        require(self._at == len(self._data), _LEFT_OVER)


class ManyCursors(Cursors):
    def __init__(self, data: Array, at: Array, ends: Array, rows: Array) -> None:
        self._data, self._at, self._ends, self.rows = data, at, ends, rows

    @property
    def left(self) -> Array:
        return self._ends - self._at

    def _only(self, some: Array) -> ManyCursors:
        return ManyCursors(self._data, self._at[some], self._ends[some], self.rows[some])

    def alike(self, size: int) -> Iterator[tuple[bytes, Cursors]]:
        fields = self.items(np.full(len(self), size), np.dtype(np.uint8))
        as_words = np.zeros((len(self), -(-size // 8) * 8), np.uint8)
        as_words[:, :size] = fields.values.reshape(-1, size)
        if all_of(as_words.view(np.int64) == as_words.view(np.int64)[0]):
            yield fields.row(0).tobytes(), self
            return
        labels = to_arrow(fields).dictionary_encode().indices.to_numpy()
        by_label = Ragged(labels.argsort(kind="stable"), np.bincount(labels))
        for some in map(by_label.row, range(len(by_label))):
            yield fields.row(some[0]).tobytes(), self._only(some)

    def skip(self, sizes: Array | int) -> None:
        self._at = self._at + sizes
        require(self._at <= self._ends, _TOO_EARLY)

    def one(self, layout: Layout, where: Array | None = None) -> Array:
        if where is None or all_of(where):
            return self.items(np.ones(len(self), np.int64), layout).values
        result = np.zeros(len(self), layout)
        result[where] = self.items(where, layout).values
        return result

    def items(self, counts: Array, layout: Layout) -> Ragged:
        counts = counts.astype(np.int64, copy=False)
        if not any_of(counts):
            return Ragged(np.empty(0, layout), counts)
        if layout.hasobject:
            return self._strings(counts)
        starts, sizes = self._at, counts * layout.itemsize
        self.skip(sizes)
        return Ragged(self._copied(starts, sizes).view(layout), counts)

    def blocks(self, heights: Array, record: Layout, item: Layout) -> tuple[Array, Ragged]:
        """Items of a fixed size are first skipped, so that they are copied only once."""
        if item.hasobject:
            return super().blocks(heights, record, item)
        present = np.arange(heights.max())[:, None] < heights
        records, starts = np.empty(present.shape, record), np.empty(present.shape, np.int64)
        for number in range(len(records)):
            records[number] = self.one(record, present[number])
            starts[number] = self._at
            self.skip(records["count"][number].astype(np.int64) * item.itemsize)
        counts = records["count"].T.astype(np.int64)
        data = stretches(self._data, starts.T.ravel(), counts.ravel() * item.itemsize)
        return records, Ragged(data.view(item), counts.sum(axis=1))

    def finish(self) -> None:
        require(self._at == self._ends, _LEFT_OVER)

    def _copied(self, starts: Array, sizes: Array) -> Array:
        width = int(sizes[0])
        if 0 < width <= _NARROW_FIELD and all_of(sizes == width):
            at_every_byte = np.ndarray(len(self._data) - width + 1, f"V{width}", self._data, strides=1)
            return at_every_byte[starts].view(np.uint8)
        return stretches(self._data, starts, sizes)

    def _strings(self, counts: Array) -> Ragged:
        prefix = STRING_LENGTH.itemsize
        require(counts * prefix <= self.left, _TOO_EARLY)
        firsts = self._at
        ends = self._string_ends(counts)
        starts = np.roll(ends.values, 1)
        starts[ends.starts[counts > 0]] = firsts[counts > 0]
        sizes = ends.values - starts - prefix
        array = to_arrow(Ragged(self._copied(starts + prefix, sizes), sizes), pa.large_string())
        try:
            array.validate(full=True)
        except pa.ArrowInvalid:
            raise FormatError("damaged sketch: a string is not UTF-8") from None
        return ends.like(array.to_numpy(zero_copy_only=False))

    def _string_ends(self, counts: Array) -> Ragged:
        """A length gives the place of the next one, so only the rows can be walked side by side."""
        ends, prefix = Ragged(np.empty(counts.sum(), np.int64), counts), STRING_LENGTH.itemsize
        length_at = np.ndarray(len(self._data) - prefix + 1, STRING_LENGTH, self._data, strides=1)
        at, rows, step = self._at.copy(), np.flatnonzero(counts), 0
        while len(rows) > _FEW_ROWS:
            require(at[rows] + prefix <= self._ends[rows], _TOO_EARLY)
            at[rows] += length_at[at[rows]].astype(np.int64) + prefix
            ends.values[ends.starts[rows] + step] = at[rows]
            step += 1
            rows = rows[counts[rows] > step]
        for row in rows.tolist():
            at[row] = self._walk(int(at[row]), int(self._ends[row]), ends.row(row)[step:])
        self.skip(at - self._at)
        return ends

    def _walk(self, at: int, limit: int, ends: Array) -> int:
        data, prefix = self._data.data, STRING_LENGTH.itemsize
        for index in range(len(ends)):
            require(at + prefix <= limit, _TOO_EARLY)
            at += prefix + struct.unpack_from("<I", data, at)[0]
            ends[index] = at
        return at
