"""`scan_parquet`: Spark schedules the work and executors read with PyArrow, so rows never pass through the JVM."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.filters import Condition
from sparksketch.readers.parquet.planning import PathLike, plan_scan
from sparksketch.readers.parquet.reader import OPEN_COST, ScanReader
from sparksketch.spark import compat
from sparksketch.spark.types import spark_type

Batches: TypeAlias = Iterator[pa.RecordBatch]

_TASK_BYTES = 256 << 20


@dataclass(frozen=True, repr=False, eq=False)
class ParquetScan:
    """Parquet files that the aggregating verbs take in place of a DataFrame. `scan_parquet` makes one."""

    sparkSession: SparkSession
    schema: T.StructType  # of the columns that can be read
    reader: ScanReader  # for the verbs; not part of the public interface

    @property
    def columns(self) -> list[str]:
        return [*self.schema.names, *self.reader.columns.refused]

    @property
    def num_files(self) -> int:
        """The files that are left after the filter has pruned partitions."""
        return len(self.reader.sizes)

    @property
    def num_bytes(self) -> int:
        return int(self.reader.sizes.sum())

    @property
    def num_tasks(self) -> int:
        return self.reader.tasks

    def __repr__(self) -> str:
        return f"ParquetScan({self.num_files} files, {self.num_tasks} tasks, {self.schema.simpleString()})"


def scan_parquet(
    spark: SparkSession,
    path: PathLike | Sequence[PathLike],
    filter: Condition | None = None,
    *,
    filesystem: object = None,
    base_path: PathLike | None = None,
) -> ParquetScan:
    """Files, folders or globs of Parquet, as a fast source for `build`, `quantiles` and the other aggregating verbs.

    Folders named `column=value` give columns, below the path or below `base_path`. The first file gives the
    others, as in Spark. `filter` is simple SQL text or a PyArrow expression; it selects rows, and skips
    partitions and row groups that cannot match. `filesystem` is a PyArrow file system; by default the path's
    scheme chooses one. The scan bypasses Spark's catalog, its access rules and Hadoop's credentials.
    """
    if not hasattr(spark, "range"):
        raise SketchError(f"the first argument of scan_parquet is the SparkSession, not {type(spark).__name__}")
    reader = plan_scan(_LiveSession(spark), path, filter, filesystem, base_path)
    return ParquetScan(spark, schema_of_scan(reader), in_tasks(reader, count_cores(spark)))


def select_columns(scan: ParquetScan, names: Sequence[str]) -> ParquetScan:
    """The scan cut down to some of its columns, in the order given."""
    reader = scan.reader.only(names)
    return replace(scan, schema=schema_of_scan(reader), reader=reader)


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


def in_tasks(reader: ScanReader, cores: int) -> ScanReader:
    """Whole rounds over the cores, of tasks that read at most about 256 MiB and are worth starting."""
    size = int((reader.sizes + OPEN_COST).sum())
    rounds = -(-size // (cores * _TASK_BYTES))
    return replace(reader, tasks=max(1, min(rounds * cores, size // (2 * OPEN_COST))))
