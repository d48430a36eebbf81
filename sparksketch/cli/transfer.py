"""Arrow data to and from a Spark whose executors may not see this machine's files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from inspect import signature
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from sparksketch.grouped.packed import pack_table, unpack_table
from sparksketch.spark import compat
from sparksketch.spark.columns import by_position, quoted
from sparksketch.spark.types import months_in, spark_type

_GROUPS_A_TASK = 8
_PRINTABLE = (T.NumericType, T.StringType, T.BooleanType, T.DateType, T.TimestampType, T.TimestampNTZType)


def send(spark: SparkSession, path: Path) -> DataFrame:
    """A local Parquet file as a DataFrame. Spark copies it to the executors, and tasks share its row groups."""
    with pq.ParquetFile(path) as file:
        groups, schema, name = file.num_row_groups, file.schema_arrow, path.name
    if compat.is_connect(spark):
        spark.addArtifacts(str(path), file=True)
    else:
        spark.sparkContext.addFile(str(path))

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        from pyspark import SparkFiles  # executors have it; a driver with only pyspark-client does not

        with pq.ParquetFile(SparkFiles.get(name)) as copy:
            for batch in batches:
                yield from copy.iter_batches(row_groups=batch.column(0).to_pylist())

    fields = T.StructType([T.StructField(field.name, spark_type(field.type)) for field in schema])
    return spark.range(0, groups, 1, groups // _GROUPS_A_TASK + 1).mapInArrow(read, fields)


def fetch_printable(frame: DataFrame) -> pa.Table:
    """A whole result, with text for intervals, times of day, bytes and nested values."""
    frame = frame.select(*(_printable_column(field).alias(field.name) for field in frame.schema))
    schema = _schema(frame)
    pieces = [_unpack(row, schema) for row in _packed(frame).collect()]
    return pa.concat_tables([schema.empty_table(), *pieces])


def stream(frame: DataFrame) -> Iterator[pa.Table]:
    """A result piece by piece, starting with an empty one. The shuffle lets all of it be computed in parallel."""
    for field in frame.schema:
        if isinstance(field.dataType, T.YearMonthIntervalType):
            frame = frame.withColumn(field.name, months_in(quoted(field.name)))  # as Parquet stores it
    schema = _schema(frame)
    yield schema.empty_table()
    # By the task's number: a rerun task may cut other batches, which must not change where its rows go.
    for row in _packed(frame).repartition(F.spark_partition_id()).toLocalIterator():
        yield _unpack(row, schema)


def _printable_column(field: T.StructField) -> Column:
    column = quoted(field.name)
    if isinstance(field.dataType, _PRINTABLE):
        return column
    if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(column)
    return F.hex(column) if field.dataType == T.BinaryType() else column.cast("string")


def _schema(frame: DataFrame) -> pa.Schema:
    takes_zone = "timezone" in signature(to_arrow_schema).parameters
    fields = to_arrow_schema(frame.schema, timezone="UTC") if takes_zone else to_arrow_schema(frame.schema)
    return pa.schema([(field.name, field.type) for field in fields])


def _packed(frame: DataFrame) -> DataFrame:
    """A row for each Arrow batch. Unlike `toArrow`, this streams, and works before Spark 4."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            packed = pack_table(pa.Table.from_batches([batch]))
            yield pa.record_batch([pa.array([packed])], ["batch"])

    return by_position(frame).mapInArrow(pack, "batch binary")


def _unpack(row: T.Row, schema: pa.Schema) -> pa.Table:
    return unpack_table(bytes(row[0])).rename_columns(schema.names).cast(schema)
