"""Items as an Arrow array of a result type that was fixed before any sketch was seen."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.items.types import MONTHS, TIME, ItemType, type_of_arrow
from sparksketch.items.values import place
from sparksketch.kernels.arrays import Array

# SQL names cannot carry a precision and a scale, and this type holds every decimal item.
ANY_DECIMAL = pa.decimal128(38, 18)
# No year-month interval crosses Arrow to Spark, so it goes as its months. Other integers are always 64 bits wide.
MONTH_COUNTS = pa.int32()
# Times of day as their nanoseconds, for an engine that can hold those. Other durations count microseconds.
TIME_COUNTS = pa.duration("ns")


def convert_exactly(dtype: ItemType, items: Array, result: pa.DataType) -> pa.Array:
    """The items in the type `result`, or an error that names the right form if that would alter one."""
    if dtype == MONTHS and result == MONTH_COUNTS:
        return pa.array(items, MONTH_COUNTS)
    array = dtype.to_arrow(items)
    if dtype == TIME and result == pa.string():
        return array.cast(result)
    if dtype == TIME and result == TIME_COUNTS:
        return array.view(result)
    if dtype == TIME and (items % 1000).any():
        raise SketchError(
            "the result is a time with nanoseconds, which only text can carry to Spark. Pass dtype='time(9)'; "
            "in SQL, use the function with the suffix _string, and cast its result"
        )
    if array.type == result or (result == ANY_DECIMAL and dtype.kind in ("decimal", "bigint")):
        return array.cast(result)
    wanted = None if result == ANY_DECIMAL else MONTHS if result == MONTH_COUNTS else type_of_arrow(result)
    if wanted is not None and wanted.is_number and dtype.is_number:
        placed = place(array, wanted)
        # A decimal of up to 15 digits comes back from its nearest double.
        blurred = dtype.kind == "decimal" and wanted.is_floating and _past_15_digits(np.abs(items))
        if not (placed.between.any() or blurred):
            return wanted.to_arrow(placed.items)
    suffix = "" if dtype.kind == "double" else f"_{dtype.kind}"
    raise SketchError(
        f"the result is {dtype}, and {wanted or 'decimal'} would alter it. Pass dtype='{dtype}'; in SQL, use the "
        f"function with {f'the suffix {suffix}' if suffix else 'no suffix'}, such as sketch_quantile{suffix}"
    )


def _past_15_digits(unscaled: Array) -> bool:
    return any(((unscaled >= 10 ** (14 + zeros)) & (unscaled % 10**zeros != 0)).any() for zeros in (1, 2, 3))


def convert_for_display(dtype: ItemType, items: Array, result: pa.DataType) -> pa.Array:
    """The items as doubles or as text, for a table that shows columns of several types together."""
    if result == pa.float64() and dtype.is_number:
        return pa.array(dtype.to_doubles(items))
    if result != pa.string():
        return convert_exactly(dtype, items, result)
    if dtype.kind == "interval":
        return pa.array(np.char.add((items / 1e6).astype(str), " s").astype(object), result)
    if dtype == MONTHS:
        return pa.array(np.char.add(items.astype(str), " months").astype(object), result)
    if dtype.kind == "timestamp":  # as a plain time, which needs no time zone database
        return pa.array(np.datetime_as_string(items.view("M8[us]"), timezone="UTC").astype(object), result)
    return dtype.to_arrow(items).cast(result)
