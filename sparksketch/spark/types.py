"""Spark's types: which are items, and how results and keys that Arrow or a sort cannot take are carried."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from sparksketch.errors import SketchError
from sparksketch.grouped.results import MONTH_COUNTS
from sparksketch.items.types import MONTHS, TIME, UNTYPED, ItemType, item_type
from sparksketch.spark import compat

# Field metadata that tells later verbs a sketch column's result type without a job to look.
ANSWER_TYPE = "sparksketch.answer_type"
_USUAL_TIME_DIGITS = 6  # the one precision of TIME that Python can hand to Spark


def item_type_of(kind: T.DataType) -> ItemType:
    if compat.is_collated(kind) and isinstance(kind, T.StringType):
        raise SketchError(compat.COLLATED_ITEMS % kind.simpleString())
    return UNTYPED if isinstance(kind, T.NullType) else item_type(kind)


def spark_type(arrow: pa.DataType) -> T.DataType:
    return from_arrow_type(arrow, prefer_timestamp_ntz=True)


def time_digits(name: str) -> int | None:
    """The precision in the name of a TIME type; None for any other name."""
    found = re.fullmatch(r"time ?\( ?(\d) ?\)", name.strip().lower())
    return int(found[1]) if found else None


def months_in(interval: Column) -> Column:
    return interval.cast("interval month").cast("int")


def roomy_name(dtype: ItemType, declared: str) -> str:
    """The name of a type that holds the values of `declared`, and those that they are likely to be merged with."""
    digits = time_digits(declared) or 0
    return f"time({digits})" if dtype == TIME and digits > _USUAL_TIME_DIGITS else str(dtype)


@dataclass(frozen=True)
class ResultType:
    """How items leave Python, and the casts that then give them their own type."""

    arrow: pa.DataType
    casts: tuple[str, ...] = ()

    @classmethod
    def of(cls, dtype: ItemType, declared: Sequence[str] = ()) -> ResultType:
        """`declared` has Spark's names for the types that the items had, which may be narrower than `dtype`."""
        if dtype == MONTHS:
            own = declared[0] if len(set(declared)) == 1 else ""
            return cls(MONTH_COUNTS, ("interval month", own if own.startswith("interval") else str(MONTHS)))
        if dtype == TIME:
            if not compat.HAS_TIME:
                raise SketchError("the result is a time of day, and that type needs Spark 4.1")
            precisions = [time_digits(name) for name in declared or [""]]
            digits = max(_USUAL_TIME_DIGITS if precision is None else precision for precision in precisions)
            return cls(pa.string() if digits > _USUAL_TIME_DIGITS else TIME.arrow, (f"time({digits})",))
        return cls(dtype.arrow)

    @classmethod
    def asked_for(cls, dtype: object) -> ResultType:
        """For a `dtype=` argument."""
        name = dtype.simpleString() if isinstance(dtype, T.DataType) else str(dtype)
        return cls.of(item_type(dtype), [roomy_name(item_type(dtype), name)])

    @property
    def carried(self) -> T.DataType:
        return spark_type(self.arrow)

    def restore(self, items: Column, *, in_array: bool = False) -> Column:
        for name in self.casts:
            items = items.cast(f"array<{name}>" if in_array else name)
        return items


def schema_of(kinds: list[T.DataType]) -> T.StructType:
    """Columns named by position, as `batch_of` names them."""
    return T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])


def travels_as_text(kind: T.DataType) -> bool:
    name = kind.simpleString()
    return name == "interval" or (time_digits(name) or 0) > _USUAL_TIME_DIGITS


def _travels(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return _travels(kind.elementType)
    if isinstance(kind, T.StructType):
        return len(set(kind.names)) == len(kind) and all(_travels(field.dataType) for field in kind)
    if isinstance(kind, T.MapType | T.YearMonthIntervalType) or travels_as_text(kind):
        return False
    return time_digits(kind.simpleString()) in (None, _USUAL_TIME_DIGITS)


def struct_fields(struct: Column, kind: T.StructType) -> list[Column]:
    by_position = struct.cast(schema_of([field.dataType for field in kind]))
    return [by_position[f"c{i}"] for i in range(len(kind))]


def pack_key(key: Column, kind: T.DataType) -> Column:
    """The key in a type that sorts and crosses Arrow, with equal keys still equal."""
    if _travels(kind):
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
        return key.cast(f"time({_USUAL_TIME_DIGITS})")
    text = key.cast("string")
    if time_digits(kind.simpleString()) is None:
        return text
    nine_digits = F.rpad(F.substring(text, 10, 9), 9, "0")  # as Arrow spells the keys of a scan
    return F.concat(F.substring(text, 1, 8), F.lit("."), nine_digits)


def unpack_key(key: Column, kind: T.DataType) -> Column:
    if _travels(kind):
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
