"""Spark's types: how results and keys that Arrow or a sort cannot take are carried."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from sparksketch.errors import SketchError
from sparksketch.grouped.results import MONTH_COUNTS
from sparksketch.items.types import MONTHS, TIME, ItemType
from sparksketch.plans.fields import ANSWER_TYPE, TEMPLATE, USUAL_TIME_DIGITS, Field, ResultType, time_digits
from sparksketch.spark import compat


def field_of(field: T.StructField) -> Field:
    return Field(
        field.name, field.dataType.simpleString(), field.metadata.get(ANSWER_TYPE), field.metadata.get(TEMPLATE)
    )


def spark_type(arrow: pa.DataType) -> T.DataType:
    return from_arrow_type(arrow, prefer_timestamp_ntz=True)


def months_in(interval: Column) -> Column:
    return interval.cast("interval month").cast("int")


def result_type(dtype: ItemType, declared: Sequence[str]) -> ResultType:
    """Python can hand Spark no year-month interval, and times of only one precision."""
    if dtype == MONTHS:
        own = declared[0] if len(set(declared)) == 1 else ""
        return ResultType(MONTH_COUNTS, ("interval month", own if own.startswith("interval") else str(MONTHS)))
    if dtype == TIME:
        if not compat.HAS_TIME:
            raise SketchError("the result is a time of day, and that type needs Spark 4.1")
        digits = max(USUAL_TIME_DIGITS if digits is None else digits for digits in map(time_digits, declared))
        return ResultType(pa.string() if digits > USUAL_TIME_DIGITS else TIME.arrow, (f"time({digits})",))
    return ResultType(dtype.arrow)


def restored(items: Column, result: ResultType, *, in_array: bool = False) -> Column:
    for name in result.casts:
        items = items.cast(f"array<{name}>" if in_array else name)
    return items


def schema_of(kinds: Sequence[T.DataType]) -> T.StructType:
    """Columns named by position, as `batch_of` names them."""
    return T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])


def travels_as_text(kind: T.DataType) -> bool:
    name = kind.simpleString()
    return name == "interval" or (time_digits(name) or 0) > USUAL_TIME_DIGITS


def travels_as_is(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return travels_as_is(kind.elementType)
    if isinstance(kind, T.StructType):
        return len(set(kind.names)) == len(kind) and all(travels_as_is(field.dataType) for field in kind)
    if isinstance(kind, T.MapType | T.YearMonthIntervalType) or travels_as_text(kind):
        return False
    return time_digits(kind.simpleString()) in (None, USUAL_TIME_DIGITS)


def struct_fields(struct: Column, kind: T.StructType) -> list[Column]:
    by_position = struct.cast(schema_of([field.dataType for field in kind]))
    return [by_position[f"c{i}"] for i in range(len(kind))]


def pack_key(key: Column, kind: T.DataType) -> Column:
    """The key in a type that sorts and crosses Arrow, with equal keys still equal."""
    if travels_as_is(kind):
        return key
    if isinstance(kind, T.ArrayType):
        return F.transform(key, lambda element: pack_key(element, kind.elementType))
    if isinstance(kind, T.StructType):
        parts = zip(struct_fields(key, kind), kind, strict=True)
        return F.when(
            key.isNotNull(), F.struct(*(pack_key(c, f.dataType).alias(f"c{i}") for i, (c, f) in enumerate(parts)))
        )
    if isinstance(kind, T.MapType):
        return F.sort_array(pack_key(F.map_entries(key), _entries(kind)))
    if isinstance(kind, T.YearMonthIntervalType):
        return months_in(key)
    if not travels_as_text(kind):
        return key.cast(f"time({USUAL_TIME_DIGITS})")
    text = key.cast("string")
    if time_digits(kind.simpleString()) is None:
        return text
    nine_digits = F.rpad(F.substring(text, 10, 9), 9, "0")  # as Arrow spells the keys of a scan
    return F.concat(F.substring(text, 1, 8), F.lit("."), nine_digits)


def unpack_key(key: Column, kind: T.DataType) -> Column:
    if travels_as_is(kind):
        return key
    if isinstance(kind, T.ArrayType):
        return F.transform(key, lambda element: unpack_key(element, kind.elementType))
    if isinstance(kind, T.StructType):
        fields = (unpack_key(key[f"c{i}"], field.dataType).alias(field.name) for i, field in enumerate(kind))
        return F.when(key.isNotNull(), F.struct(*fields))
    if isinstance(kind, T.MapType):
        return F.map_from_entries(unpack_key(key, _entries(kind)))
    if isinstance(kind, T.YearMonthIntervalType):
        key = key.cast("interval month")
    return key.cast(kind.simpleString())


def _entries(kind: T.MapType) -> T.ArrayType:
    return T.ArrayType(T.StructType([T.StructField("key", kind.keyType), T.StructField("value", kind.valueType)]))
