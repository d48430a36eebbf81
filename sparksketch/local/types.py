"""Arrow's many types as the few that the stages take, under Spark's names; and the way back for results."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.grouped.results import MONTH_COUNTS, TIME_COUNTS
from sparksketch.items.types import MONTHS, TIME, ItemType
from sparksketch.items.values import as_arrow, interval_fields, valid_mask
from sparksketch.plans.fields import USUAL_TIME_DIGITS, ResultType, time_digits

# Field metadata of a result: Spark's name for a type that Arrow's does not tell, such as that of a number of months.
SPARK_TYPE = "sparksketch.type"
DAY_TIME = "interval day to second"
_DAY_MICROSECONDS = 86_400 * 10**6
_NAMES = {
    **{"null": "void", "bool": "boolean", "halffloat": "float", "float": "float", "double": "double"},
    **{"int8": "tinyint", "int16": "smallint", "int32": "int", "int64": "bigint"},
    **{"uint8": "smallint", "uint16": "int", "uint32": "bigint", "uint64": "bigint"},
    **{"string": "string", "binary": "binary", "date32[day]": "date"},
}
_PLAIN = {
    **dict.fromkeys(["large_string", "string_view"], pa.string()),
    **dict.fromkeys(["large_binary", "binary_view"], pa.binary()),
    **{"halffloat": pa.float32(), "date64[ms]": pa.date32(), "month_day_nano_interval": pa.duration("us")},
}


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Without dictionaries, views, extensions and the like. Times keep their unit and zone."""
    types = pa.types
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    if types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if types.is_struct(kind):
        return pa.struct([(field.name, plain_type(field.type)) for field in kind])
    if types.is_nested(kind) and hasattr(kind, "value_type") and not types.is_map(kind):
        return pa.list_(plain_type(kind.value_type))
    if types.is_decimal(kind) and kind.precision <= 38:
        return pa.decimal128(kind.precision, kind.scale)
    return pa.binary() if types.is_fixed_size_binary(kind) else _PLAIN.get(str(kind), kind)


def spark_name(kind: pa.DataType) -> str:
    """Of a plain type."""
    types = pa.types
    if types.is_decimal(kind):
        return f"decimal({kind.precision},{kind.scale})"
    if types.is_timestamp(kind):
        return "timestamp" if kind.tz else "timestamp_ntz"
    if types.is_time(kind):
        return f"time({9 if kind.unit == 'ns' else USUAL_TIME_DIGITS})"
    if types.is_duration(kind):
        return DAY_TIME
    if types.is_list(kind):
        return f"array<{spark_name(kind.value_type)}>"
    return _NAMES.get(str(kind), str(kind))


def to_plain(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """The array in its plain type `kind`."""
    if array.type == kind:
        return array
    if isinstance(array, pa.ExtensionArray):
        return to_plain(array.storage, kind)
    if pa.types.is_dictionary(array.type):
        return to_plain(array.dictionary, kind).take(array.indices)
    if pa.types.is_interval(array.type):
        return as_arrow(array).flatten()[0] if kind == MONTH_COUNTS else _days_and_time(array)
    if pa.types.is_float16(array.type):
        return pa.array(array.to_numpy(zero_copy_only=False).astype(np.float32), mask=~valid_mask(array))
    return array.cast(kind)


def has_months(intervals: pa.ChunkedArray) -> bool:
    return any(interval_fields(chunk)["months"][valid_mask(chunk)].any() for chunk in intervals.chunks)


def _days_and_time(intervals: pa.Array) -> pa.Array:
    fields, valid = interval_fields(intervals), valid_mask(intervals)
    if fields["months"][valid].any():
        raise SketchError("an interval has months, which have no fixed length: give it as a number")
    microseconds = fields["days"].astype(np.int64) * _DAY_MICROSECONDS + fields["nanoseconds"] // 1000
    return pa.array(microseconds, mask=~valid).view(pa.duration("us"))


def is_finer_than_spark(kind: pa.DataType) -> bool:
    return (pa.types.is_timestamp(kind) or pa.types.is_duration(kind)) and kind.unit == "ns"


def to_microseconds(times: pa.Array) -> pa.Array:
    """Nanoseconds, rounded down."""
    microseconds = times.view(pa.int64()).fill_null(0).to_numpy() // 1000
    kind = pa.duration("us") if pa.types.is_duration(times.type) else pa.timestamp("us", times.type.tz)
    return pa.array(microseconds, mask=~valid_mask(times) if times.null_count else None).view(kind)


def result_type(dtype: ItemType, declared: Sequence[str]) -> ResultType:
    """Year-month intervals stay numbers of months. `casts` holds Spark's name for the type."""
    if dtype == MONTHS:
        own = declared[0] if len(set(declared)) == 1 else ""
        return ResultType(MONTH_COUNTS, (own if own.startswith("interval") else str(MONTHS),))
    if dtype == TIME:
        digits = max(USUAL_TIME_DIGITS, *(time_digits(name) or 0 for name in declared))
        return ResultType(TIME_COUNTS, (f"time({digits})",))
    return ResultType(dtype.arrow)


def restored(column: pa.ChunkedArray, result: ResultType) -> pa.ChunkedArray:
    if result.arrow != TIME_COUNTS:
        return column
    times = column.cast(pa.int64()).cast(TIME.arrow)
    has_nanoseconds = pc.any(pc.not_equal(pc.nanosecond(times), 0)).as_py()
    return times if has_nanoseconds or result.casts != (f"time({USUAL_TIME_DIGITS})",) else times.cast(pa.time64("us"))


def common_type(name: str, a: pa.DataType, b: pa.DataType) -> pa.DataType:
    """In which a key of two tables compares."""
    if a == b:
        return a
    if pa.types.is_timestamp(a) and pa.types.is_timestamp(b) and a.tz and b.tz:
        b = pa.timestamp(b.unit, a.tz)
    exact = [kind for kind in (a, b) if pa.types.is_integer(kind) or pa.types.is_decimal(kind)]
    if len(exact) == 2 and any(map(pa.types.is_decimal, exact)):
        return pa.decimal128(38, max(getattr(kind, "scale", 0) for kind in exact))
    try:
        schemas = [pa.schema([("key", kind)]) for kind in (a, b)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        raise SketchError(f"key {name!r} is {spark_name(a)} on one side and {spark_name(b)} on the other") from None


def cast_key(key: pa.Array, kind: pa.DataType) -> pa.Array:
    """To a `common_type`. As on Spark, integers may round beside doubles."""
    try:
        return key.cast(kind, safe=not pa.types.is_floating(kind))
    except pa.ArrowInvalid as error:
        raise SketchError(
            f"a {key.type} key does not fit in {kind}, in which the two tables' keys compare: {error}"
        ) from None
