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
from sparksketch.sketches.coins import mix

_SAMPLE = 1 << 15
_COUNTING_BITS = 12
_COUNTING_SORT = 1 << _COUNTING_BITS  # Arrow sorts a range this small by counting, three times as fast as NumPy


def group(keys: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> tuple[Array | None, Array]:
    """The stable order that brings equal keys together (None if they are), and the size of each group."""
    if not keys:
        return None, np.array([rows])
    keys = [as_arrow(key) for key in keys]
    hot = _hot_rows(keys, rows)
    if hot is not None:
        others = np.flatnonzero(~hot)
        if not len(others):
            return None, np.array([rows])
        order, sizes = group([key.take(others) for key in keys], len(others))
        hot_rows = np.flatnonzero(hot)
        return np.append(hot_rows, others if order is None else others[order]), np.append(len(hot_rows), sizes)
    codes, bound = _joint_codes(keys)
    counts = np.bincount(codes)
    sizes = counts[counts > 0]
    if len(sizes) == 1:
        return None, sizes
    if bound <= _COUNTING_SORT:
        return _counting_order(codes), sizes
    # Two counting sorts, by the high bits and then within each of those, which fits in the processor's cache.
    blocks = offsets_of(np.add.reduceat(counts, np.arange(0, len(counts), _COUNTING_SORT)))
    del counts
    pa.default_memory_pool().release_unused()
    low = codes.astype(np.uint16) & np.uint16(_COUNTING_SORT - 1)
    high = np.right_shift(
        codes, _COUNTING_BITS, out=np.empty(rows, np.min_scalar_type(bound >> _COUNTING_BITS)), casting="unsafe"
    )
    del codes
    order = _counting_order(high)
    for start, stop in pairwise(np.unique(blocks).tolist()):
        some = order[start:stop]
        some[:] = some.take(_counting_order(low.take(some)))
    pa.default_memory_pool().release_unused()
    return order, sizes


def _hot_rows(keys: Sequence[pa.Array], rows: int) -> Array | None:
    """The rows of a key that has most of them, if one does. Setting those aside spares sorting them."""
    if rows < 8 * _SAMPLE or any(pa.types.is_nested(key.type) or pa.types.is_floating(key.type) for key in keys):
        return None
    sample = np.arange(1021) * (rows // 1021)
    codes = _joint_codes([key.take(sample) for key in keys])[0]
    common = codes == np.median(codes)
    if common.mean() <= 0.5:
        return None
    hot = np.ones(rows, bool)
    for key in keys:
        value = key[sample[common.argmax()]]
        hot &= (pc.equal(key, value).fill_null(False) if value.is_valid else key.is_null()).to_numpy(False)
    return hot if np.count_nonzero(hot) > rows // 3 else None  # periodic keys can fool the sample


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
    """Arrow's hash table takes some 200 bytes a key, so very many keys are dealt out to small tables in turn."""
    if (
        len(array) < 8 * _SAMPLE
        or len(array.take(np.arange(_SAMPLE) * (len(array) // _SAMPLE)).unique()) < 0.9 * _SAMPLE
    ):
        return _in_one_table(array)
    tables = _deal(array)
    cuts = offsets_of(np.bincount(tables))
    order, codes, bound = _counting_order(tables), np.empty(len(array), np.int64), 0
    for start, stop in pairwise(cuts.tolist()):
        some, count = _in_one_table(array.take(order[start:stop]))
        codes[order[start:stop]], bound = some + bound, bound + count
    return codes, bound


def _deal(array: pa.Array) -> Array:
    """A table, 0 to 63, for each key: by its first 8 bytes and, for text, its last 8."""
    if array.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        text = wire.from_arrow(array)
        padded = np.append(text.values, np.zeros(8, np.uint8))
        window = np.ndarray(len(padded) - 7, np.uint64, padded, strides=1)
        words = window[text.starts] * np.uint64(31) + window[np.maximum(text.offsets[1:] - 8, text.starts)]
        # Of a shorter text, the bytes that follow it are shifted out.
        words = (words << (64 - 8 * text.counts.clip(1, 8)).astype(np.uint64)) * (text.counts > 0)
    else:
        width = array.type.bit_width // 8
        words = np.ndarray(len(array), f"u{min(width, 8)}", array.buffers()[1], array.offset * width, width)
    tables = np.concatenate(
        [(mix(words[i : i + _SAMPLE]) >> np.uint64(58)).astype(np.uint8) for i in range(0, len(words), _SAMPLE)]
    )
    return tables * valid_mask(array)


def _in_one_table(array: pa.Array) -> tuple[Array, int]:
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
