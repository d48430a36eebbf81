"""Arrow data to and from a Spark whose executors may not see this machine's files."""

from __future__ import annotations

from collections.abc import Iterator
from inspect import signature
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from sparksketch.spark import compat
from sparksketch.spark.columns import by_position
from sparksketch.spark.types import spark_type

_GROUPS_A_TASK = 8


def send(spark: SparkSession, path: Path) -> DataFrame:
    """A local Parquet file as a DataFrame. Spark copies it to the executors, and tasks share its row groups."""
    with pq.ParquetFile(path) as file:
        groups, schema, name = file.num_row_groups, file.schema_arrow, path.name
    if compat.is_connect(spark):
        spark.addArtifacts(str(path), file=True)
    else:
        spark.sparkContext.addFile(str(path))

    def read(batches: Any) -> Iterator[pa.RecordBatch]:
        from pyspark import SparkFiles  # executors have it; a driver with only pyspark-client does not

        with pq.ParquetFile(SparkFiles.get(name)) as copy:
            for batch in batches:
                yield from copy.iter_batches(row_groups=batch.column(0).to_pylist())

    fields = T.StructType([T.StructField(field.name, spark_type(field.type)) for field in schema])
    return spark.range(0, groups, 1, groups // _GROUPS_A_TASK + 1).mapInArrow(read, fields)


def fetch(frame: DataFrame) -> pa.Table:
    """A whole result."""
    schema = _schema(frame)
    return pa.concat_tables([schema.empty_table(), *(_unpack(row, schema) for row in _packed(frame).collect())])


def stream(frame: DataFrame) -> Iterator[pa.Table]:
    """A result piece by piece, starting with an empty one. The shuffle lets all of it be computed in parallel."""
    schema = _schema(frame)
    yield schema.empty_table()
    # By the task's number: a rerun task may cut other batches, which must not change where its rows go.
    for row in _packed(frame).repartition(F.spark_partition_id()).toLocalIterator():
        yield _unpack(row, schema)


def _schema(frame: DataFrame) -> pa.Schema:
    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    return pa.schema([(field.name, field.type) for field in to_arrow_schema(frame.schema, **zone)])


def _packed(frame: DataFrame) -> DataFrame:
    """A row for each Arrow batch. Unlike `toArrow`, this streams, and works before Spark 4."""

    def pack(batches: Any) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.record_batch([pa.array([sink.getvalue().to_pybytes()])], ["batch"])

    return by_position(frame).mapInArrow(pack, "batch binary")


def _unpack(row: T.Row, schema: pa.Schema) -> pa.Table:
    return pa.ipc.open_stream(bytes(row[0])).read_all().rename_columns(schema.names).cast(schema)
