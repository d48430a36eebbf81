"""Writing the same field of many byte strings at once. Byte strings are `Ragged` rows of uint8."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import FormatError
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

STRING_LENGTH = np.dtype("<u4")


def to_arrow(rows: Ragged, kind: pa.DataType | None = None) -> pa.Array:
    buffers = [None, pa.py_buffer(rows.offsets), pa.py_buffer(rows.values)]
    return pa.Array.from_buffers(kind or pa.large_binary(), len(rows), buffers)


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
    return join([pack_one(text.counts.astype(STRING_LENGTH)), text]).pool(items.counts)


def pack_one(values: Array, where: Array | None = None) -> Ragged:
    """One value a row, in the rows of the mask `where`."""
    if where is None:
        return pack(Ragged(values, np.ones(len(values), np.int64)))
    return pack(Ragged(values[where], where.astype(np.int64)))


def records(layout: np.dtype[np.void], rows: int, **fields: Array | int | bytes) -> Array:
    """Records of the layout, zero but for the named fields."""
    result = np.zeros(rows, layout)
    for name, value in fields.items():
        result[name] = value
    return result


def require(holds: Array | np.bool_ | bool, problem: str) -> None:
    if not (holds if isinstance(holds, bool) else np.count_nonzero(holds) == holds.size):
        raise FormatError(f"damaged sketch: {problem}")
