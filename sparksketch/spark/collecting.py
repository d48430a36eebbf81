"""Keys on the driver, as values that a dict can hold and that stay distinct."""

from __future__ import annotations

import datetime
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.plans.fields import time_digits
from sparksketch.spark.columns import positions
from sparksketch.spark.types import struct_fields

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


def collect_keyed(frame: DataFrame, keys: Sequence[T.StructField]) -> Iterator[tuple[tuple[Hashable, ...], bytes]]:
    """The rows of a frame of packed keys and one binary column, named by position."""
    *packed, data = positions(0, len(keys) + 1)
    sent = [_with_microseconds(key, field.dataType) for key, field in zip(packed, frame.schema, strict=False)]
    for *values, stored in frame.select(*sent, data).collect():
        yield tuple(_hashable(value, key.dataType) for value, key in zip(values, keys, strict=True)), stored


def _with_microseconds(key: Column, kind: T.DataType) -> Column:
    """PySpark gives timestamps in the driver's local time, which repeats when the clocks go back."""
    if isinstance(kind, T.TimestampType):
        return F.unix_micros(key)
    if "timestamp" not in kind.simpleString():
        return key
    if isinstance(kind, T.ArrayType):
        return F.transform(key, lambda element: _with_microseconds(element, kind.elementType))
    if isinstance(kind, T.StructType):
        fields = zip(struct_fields(key, kind), kind, strict=True)
        members = [_with_microseconds(member, field.dataType).alias(field.name) for member, field in fields]
        return F.when(key.isNotNull(), F.struct(*members))
    return key


def _hashable(value: Any, kind: T.DataType) -> Hashable:
    if value is None:
        return None
    if isinstance(value, float) and value != value:
        return math.nan  # one object, which a dict finds by identity
    if isinstance(kind, T.TimestampType):
        return _EPOCH + datetime.timedelta(microseconds=value)
    if isinstance(kind, T.ArrayType):
        return tuple(_hashable(element, kind.elementType) for element in value)
    if isinstance(kind, T.MapType):
        return frozenset((_hashable(k, kind.keyType), _hashable(v, kind.valueType)) for k, v in value)
    if isinstance(kind, T.StructType):
        return T.Row(*kind.names)(*(_hashable(v, field.dataType) for v, field in zip(value, kind, strict=True)))
    if isinstance(value, str) and time_digits(kind.simpleString()) and value.endswith("000"):
        return datetime.time.fromisoformat(value[:-3])  # one with nanoseconds stays text
    return bytes(value) if isinstance(value, bytearray) else value
