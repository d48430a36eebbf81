"""Spark's types: which are items, and how keys that Arrow or a sort cannot take are carried."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from sparksketch.errors import SketchError
from sparksketch.items.types import UNTYPED, ItemType, item_type
from sparksketch.spark import compat

# Field metadata that tells later verbs a sketch column's result type without a job to look.
ANSWER_TYPE = "sparksketch.answer_type"


def item_type_of(kind: T.DataType) -> ItemType:
    if compat.is_collated(kind) and isinstance(kind, T.StringType):
        raise SketchError(
            f"strings are sketched in UTF-8 byte order, not as {kind.simpleString()}: cast them to string"
        )
    return UNTYPED if isinstance(kind, T.NullType) else item_type(kind)


def spark_type(arrow: pa.DataType) -> T.DataType:
    return from_arrow_type(arrow, prefer_timestamp_ntz=True)


def schema_of(kinds: list[T.DataType]) -> T.StructType:
    """Columns named by position, as `batch_of` names them."""
    return T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])


def _as_text(kind: T.DataType) -> bool:
    return isinstance(kind, T.YearMonthIntervalType) or kind.simpleString() == "interval"


def _travels(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return _travels(kind.elementType)
    if isinstance(kind, T.StructType):
        return len(set(kind.names)) == len(kind) and all(_travels(field.dataType) for field in kind)
    return not (isinstance(kind, T.MapType) or _as_text(kind))


def _fields(struct: Column, kind: T.StructType) -> list[Column]:
    by_position = struct.cast(schema_of([field.dataType for field in kind]))
    return [by_position[f"c{i}"] for i in range(len(kind))]


def pack_key(key: Column, kind: T.DataType) -> Column:
    """The key in a type that sorts and crosses Arrow, with equal keys still equal."""
    if _travels(kind):
        return key
    if isinstance(kind, T.ArrayType):
        return F.transform(key, lambda element: pack_key(element, kind.elementType))
    if isinstance(kind, T.StructType):
        parts = zip(_fields(key, kind), kind, strict=True)
        return F.when(
            key.isNotNull(), F.struct(*(pack_key(c, f.dataType).alias(f"c{i}") for i, (c, f) in enumerate(parts)))
        )
    if isinstance(kind, T.MapType):
        return F.sort_array(pack_key(F.map_entries(key), _entries(kind)))
    return key.cast("string")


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
    return key.cast(kind)


def _entries(kind: T.MapType) -> T.ArrayType:
    return T.ArrayType(T.StructType([T.StructField("key", kind.keyType), T.StructField("value", kind.valueType)]))
