"""`scan_parquet`: Spark schedules the work and executors read with PyArrow, so rows never pass through the JVM."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.readers import listing, locations
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.filters import Condition, read_filter
from sparksketch.readers.parquet.partitions import partition_table
from sparksketch.readers.parquet.reader import OPEN_COST, ScanReader, opened, unreadable_remark
from sparksketch.readers.parquet.schema import FileSchema
from sparksketch.readers.parquet.settings import FileSettings
from sparksketch.spark import compat
from sparksketch.spark.types import spark_type

PathLike: TypeAlias = str | os.PathLike[str]
Batches: TypeAlias = Iterator[pa.RecordBatch]

_TASK_BYTES = 256 << 20
_USUAL_HIDDEN_NAMES = "^[._]"


@dataclass(frozen=True, repr=False, eq=False)
class ParquetScan:
    """Parquet files that the aggregating verbs take in place of a DataFrame. `scan_parquet` makes one."""

    sparkSession: SparkSession
    schema: T.StructType  # of the columns that can be read
    _reader: ScanReader
    _refused: dict[str, str]  # the other columns, each with the reason

    @property
    def columns(self) -> list[str]:
        return [*self.schema.names, *self._refused]

    @property
    def num_files(self) -> int:
        """The files that are left after the filter has pruned partitions."""
        return len(self._reader.sizes)

    @property
    def num_bytes(self) -> int:
        return int(self._reader.sizes.sum())

    @property
    def num_tasks(self) -> int:
        return self._reader.tasks

    def __repr__(self) -> str:
        return f"ParquetScan({self.num_files} files, {self.num_tasks} tasks, {self.schema.simpleString()})"

    def _select(self, names: Sequence[str]) -> ParquetScan:
        for name in names:
            if name in self._refused:
                raise SketchError(f"cannot scan column {name!r}: {self._refused[name]}. Try spark.read.parquet")
        fields = {field.name: field for field in self.schema}
        schema = T.StructType([fields[name] for name in names])
        return replace(self, schema=schema, _reader=replace(self._reader, wanted=list(names)))

    def _map_batches(self, function: Callable[[Batches], Batches], schema: T.StructType) -> DataFrame:
        reader = self._reader

        def run(numbers: Iterable[pa.RecordBatch]) -> Batches:
            tasks = [task for batch in numbers for task in batch.column(0).to_pylist()]
            return function(batch for task in tasks for batch in reader.read(task))

        return self.sparkSession.range(0, reader.tasks, 1, reader.tasks).mapInArrow(run, schema)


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
    session = _LiveSession(spark)
    _refuse_settings(session)
    settings = FileSettings.of(session)
    system, found = _list(path, filesystem, base_path)
    partition = partition_table(found, session, settings.case_sensitive)

    would_skip = session.is_enabled("files.ignoreCorruptFiles") or session.is_enabled("files.ignoreMissingFiles")
    remark = unreadable_remark(spark_would_skip=would_skip)
    with opened(system, found.schema_path, remark) as first:
        columns = ScanColumns.of(FileSchema(first, settings), partition.schema, settings)
    _refuse_declared_text(columns, session)

    files, row_filter = found.files, None
    if filter is not None:
        row_filter = read_filter(filter, columns, session, settings.case_sensitive)
        kept = row_filter.possible_files(partition, len(files))
        if len(kept) < len(files):
            files = [files[index] for index in kept]
            partition = partition.take(pa.array(kept, pa.int64()))
    sizes = np.array([file.size for file in files], np.int64)
    reader = ScanReader(
        system=system,
        paths=pa.array([file.path for file in files], pa.large_string()),
        sizes=sizes,
        partition=partition,
        columns=columns,
        wanted=list(columns.types),
        filter=row_filter,
        settings=settings,
        remark=remark,
        tasks=_task_count(spark, int((sizes + OPEN_COST).sum())),
    )
    schema = T.StructType([_spark_field(name, columns) for name in columns.types])
    return ParquetScan(spark, schema, reader, columns.refused)


class _LiveSession:
    """Answers what the code that reads Parquet asks of Spark."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark
        self._settings: dict[str, str] = {}

    @cached_property
    def release(self) -> tuple[int, int]:
        major, minor = re.findall(r"\d+", self._spark.version)[:2]
        return int(major), int(minor)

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


def _refuse_settings(session: _LiveSession) -> None:
    if session.is_enabled("parquet.mergeSchema"):
        raise SketchError("spark.sql.parquet.mergeSchema is on, and scan_parquet takes its schema from one file")
    hidden_names = "files.ignoredPathSegmentRegex"
    if session.release >= (4, 2) and session.setting(hidden_names, _USUAL_HIDDEN_NAMES) != _USUAL_HIDDEN_NAMES:
        raise SketchError(f"spark.sql.{hidden_names} is set, and scan_parquet hides only names that start with . or _")


def _refuse_declared_text(columns: ScanColumns, session: _LiveSession) -> None:
    for name in list(columns.types):
        declared = columns.declared_text_type(name)
        if declared and session.is_enabled("preserveCharVarcharTypeInfo"):
            columns.refuse(name, f"it is {declared} under spark.sql.preserveCharVarcharTypeInfo")


def _list(
    path: PathLike | Sequence[PathLike], filesystem: object, base_path: PathLike | None
) -> tuple[fs.FileSystem, listing.Listing]:
    if filesystem is not None and not isinstance(filesystem, fs.FileSystem):
        filesystem = fs.PyFileSystem(fs.FSSpecHandler(filesystem))
    given = list(path) if isinstance(path, list | tuple) else [path]
    if not given:
        raise SketchError("give at least one path")
    system, paths = locations.locate(given if base_path is None else [*given, base_path], filesystem)
    base = None if base_path is None else paths.pop()
    try:
        found = listing.list_table(system, paths, base)
    except (OSError, pa.ArrowException) as error:
        raise SketchError(f"cannot list {paths[0]!r}: {error}") from None
    if found.in_hidden_folders:
        raise SketchError(
            f"a wildcard reaches {found.in_hidden_folders[0]!r} in a hidden folder, which Spark would read as data: "
            "leave the folder out with a narrower glob such as [^_.]*, or name it"
        )
    return system, found


def _spark_field(name: str, columns: ScanColumns) -> T.StructField:
    kind, metadata = columns.types[name], columns.metadata.get(name, {})
    if kind.spark is None:
        return T.StructField(name, spark_type(kind.arrow), True, metadata)
    return T.StructField.fromJson({"name": name, "type": kind.spark, "nullable": True, "metadata": metadata})


def _task_count(spark: SparkSession, size: int) -> int:
    """Whole rounds over the cores, of tasks that read at most about 256 MiB and are worth starting."""
    # A range has one split a core, and its plan says so over Spark Connect too.
    splits = re.search(r"splits=(\d+)", compat.plan_text(spark.range(1 << 30)))
    cores = int(splits[1]) if splits else 1
    rounds = -(-size // (cores * _TASK_BYTES))
    return max(1, min(rounds * cores, size // (2 * OPEN_COST)))
