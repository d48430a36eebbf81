"""Grouping rows by keys of any Arrow type, as Spark does: NULL is a key, NaN equals NaN, -0.0 equals 0.0."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.formats import wire
from sparksketch.items.values import as_arrow, valid_mask
from sparksketch.ragged import Array, Ragged, offsets_of

_COUNTING_BITS = 12
_COUNTING_SORT = 1 << _COUNTING_BITS  # Arrow sorts a range this small by counting, three times as fast as NumPy


def group(keys: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> tuple[Array | None, Array]:
    """The stable order that brings equal keys together (None if they are), and the size of each group."""
    if not keys:
        return None, np.array([rows])
    codes, bound = _joint_codes(keys)
    counts = np.bincount(codes)
    sizes = counts[counts > 0]
    if len(sizes) == 1:
        return None, sizes
    if bound <= _COUNTING_SORT:
        return _counting_order(codes), sizes
    # Two counting sorts, by the high bits and then within each of those, which fits in the processor's cache.
    low = codes.astype(np.uint16) & np.uint16(_COUNTING_SORT - 1)
    high = np.right_shift(codes, _COUNTING_BITS, out=np.empty(rows, np.int32), casting="unsafe")
    order = _counting_order(high)
    for start, stop in pairwise(np.unique(offsets_of(counts)[np.r_[: len(counts) : _COUNTING_SORT, -1]]).tolist()):
        some = order[start:stop]
        some[:] = some.take(_counting_order(low.take(some)))
    return order, sizes


def _counting_order(numbers: Array) -> Array:
    order = pc.array_sort_indices(pa.array(numbers))
    return np.frombuffer(order.buffers()[1], np.int64, len(order))  # writable, unlike `to_numpy`


def run_sizes(keys: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> Array:
    """The length of each run of equal keys."""
    if not keys:
        return np.array([rows])
    return np.diff(np.flatnonzero(Ragged.one(_joint_codes(keys)[0]).changes()), append=rows)


def plain(key: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The key as one array, with one spelling for zero."""
    key = as_arrow(key)
    return pc.add(key, pa.scalar(0, key.type)) if pa.types.is_floating(key.type) else key


def _joint_codes(keys: Sequence[pa.Array | pa.ChunkedArray]) -> tuple[Array, int]:
    codes, bound = _codes(as_arrow(keys[0]))
    for key in keys[1:]:
        more, more_bound = _codes(as_arrow(key))
        codes, bound = codes * more_bound + more, bound * more_bound
        if bound > _dense(len(codes)):
            codes, bound = _hashed(pa.array(codes))
    return codes, bound


def _dense(rows: int) -> int:
    """The widest range of codes that is cheaper to sort than to hash."""
    return max(2 * rows, _COUNTING_SORT)


def _hashed(array: pa.Array) -> tuple[Array, int]:
    encoded = array.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.int64), len(encoded.dictionary)


def _codes(array: pa.Array) -> tuple[Array, int]:
    """A number under the bound for each key, equal where the keys are."""
    kind, types = array.type, pa.types
    if array.null_count == len(array):
        return np.zeros(len(array), np.int64), 1
    if types.is_signed_integer(kind) or types.is_date32(kind):
        numbers = array.view(pa.int32()) if types.is_date32(kind) else array
        low, high = (end.as_py() for end in pc.min_max(numbers).values())
        if high - low < _dense(len(array)):
            codes = (numbers.fill_null(low) if array.null_count else numbers).to_numpy().astype(np.int64, copy=False)
            codes = codes - low if low else codes
            return (np.where(valid_mask(array), codes, high - low + 1) if array.null_count else codes), high - low + 2
    if types.is_floating(kind):
        return _hashed(pc.if_else(pc.is_nan(array), pa.scalar(np.nan, kind), plain(array)))
    if types.is_struct(kind):
        return _joint_codes([array.is_valid(), *array.flatten()])
    if types.is_list(kind) or types.is_large_list(kind):
        lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
        spelled = wire.to_arrow(wire.pack(Ragged(_codes(array.flatten())[0], lengths)))
        return _joint_codes([array.is_valid(), spelled])
    return _hashed(array)
