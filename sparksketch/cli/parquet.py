"""The columns that a command asks for, out of Parquet files."""

from __future__ import annotations

from argparse import Namespace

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

_NANOS_AS_LONG = "spark.sql.legacy.parquet.nanosAsLong"


def on_parquet(spark: SparkSession, inputs: FoundFiles, options: Namespace) -> Query:
    scan = ss.scan_parquet(spark, inputs.paths)
    where, available = options.paths[0], scan.columns
    limits.check_width(where, len(available))

    def own(name: str, *, or_sketches: bool = False) -> str:
        if not names.matches(name, available):
            if or_sketches and names.matches(name + SUFFIX, available):
                name += SUFFIX
            elif "." in name and names.matches(name.split(".")[0], available):
                return name  # a field of a struct, which Spark finds
        return available[names.position(name, available, where)]

    def exists(name: str) -> list[int]:
        return names.matches(name, available) or names.matches(name + SUFFIX, available)

    keys = list(dict.fromkeys(map(own, names.split(options.by, exists))))
    weight = None if options.weight is None else own(options.weight)
    asked = [own(name, or_sketches=options.command != "build") for name in names.split(options.column, exists)]
    columns = list(dict.fromkeys(asked))
    if not columns and options.command == "merge":
        columns = parquet_picking.sketches(scan, keys)
        if not columns:
            raise SketchError(f"{where} has no sketch column: make them with build")
    columns = columns or parquet_picking.to_describe(scan, inputs, [*keys, weight], where)
    used = [*keys, *columns, *([] if weight is None else [weight])]
    casts = {own(name): kind for name, kind in options.type}
    for field in [] if options.command == "describe" else scan.schema:  # describe shows such decimals as doubles
        if field.name in columns and field.name not in casts and getattr(field.dataType, "precision", 0) > MAX_DIGITS:
            raise SketchError(
                f"column {field.name!r} is {field.dataType.simpleString()}, and a sketch holds {MAX_DIGITS} digits: "
                f"to round it, pass --type {field.name}=double"
            )
    if not set(used) <= set(scan.schema.names):
        frame = _read_by_spark(spark, inputs, set(available) - set(scan.schema.names))
    elif casts:
        frame = spark_paths.read_parquet(spark, inputs, T.StructType([f for f in scan.schema if f.name in used]))
    else:
        return Query(scan, columns, keys, weight)
    flat = frame.select(
        *((quoted(name) if name in available else F.col(name)).alias(name) for name in dict.fromkeys(used))
    )
    return Query(flat.select(*(_cast(field, casts.get(field.name)) for field in flat.schema)), columns, keys, weight)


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
            time = F.timestamp_micros(F.call_function("div", nanos - F.pmod(nanos, F.lit(1000)), F.lit(1000)))
            frame = frame.withColumn(field.name, time if field.type.tz else time.cast("timestamp_ntz"))
    return frame


def _cast(field: T.StructField, kind: str | None) -> Column:
    if kind == "double" and not isinstance(field.dataType, T.NumericType):
        raise SketchError(f"column {field.name!r} is {field.dataType.simpleString()}, so it cannot be read as double")
    return quoted(field.name) if kind is None else quoted(field.name).cast(kind).alias(field.name)
