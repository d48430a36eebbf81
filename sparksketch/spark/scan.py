"""A scan on Spark: the session's settings, Spark's types for its columns, and its tasks as a DataFrame."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.plans.scan import ParquetScan
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.reader import ScanReader
from sparksketch.readers.parquet.settings import Session
from sparksketch.spark import compat
from sparksketch.spark.types import spark_type

Batches: TypeAlias = Iterator[pa.RecordBatch]


@dataclass(frozen=True)
class SparkHost:
    spark: SparkSession

    def session(self) -> Session:
        return _LiveSession(self.spark)

    def count_cores(self) -> int:
        return count_cores(self.spark)

    def schema(self, reader: ScanReader) -> T.StructType:
        return schema_of_scan(reader)

    def describe(self, schema: T.StructType) -> str:
        return schema.simpleString()


def schema_of_scan(reader: ScanReader) -> T.StructType:
    return T.StructType([_spark_field(name, reader.columns) for name in reader.wanted])


def map_tasks(scan: ParquetScan, run_task: Callable[[int], Batches], schema: T.StructType) -> DataFrame:
    """The batches that `run_task` gives for each task's number."""

    def run(numbers: Iterable[pa.RecordBatch]) -> Batches:
        for batch in numbers:
            for task in batch.column(0).to_pylist():
                yield from run_task(task)

    return scan.sparkSession.range(0, scan.num_tasks, 1, scan.num_tasks).mapInArrow(run, schema)


class _LiveSession:
    """Answers what the code that reads Parquet asks of Spark."""

    reads_pandas_times = False

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._settings: dict[str, str] = {}

    @cached_property
    def release(self) -> tuple[int, int]:
        return release_of(self._spark)

    def setting(self, name: str, default: str) -> str:
        if name not in self._settings:
            self._settings[name] = compat.setting(self._spark, f"spark.sql.{name}", default).strip()
        return self._settings[name]

    def is_enabled(self, name: str, default: bool = False) -> bool:
        return self.setting(name, str(default)).lower() == "true"

    def parse_times(self, texts: Sequence[str | None]) -> pa.Array:
        """Spark reads them, as only it knows every way to name a zone."""
        distinct = sorted({text for text in texts if text is not None})
        given = self._spark.range(1).select(F.from_json(F.lit(json.dumps(distinct)), "array<string>").alias("texts"))
        parsed = given.selectExpr("transform(texts, text -> unix_micros(try_cast(text AS timestamp_ltz)))")
        micros = dict(zip(distinct, parsed.collect()[0][0], strict=True))
        for text, value in micros.items():
            if value is None:
                raise SketchError(f"{text!r} is not a timestamp")
        return pa.array([None if text is None else micros[text] for text in texts], pa.int64()).view(INSTANT)


def _spark_field(name: str, columns: ScanColumns) -> T.StructField:
    kind, metadata = columns.types[name], columns.metadata.get(name, {})
    if kind.spark is None:
        return T.StructField(name, spark_type(kind.arrow), True, metadata)
    return T.StructField.fromJson({"name": name, "type": kind.spark, "nullable": True, "metadata": metadata})


def release_of(spark: SparkSession) -> tuple[int, int]:
    major, minor = re.findall(r"\d+", spark.version)[:2]
    return int(major), int(minor)


def count_cores(spark: SparkSession) -> int:
    # A range has one split a core, and its plan says so over Spark Connect too.
    splits = re.search(r"splits=(\d+)", compat.plan_text(spark.range(1 << 30)))
    return int(splits[1]) if splits else 1
