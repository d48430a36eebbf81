"""A verb's result: first by position as Python gives it, and then under its own names and types."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.plans.fields import Names, Output
from sparksketch.spark.types import restored, schema_of, spark_type, travels_as_is, unpack_key


def result_schema(key_types: Sequence[T.DataType], outputs: Sequence[Output]) -> T.StructType:
    schema = schema_of([*key_types, *(spark_type(output.type.arrow) for output in outputs)])
    for field, output in zip(schema.fields[len(key_types) :], outputs, strict=True):
        field.metadata = dict(output.notes)
    return schema


def named(frame: DataFrame, names: Names, keys: Sequence[T.StructField], outputs: Sequence[Output]) -> DataFrame:
    own_names = [*(key.name for key in keys), *(output.name for output in outputs)]
    names.check_distinct(own_names)
    changed = {}
    for i, key in enumerate(keys):
        if not travels_as_is(key.dataType):
            changed[f"c{i}"] = unpack_key(F.col(f"c{i}"), key.dataType)
    for i, output in enumerate(outputs, len(keys)):
        if output.type.casts:
            changed[f"c{i}"] = restored(F.col(f"c{i}"), output.type)
    return (frame.withColumns(changed) if changed else frame).toDF(*own_names)
