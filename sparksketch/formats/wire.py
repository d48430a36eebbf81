"""Reading and writing the same field of many byte strings at once. Byte strings are `Ragged` rows of uint8."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import FormatError
from sparksketch.ragged import Array, Ragged

_LENGTH = np.dtype("<u4")


def _binary(data: Array, offsets: Array, kind: pa.DataType | None = None) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(kind or pa.large_binary(), len(offsets) - 1, buffers)


def to_arrow(rows: Ragged) -> pa.Array:
    return _binary(rows.values, rows.offsets)


def from_arrow(array: pa.Array) -> Ragged:
    """The bytes of a binary or string array without NULLs."""
    if not len(array):
        return Ragged.empty(0, np.uint8)
    wide = array.type in (pa.large_binary(), pa.large_string())
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64 if wide else np.int32, array.offset + len(array) + 1)
    offsets = offsets[array.offset :].astype(np.int64)
    return Ragged(np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets[1:] - offsets[:-1])


def join(pieces: Sequence[Ragged]) -> Ragged:
    """Row by row, the pieces one after another."""
    pieces = [piece for piece in pieces if len(piece.values)] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0]
    if len(pieces[0]) == 1:
        return Ragged.one(np.concatenate([piece.values for piece in pieces]))
    return from_arrow(pc.binary_join_element_wise(*map(to_arrow, pieces), pa.scalar(b"", pa.large_binary())))


def pack(items: Ragged) -> Ragged:
    """The bytes of items. A string is its length followed by its UTF-8."""
    if items.values.dtype != object:
        return Ragged(np.ascontiguousarray(items.values).view(np.uint8), items.counts * items.values.itemsize)
    text = from_arrow(pa.array(items.values, pa.large_string()))
    return join([pack_one(text.counts.astype(_LENGTH)), text]).pool(items.counts)


def pack_one(values: Array, where: Array | None = None) -> Ragged:
    """One value a row, in the rows of the mask `where`."""
    if where is None:
        return pack(Ragged(values, np.ones(len(values), np.int64)))
    return pack(Ragged(values[where], where.astype(np.int64)))


def records(layout: np.dtype[Any], rows: int, **fields: Any) -> Array:
    """Records of the layout, zero but for the named fields."""
    result = np.zeros(rows, layout)
    for name, value in fields.items():
        result[name] = value
    return result


def require(holds: Any, problem: str) -> None:
    if not (holds if isinstance(holds, bool) else np.count_nonzero(holds) == holds.size):
        raise FormatError(f"damaged sketch: {problem}")


class Reader:
    """A cursor in each of many byte strings. No read allocates more than the bytes that are there."""

    def __init__(self, rows: Ragged) -> None:
        self._data = rows.values
        self._at = rows.starts.copy()
        self._ends = rows.offsets[1:]

    def __len__(self) -> int:
        return len(self._at)

    @property
    def left(self) -> Array:
        return self._ends - self._at

    def fork(self, rows: Array | slice = slice(None)) -> Reader:
        """Independent cursors at the same places, for some rows in their order."""
        other = object.__new__(Reader)
        other._data, other._at, other._ends = self._data, self._at[rows].copy(), self._ends[rows]
        return other

    def skip(self, sizes: Array) -> None:
        require(sizes <= self.left, "the bytes end too early")
        self._at = self._at + sizes

    def finish(self) -> None:
        require(self.left == 0, "bytes are left over at the end; is the item type right?")

    def _cut(self, starts: Array, ends: Array) -> Array:
        if len(starts) == 1:
            return self._data[starts[0] : ends[0]].copy()
        if 0 < (width := int(ends[0] - starts[0])) <= 64 and (ends - starts == width).all():
            fields = np.ndarray(len(self._data) - width + 1, f"V{width}", self._data, strides=1)
            return fields[starts].view(np.uint8)
        # Seen as one binary array of wanted and unwanted stretches in turn, Arrow copies each by memcpy.
        stretches = _binary(self._data, np.stack([starts, ends], axis=1).ravel())
        return from_arrow(stretches.take(np.arange(0, len(stretches), 2))).values

    def items(self, counts: Array, dtype: Any) -> Ragged:
        dtype = np.dtype(dtype)
        counts = counts.astype(np.int64, copy=False)
        if not np.count_nonzero(counts):
            return Ragged(np.empty(0, dtype), counts)
        if dtype.hasobject:
            return self._strings(counts)
        starts = self._at
        self.skip(counts * dtype.itemsize)
        return Ragged(self._cut(starts, self._at).view(dtype), counts)

    def one(self, dtype: Any, where: Array | None = None) -> Array:
        """One value from each row of the mask `where`; zero, or the empty string, for the others."""
        if where is None or where.all():
            return self.items(np.ones(len(self), np.int64), dtype).values
        result = np.full(len(self), "", object) if np.dtype(dtype).hasobject else np.zeros(len(self), dtype)
        result[where] = self.items(where, dtype).values
        return result

    def _strings(self, counts: Array) -> Ragged:
        require(counts * _LENGTH.itemsize <= self.left, "the bytes end too early")
        found = Ragged(np.empty(counts.sum(), np.int64), counts)  # where each string ends
        first = self._at.copy()
        # A length gives the place of the next one, so only the rows can be walked side by side.
        lengths = np.ndarray((len(self._data) - 3,), _LENGTH, self._data, strides=(1,))
        rows, step = np.flatnonzero(counts), 0
        while len(rows) > 8:
            require(self._at[rows] + 4 <= self._ends[rows], "the bytes end too early")
            self._at[rows] += lengths[self._at[rows]].astype(np.int64) + 4
            found.values[found.starts[rows] + step] = self._at[rows]
            step += 1
            rows = rows[counts[rows] > step]
        for row in rows.tolist():
            self._walk(row, found.row(row)[step:])
        require(self.left >= 0, "the bytes end too early")
        starts = np.roll(found.values, 1)
        starts[found.starts[counts > 0]] = first[counts > 0]
        text = Ragged(self._cut(starts + 4, found.values), found.values - starts - 4)
        array = _binary(text.values, text.offsets, pa.large_string())
        try:
            array.validate(full=True)
        except pa.ArrowInvalid:
            raise FormatError("damaged sketch: a string is not UTF-8") from None
        return found.like(array.to_numpy(zero_copy_only=False))

    def _walk(self, row: int, ends: Array) -> None:
        at, limit, data = int(self._at[row]), int(self._ends[row]), self._data.data
        for index in range(len(ends)):
            require(at + 4 <= limit, "the bytes end too early")
            ends[index] = at = at + 4 + struct.unpack_from("<I", data, at)[0]
        self._at[row] = at
