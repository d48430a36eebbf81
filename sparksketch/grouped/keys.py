"""Grouping rows by keys of any Arrow type, as Spark does: NULL is a key, NaN equals NaN, -0.0 equals 0.0."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.formats import wire
from sparksketch.grouped.column import TEXT, list_lengths
from sparksketch.items.values import as_arrow, valid_mask
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

_COUNTING_BITS = 12  # Arrow sorts a range this small by counting, three times as fast as NumPy
_HOT_ROWS = 1 << 18  # fewer rows are not worth a search for a hot key
_HASHED_BYTES = 256  # of a text
_BYTE_MASKS = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64).view(np.int64)
_MULTIPLIER = 0x2545F4914F6CDD1D


def group(keys: Sequence[pa.Array], rows: int) -> tuple[Array | None, Array]:
    """The stable order that brings equal keys together (None if they are), and the size of each group."""
    if not keys:
        return None, np.array([rows])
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
    return (None if len(sizes) == 1 else stable_order(codes, bound)), sizes


def _hot_rows(keys: Sequence[pa.Array], rows: int) -> Array | None:
    """The rows of a key that has most of them, if one does. Setting those aside spares sorting them."""
    if rows < _HOT_ROWS or any(pa.types.is_nested(key.type) or pa.types.is_floating(key.type) for key in keys):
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


def stable_order(codes: Array, bound: int) -> Array:
    """The stable order of numbers under a bound: a counting sort for each digit, from the lowest."""

    def by_digit(digits: Array) -> Array:
        return pc.array_sort_indices(pa.array(digits)).to_numpy().view(np.int64)

    if bound <= 1 << _COUNTING_BITS:
        return by_digit(codes)
    digits = (
        (codes >> shift).astype(np.uint16) & np.uint16((1 << _COUNTING_BITS) - 1)
        for shift in range(0, (bound - 1).bit_length(), _COUNTING_BITS)
    )
    order = by_digit(next(digits))
    for higher in digits:
        order = order.take(by_digit(higher.take(order)))
    return order


def run_sizes(keys: Sequence[pa.Array | pa.ChunkedArray], rows: int) -> Array:
    """The length of each run of equal keys."""
    if not keys:
        return np.array([rows])
    return np.diff(np.flatnonzero(Ragged.one(_joint_codes(keys)[0]).changes()), append=rows)


def places_among(known: Sequence[pa.Array], keys: Sequence[pa.Array], rows: int) -> Array:
    """For each row, the place of its key among the distinct `known` ones, or -1."""
    if not keys:
        return np.zeros(rows, np.int64)
    both = [pa.concat_arrays([first.cast(second.type), second]) for first, second in zip(known, keys, strict=True)]
    codes, bound = _joint_codes(both)
    count, places = len(known[0]), np.full(bound, -1)
    places[codes[:count]] = np.arange(count)
    return places.take(codes[count:])


def normalized(key: pa.Array | pa.ChunkedArray) -> pa.Array:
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
    return max(2 * rows, 1 << _COUNTING_BITS)


def _hashed(array: pa.Array) -> tuple[Array, int]:
    encoded = array.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.int64), len(encoded.dictionary)


def _stepped(array: pa.Array) -> tuple[Array, int] | None:
    """Codes without a hash table, for integers that lie on few steps of one size: counters, hours, a lane."""
    low, high = (end.as_py() for end in pc.min_max(array).values())
    if high - low >= 2**63:
        return None
    numbers = (array.fill_null(low) if array.null_count else array).to_numpy().astype(np.int64, copy=False)
    step = int(np.gcd.reduce(numbers[:: len(numbers) // 64 + 1] - low, initial=high - low)) or 1
    steps = (high - low) // step + 1
    if steps > _dense(len(array)):
        return None
    codes = numbers - low if low else numbers
    if step > 1:
        spans, codes = codes, codes // step
        if not np.array_equal(codes * step, spans):  # the sample misled
            return None
    return (np.where(valid_mask(array), codes, steps), steps + 1) if array.null_count else (codes, steps)


def _integers(array: pa.Array) -> pa.Array | None:
    """The keys as integers, if they are stored as such."""
    kind = array.type
    if pa.types.is_signed_integer(kind) or (pa.types.is_temporal(kind) and kind.bit_width <= 64):
        return array.view(pa.from_numpy_dtype(f"i{kind.bit_width // 8}"))
    return None


def _one_nan(array: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_nan(array), pa.scalar(np.nan, array.type), normalized(array))


def _codes(array: pa.Array) -> tuple[Array, int]:
    """A number under the bound for each key, equal where the keys are."""
    kind, types = array.type, pa.types
    if array.null_count == len(array):
        return np.zeros(len(array), np.int64), 1
    if (integers := _integers(array)) is not None:
        return _stepped(integers) or _hashed(integers)
    if types.is_floating(kind):
        return _hashed(_one_nan(array))
    if types.is_struct(kind):
        return _joint_codes([array.is_valid(), *array.flatten()])
    if types.is_list(kind) or types.is_large_list(kind):
        spelled = wire.to_arrow(wire.pack(Ragged(_codes(array.flatten())[0], list_lengths(array))))
        return _joint_codes([array.is_valid(), spelled])
    return _hashed(array)


def hashes(keys: Sequence[pa.Array]) -> Array:
    """A cheap int64 for each row, equal for equal keys in any batch. One integer key is its own hash.

    A stream's stored state is laid out by it, so it must never change.
    """
    words = _words(keys[0])
    for key in keys[1:]:
        words = words * _MULTIPLIER + _words(key)
    return words


def buckets_of(keys: Sequence[pa.Array], rows: int, bits: int) -> Array:
    """Each row's bucket among 2^bits, as a uint8. It must never change either."""
    if not keys:
        return np.zeros(rows, np.uint8)
    return (coins.mix(hashes(keys)) >> np.uint64(64 - bits)).astype(np.uint8)


def _words(array: pa.Array) -> Array:
    kind, types = array.type, pa.types
    if array.null_count == len(array):
        return np.zeros(len(array), np.int64)
    if types.is_struct(kind):
        words = hashes([array.is_valid(), *array.flatten()])
    elif types.is_list(kind) or types.is_large_list(kind):
        words = Ragged(_words(array.flatten()), list_lengths(array)).sums()
    elif kind in TEXT:
        words = _text_words(wire.from_arrow(array))
    elif types.is_boolean(kind):
        words = array.fill_null(False).to_numpy(zero_copy_only=False)
    else:  # of a wide value, such as a decimal, the first 8 bytes
        fixed, width = _one_nan(array) if types.is_floating(kind) else array, kind.bit_width // 8
        words = np.ndarray(len(fixed), f"i{min(width, 8)}", fixed.buffers()[1], fixed.offset * width, width)
    words = words.astype(np.int64, copy=False)
    return words * valid_mask(array) if array.null_count else words


def _text_words(text: Ragged) -> Array:
    padded = np.append(text.values, np.zeros(_HASHED_BYTES + 8, np.uint8))
    window, words = np.ndarray(len(padded) - 7, "<i8", padded, strides=1), np.zeros(len(text), np.int64)
    for at in reversed(range(0, min(text.counts.max(), _HASHED_BYTES), 8)):
        words = words * _MULTIPLIER + (window[at:][text.starts] & _BYTE_MASKS.take(text.counts - at, mode="clip"))
    return words
