"""Parquet through Spark's own reader, for the columns and casts that a scan cannot give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss
from sparksketch.cli import spark_paths
from sparksketch.cli.queries import check_cast
from sparksketch.errors import SketchError
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.parquet.reader import opened
from sparksketch.spark import compat
from sparksketch.spark.columns import quoted
from sparksketch.spark.types import field_of

_NANOS_AS_LONG = "spark.sql.legacy.parquet.nanosAsLong"


def read_columns(scan: ss.ParquetScan, inputs: FoundFiles, used: Sequence[str], casts: Mapping[str, str]) -> DataFrame:
    """`used` are the scan's own names, or paths into its structs."""
    spark, readable = scan.sparkSession, set(scan.schema.names)
    if readable.issuperset(used):
        frame = spark_paths.read_parquet(spark, inputs, T.StructType([f for f in scan.schema if f.name in used]))
    else:
        frame = _with_refused_columns(spark, inputs, refused=set(scan.columns) - readable)
    flat = frame.select(*((quoted(name) if name in scan.columns else F.col(name)).alias(name) for name in used))
    return flat.select(*(_cast(field, casts.get(field.name)) for field in flat.schema))


def _with_refused_columns(spark: SparkSession, inputs: FoundFiles, refused: set[str]) -> DataFrame:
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
    if kind is None:
        return quoted(field.name)
    check_cast(field_of(field), kind)
    return quoted(field.name).cast(kind).alias(field.name)
