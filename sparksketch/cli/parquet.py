"""The columns that a command asks for, out of Parquet files."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss
from sparksketch.cli import parquet_picking, spark_paths
from sparksketch.cli.queries import Query
from sparksketch.errors import SketchError
from sparksketch.items.types import MAX_DIGITS
from sparksketch.plans.fields import SUFFIX
from sparksketch.readers import names
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.parquet.reader import opened
from sparksketch.readers.text import limits
from sparksketch.spark import compat
from sparksketch.spark.columns import quoted
from sparksketch.spark.types import field_of

_NANOS_AS_LONG = "spark.sql.legacy.parquet.nanosAsLong"


def on_parquet(spark: SparkSession, inputs: FoundFiles, options: Namespace) -> Query:
    """From a scan where that can read the columns as they are wanted, and otherwise from Spark's own reader."""
    scan = ss.scan_parquet(spark, inputs.paths)
    where = options.paths[0]
    limits.check_width(where, len(scan.columns))
    spellings = _Spellings(scan.columns, where)

    keys = spellings.of_arguments(options.by)
    weight = None if options.weight is None else spellings.own(options.weight)
    columns = spellings.of_arguments(options.column, or_sketches=options.command != "build")
    if not columns and options.command == "merge":
        columns = parquet_picking.sketch_columns(scan, keys)
        if not columns:
            raise SketchError(f"{where} has no sketch column: make them with build")
    columns = columns or parquet_picking.to_describe(scan, inputs, [*keys, weight], where)
    casts = {spellings.own(name): kind for name, kind in options.type}
    if options.command != "describe":  # which shows such decimals as doubles
        _refuse_wide_decimals(scan.schema, set(columns) - set(casts))

    weights = [] if weight is None else [weight]
    used = list(dict.fromkeys([*keys, *columns, *weights]))
    readable = set(scan.schema.names)
    if not readable.issuperset(used):
        frame = _read_by_spark(spark, inputs, refused=set(scan.columns) - readable)
    elif casts:
        schema = T.StructType([field for field in scan.schema if field.name in used])
        frame = spark_paths.read_parquet(spark, inputs, schema)
    else:
        return Query(scan, columns, keys, weight)
    flat = frame.select(*map(spellings.column, used))
    retyped = flat.select(*(_cast(field, casts.get(field.name)) for field in flat.schema))
    return Query(retyped, columns, keys, weight)


@dataclass(frozen=True)
class _Spellings:
    """From names as they were typed to the files' own."""

    available: list[str]
    where: str

    def of_arguments(self, arguments: Sequence[str], *, or_sketches: bool = False) -> list[str]:
        typed = names.split(arguments, lambda name: self._has(name) or self._has(name + SUFFIX))
        return list(dict.fromkeys(self.own(name, or_sketches=or_sketches) for name in typed))

    def own(self, name: str, *, or_sketches: bool = False) -> str:
        if not self._has(name):
            if or_sketches and self._has(name + SUFFIX):
                name += SUFFIX
            elif "." in name and self._has(name.split(".")[0]):
                return name  # a field of a struct, which Spark finds
        return self.available[names.position(name, self.available, self.where)]

    def column(self, own: str) -> Column:
        found = quoted(own) if own in self.available else F.col(own)
        return found.alias(own)

    def _has(self, name: str) -> bool:
        return bool(names.matches(name, self.available))


def _refuse_wide_decimals(schema: T.StructType, columns: set[str]) -> None:
    for field in map(field_of, schema):
        if field.name in columns and field.is_wide_decimal:
            raise SketchError(
                f"column {field.name!r} is {field.type_name}, and a sketch holds {MAX_DIGITS} digits: "
                f"to round it, pass --type {field.name}=double"
            )


def _read_by_spark(spark: SparkSession, inputs: FoundFiles, refused: set[str]) -> DataFrame:
    """pandas writes times in nanoseconds, which Spark reads only as integers. They are cut to microseconds."""
    with opened(inputs.system, inputs.files[0].path) as first:
        times = [field for field in first.schema_arrow if field.name in refused and pa.types.is_timestamp(field.type)]
    if times and not compat.try_to_set(spark, _NANOS_AS_LONG, "true"):
        raise SketchError(
            f"column {times[0].name!r} holds times in nanoseconds, and this server does not allow {_NANOS_AS_LONG}, "
            "which Spark needs to read the file: write the times in microseconds"
        )
    frame = spark_paths.read_parquet(spark, inputs, None)
    for field in times:
        if frame.schema[field.name].dataType == T.LongType():
            nanos = quoted(field.name)
            rounded_down = nanos - F.pmod(nanos, F.lit(1000))
            time = F.timestamp_micros(F.call_function("div", rounded_down, F.lit(1000)))
            frame = frame.withColumn(field.name, time if field.type.tz else time.cast("timestamp_ntz"))
    return frame


def _cast(field: T.StructField, kind: str | None) -> Column:
    if kind == "double" and not isinstance(field.dataType, T.NumericType):
        raise SketchError(f"column {field.name!r} is {field.dataType.simpleString()}, so it cannot be read as double")
    return quoted(field.name) if kind is None else quoted(field.name).cast(kind).alias(field.name)
