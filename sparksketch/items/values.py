"""From a caller's values to stored items. NULL, NaN and conversion between types are decided here."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.items.types import (
    DOUBLE,
    FLOAT,
    MAX_DIGITS,
    MONTHS,
    UNTYPED,
    Item,
    ItemType,
    counts_months,
    type_of_arrow,
    unit_digits,
)
from sparksketch.kernels.arrays import Array, any_of

# What callers give: one value, or a list or a NumPy, pandas or Arrow array of them.
Values: TypeAlias = "Item | Iterable[Item | None] | None"
_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("nanoseconds", "<i8")])
_SHORT = 1 << 14
_PLAIN_KINDS: dict[str, set[type] | None] = {"double": {float}, "bigint": {int}, "float": None}


def is_scalar(values: object) -> bool:
    if type(values) is float:
        return True
    if isinstance(values, np.ndarray):
        return values.ndim == 0
    return isinstance(values, str | bytes | pa.Scalar | pa.MonthDayNano) or not isinstance(values, Iterable)


def as_arrow(values: object, what: str = "values", *, nan_is_null: bool = True) -> pa.Array:
    """A scalar or any one-dimensional collection, as a plain Arrow array."""
    array: pa.Array | pa.ChunkedArray = pa.repeat(values, 1) if isinstance(values, pa.Scalar) else values
    if not isinstance(array, pa.Array | pa.ChunkedArray):
        array = _from_python(values, what, nan_is_null)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_interval(array.type):
        return _from_intervals(array)
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _from_python(values: Any, what: str, nan_is_null: bool) -> pa.Array:
    if isinstance(values, Mapping) or getattr(values, "ndim", 1) > 1:
        raise SketchError(f"{what} must be a scalar or one-dimensional, not this {type(values).__name__}")
    if isinstance(values, np.ndarray | np.generic):
        values = np.atleast_1d(values)
    elif is_scalar(values):
        values = [values]
    elif not hasattr(values, "dtype"):
        values = list(values)
        if values and isinstance(values[0], np.datetime64 | np.timedelta64):
            values = _numpy_times(values)
    if isinstance(values, np.ndarray):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        kind = values.dtype.kind
        if counts_months(values.dtype):
            return as_months(pa.array(values.astype("m8[M]").view(np.int64), mask=np.isnat(values)))
        if kind in "Mm" and values.dtype.str[1:] != "M8[D]" and np.datetime_data(values.dtype)[0] != "ns":
            values = values.astype(f"{kind}8[us]")
        elif values.dtype == "M8[D]" and (np.abs(values[~np.isnat(values)].view(np.int64)) >= 2**31).any():
            raise SketchError(f"{what} must be dates within 5 million years of today")
        elif kind in "UT":
            values = values.astype(object)
    # NaN among objects stands for a missing value; among floats it is left for `clean`, which is faster.
    objects = getattr(getattr(values, "dtype", None), "kind", "O") != "f"
    try:
        array = pa.array(values, from_pandas=nan_is_null and objects)
    except (pa.ArrowException, OverflowError, TypeError, ValueError) as error:
        raise SketchError(f"{what} must be of one type, within its range: {error}") from None
    if pa.types.is_decimal(array.type) and not hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):
        # Decimal objects declare no precision, so leave room for later values.
        return _narrow(array)
    is_time = pa.types.is_temporal(array.type) and not pa.types.is_interval(array.type)
    if is_time and str(getattr(values, "dtype", "object")) == "object":
        return _checked_times(values, array, what)
    return array


def _numpy_times(times: list[object]) -> Array:
    """A list that opens with a NumPy time, as an array. Months stay months beside None, which Arrow would refuse."""
    array = np.array(times)
    if array.dtype == object and all(time is None or counts_months(np.asarray(time).dtype) for time in times):
        return np.array(times, "m8[M]")
    return array


def as_months(counts: pa.Array) -> pa.Array:
    """Whole numbers of months as year-month intervals."""
    months = counts.cast(pa.int64()).fill_null(0).to_numpy()
    if ((months < MONTHS.limits[0]) | (months > MONTHS.limits[1])).any():
        raise SketchError("a year-month interval must be under 2**31 months")
    return MONTHS.to_arrow(months, ~valid_mask(counts) if counts.null_count else None)


def _checked_times(objects: Any, array: pa.Array, what: str) -> pa.Array:
    """Arrow takes the first object's type for all, and would drop a zone, a time of day or nanoseconds in silence."""
    known = np.array(list(objects), object)[valid_mask(array)]
    kinds = (datetime.datetime, datetime.date, datetime.timedelta)
    forms = {(*(isinstance(value, k) for k in kinds), getattr(value, "tzinfo", None) is None) for value in known}
    if len(forms) > 1:
        raise SketchError(f"{what} must be all dates, all intervals, all times with a zone, or all times without one")
    if pa.types.is_time(array.type) and any(getattr(value, "tzinfo", None) for value in known):
        raise SketchError(f"{what} must be times of day without a zone")
    if any(getattr(value, "nanosecond", 0) or getattr(value, "nanoseconds", 0) for value in known):
        finer = pa.duration("ns") if pa.types.is_duration(array.type) else pa.timestamp("ns", array.type.tz)
        return pa.array(objects, finer, from_pandas=True)
    return array


def _narrow(decimals: pa.Array) -> pa.Array:
    """The decimals with 18 digits if they fit, otherwise as they are."""
    try:
        return decimals.cast(pa.decimal128(MAX_DIGITS, min(max(decimals.type.scale, 0), MAX_DIGITS)))
    except pa.ArrowInvalid:
        return decimals


def unpack(array: pa.Array) -> tuple[ItemType, Array, int]:
    """The array's item type, its values in storage (NULL as a blank), and the digits after their point."""
    if _is_wide(array):  # by way of text, which rounds correctly
        array = array.cast(pa.string()).cast(pa.float64())
    source = type_of_arrow(array.type)
    if source == UNTYPED:
        return source, np.zeros(len(array)), 0
    if source.kind == "string":
        text = array.cast(pa.large_string()).fill_null("")
        return source, text.to_numpy(zero_copy_only=False), 0
    if source.kind == "decimal":
        return source, _unscaled(array.cast(source.arrow)), source.scale
    if pa.types.is_float16(array.type):
        return source, array.to_numpy(zero_copy_only=False).astype(np.float32), 0
    if source == MONTHS:
        array = array.flatten()[0]
    digits = unit_digits(array.type)
    try:
        if source.kind == "date":
            array = array.cast(pa.date32()).view(pa.int32())
        elif pa.types.is_time32(array.type):
            array = array.view(pa.int32())
        array = array.cast(pa.from_numpy_dtype(source.storage))
    except pa.ArrowInvalid as error:
        raise SketchError(f"a value does not fit in {source}: {error}") from None
    return source, (array.fill_null(0) if array.null_count else array).to_numpy(), digits


def interval_fields(intervals: pa.Array) -> Array:
    """The months, days and nanoseconds of each of Arrow's intervals."""
    stored = np.frombuffer(intervals.buffers()[1] or b"", _INTERVAL, intervals.offset + len(intervals))
    return stored[intervals.offset :]


def _from_intervals(intervals: pa.Array) -> pa.Array:
    fields, valid = interval_fields(intervals), valid_mask(intervals)
    if (fields["days"] | fields["nanoseconds"])[valid].any():
        raise SketchError("an interval of months cannot have days or seconds too: the two have no common order")
    return as_months(pa.array(fields["months"].copy(), mask=~valid))


def valid_mask(array: pa.Array) -> Array:
    if not array.null_count:
        return np.ones(len(array), bool)
    return array.is_valid().to_numpy(zero_copy_only=False)


def as_doubles(array: pa.Array, what: str) -> Array:
    """Numbers as doubles, with NaN for NULL."""
    types = pa.types
    if not any(test(array.type) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_null)):
        raise SketchError(f"{what} must be numbers, not {array.type}")
    source, raw, _ = unpack(array)
    doubles = source.to_doubles(raw)
    return np.where(valid_mask(array), doubles, np.nan) if array.null_count else doubles


@dataclass(frozen=True)
class Placed:
    """Values placed on the scale of an item type, so that they compare exactly with its items."""

    items: Array  # the largest item that is not above the value
    present: Array  # neither NULL nor NaN
    between: Array  # no item equals the value
    under: Array  # the value is below every item of the type
    doubles: Array | None = None  # a number's nearest double, where `items` is not that already

    def take(self, index: Array) -> Placed:
        doubles = None if self.doubles is None else self.doubles[index]
        return Placed(self.items[index], self.present[index], self.between[index], self.under[index], doubles)


def check_comparable(source: ItemType, target: ItemType) -> None:
    if UNTYPED not in (source, target) and source != target and not (source.is_number and target.is_number):
        raise SketchError(f"a sketch of {target} cannot take {source} values; cast them to {target}")


def place(array: pa.Array, target: ItemType, *, rounded: bool = False) -> Placed:
    """Place values among items of `target`. With `rounded`, place their nearest doubles among doubles."""
    if _is_wide(array) and target.kind in ("bigint", "decimal") and not rounded:
        return _place_wide(array, target)
    source, raw, digits = unpack(array)
    check_comparable(source, target)
    present = valid_mask(array)
    no = np.zeros(len(array), bool)
    if source == UNTYPED:
        return Placed(np.full(len(array), target.blank, np.float64 if rounded else target.storage), present, no, no)
    if source.is_floating:
        present &= ~np.isnan(raw)
    if rounded:
        return Placed(source.to_doubles(raw), present, no, no)
    wanted = target.digits
    if source == target and digits == wanted:
        return Placed(raw, present, no, no)
    doubles = source.to_doubles(raw) if source.is_number else None
    with np.errstate(all="ignore"):
        if target.is_floating:
            items, between = _floor_to_floating(source, raw, target)
            return Placed(items, present, between & present, no, doubles)
        if source.is_floating:
            items, between, under = _floor_doubles(source.to_doubles(raw), wanted)
        else:
            items, between, under = _floor_integers(raw, wanted - digits)
    low, high = target.limits
    between = (between | under | (items < low) | (items > high)) & present
    return Placed(np.clip(items, low, high), present, between, under | (items < low), doubles)


def _is_wide(array: pa.Array) -> bool:
    return bool(pa.types.is_decimal(array.type) and array.type.precision > MAX_DIGITS)


def _place_wide(array: pa.Array, target: ItemType) -> Placed:
    """Decimals past 18 digits fit in no NumPy type, so Arrow rounds them."""
    common = pa.decimal256(75, max(array.type.scale, target.scale))
    try:
        wide = array.cast(common).fill_null(pa.scalar(0, common))
    except pa.ArrowInvalid:
        raise SketchError(f"a {array.type} has too many digits to compare with {target}") from None
    low, high = (pa.scalar(Decimal(limit).scaleb(-target.scale), common) for limit in target.limits)
    under = pc.less(wide, low)
    inside = pc.if_else(under, low, pc.if_else(pc.greater(wide, high), high, wide))
    floor = pc.round(inside, target.scale, "down")
    between, under = (mask.to_numpy(zero_copy_only=False) for mask in (pc.not_equal(floor, wide), under))
    items = _unscaled(floor.cast(pa.decimal256(38, target.scale)).cast(pa.decimal128(38, target.scale)))
    return Placed(items, valid_mask(array), between, under, as_doubles(array, "values"))


def _unscaled(decimals: pa.Array) -> Array:
    """The low words of 128-bit decimals, and 0 for NULL."""
    words = np.frombuffer(decimals.buffers()[1] or b"", np.int64, 2 * (decimals.offset + len(decimals)))
    return words[2 * decimals.offset :: 2] * valid_mask(decimals)


def _floor_to_floating(source: ItemType, raw: Array, target: ItemType) -> tuple[Array, Array]:
    # A decimal such as 0.1 stands for its nearest double, as it does in Spark.
    doubles = source.to_doubles(raw)
    items = doubles.astype(target.storage)
    above, between = items > doubles, items != doubles
    if source.kind == "bigint":
        back = items.astype(np.int64)
        above = (items >= 2.0**63) | (back > raw)
        between = above | (back != raw)
    return np.where(above, np.nextafter(items, target.storage.type(-np.inf)), items), between


def _floor_doubles(doubles: Array, digits: int) -> tuple[Array, Array, Array]:
    scaled = doubles * 10.0**digits
    nearest = np.rint(scaled)
    equal = nearest / 10.0**digits == doubles
    floor = nearest - (nearest / 10.0**digits > doubles)
    over, under = floor >= 2.0**63, floor < -(2.0**63)
    return np.where(over, np.iinfo(np.int64).max, floor.astype(np.int64)), ~equal | over, under


def _floor_integers(raw: Array, more_digits: int) -> tuple[Array, Array, Array]:
    factor = 10 ** abs(more_digits)
    if more_digits <= 0:
        return raw // factor, raw % factor != 0, np.zeros(len(raw), bool)
    most = np.iinfo(np.int64).max
    over = raw > most // factor
    return np.where(over, most, raw * factor), over, raw < -(most // factor)


def clean_quickly(values: object, target: ItemType) -> Array | None:
    """As `clean`, without Arrow, for a short array or a list that has the stored type and no NaN. Otherwise None."""
    if target.kind not in _PLAIN_KINDS:
        return None
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype == target.storage and len(values) <= _SHORT:
        items = values
    elif type(values) is list and set(map(type, values)) == _PLAIN_KINDS[target.kind]:
        try:
            items = np.array(values, target.storage)
        except OverflowError:
            return None
    else:
        return None
    return None if any_of(np.isnan(items)) else items


def clean(array: pa.Array, target: ItemType) -> tuple[Array, Array | None]:
    """Values as stored items, and the mask of those that count (None for all).

    A value that the type cannot hold is an error. Only `float` rounds, as few literals are floats exactly.
    """
    if array.type == target.arrow and target.is_floating and not array.null_count:
        items = array.to_numpy()
        # `min` finds a NaN without allocating a mask.
        return items, (~np.isnan(items) if np.isnan(items.min(initial=0)) else None)
    placed = place(array, DOUBLE if target == FLOAT else target)
    items, lost = placed.items, placed.between
    if target == FLOAT:
        with np.errstate(over="ignore"):
            items = items.astype(np.float32)
        lost = np.isinf(items) & ~np.isinf(placed.items)
    if lost.any():
        index = int(lost.argmax())
        advice = "give a dtype= that holds every value, such as 'double'" if target.is_number else "round it first"
        raise SketchError(f"a sketch of {target} cannot hold the {array.type} value {array[index]} exactly; {advice}")
    return items, (None if placed.present.all() else placed.present)
