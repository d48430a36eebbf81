"""`scan_parquet`: Spark schedules the work and executors read with PyArrow, so rows never pass through the JVM."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.parquet import filters, listing
from sparksketch.parquet.reader import OPEN_COST, Reader, guarantee, opened
from sparksketch.parquet.schema import INSTANT, column_types, find, partition_values, spark_fields
from sparksketch.spark import compat
from sparksketch.spark.types import spark_type

_TASK_BYTES = 256 << 20


@dataclass(frozen=True, repr=False, eq=False)
class ParquetScan:
    """Parquet files that the aggregating verbs take in place of a DataFrame. `scan_parquet` makes one."""

    sparkSession: SparkSession
    schema: T.StructType  # of the columns that can be read
    _reader: Reader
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

    def _map_batches(self, function: Callable[[Iterator[Any]], Any], schema: T.StructType) -> DataFrame:
        reader = self._reader

        def run(numbers: Any) -> Any:
            tasks = [task for batch in numbers for task in batch.column(0).to_pylist()]
            return function(batch for task in tasks for batch in reader.read(task))

        return self.sparkSession.range(0, reader.tasks, 1, reader.tasks).mapInArrow(run, schema)


def scan_parquet(
    spark: SparkSession, path: Any, filter: Any = None, *, filesystem: Any = None, base_path: Any = None
) -> ParquetScan:
    """Files, folders or globs of Parquet, as a fast source for `build`, `quantiles` and the other aggregating verbs.

    Folders named `column=value` give columns, below the path or below `base_path`. The first file gives the
    others, as in Spark. `filter` is simple SQL text or a PyArrow expression; it selects rows, and skips
    partitions and row groups that cannot match. `filesystem` is a PyArrow file system; by default the path's
    scheme chooses one. The scan bypasses Spark's catalog, its access rules and Hadoop's credentials.
    """
    if not hasattr(spark, "range"):
        raise SketchError(f"the first argument of scan_parquet is the SparkSession, not {type(spark).__name__}")
    if filesystem is not None and not isinstance(filesystem, fs.FileSystem):
        filesystem = fs.PyFileSystem(fs.FSSpecHandler(filesystem))
    given = list(path) if isinstance(path, list | tuple) else [path]
    if not given:
        raise SketchError("give at least one path")
    system, paths = listing.locate([*given, *([] if base_path is None else [base_path])], filesystem)
    base = None if base_path is None else paths.pop()
    try:
        files = listing.list_files(system, paths, base)
    except OSError as error:
        raise SketchError(f"cannot list {paths[0]!r}: {error}") from None

    sensitive, ntz = _enabled(spark, "caseSensitive"), _enabled(spark, "parquet.inferTimestampNTZ.enabled")
    infer, times = _enabled(spark, "sources.partitionColumnTypeInference.enabled"), partial(_instants, spark)
    if _enabled(spark, "parquet.mergeSchema"):
        raise SketchError("spark.sql.parquet.mergeSchema is on, and scan_parquet takes its schema from one file")
    partition = pa.table(
        {
            name: partition_values([file.partition[i][1] for file in files], infer, times)
            for i, (name, _) in enumerate(files[0].partition)
        }
    )
    with opened(system, files[0].path) as first:
        kinds, noted = column_types(first, ntz), spark_fields(first)
    kinds = {n: kind for n, kind in kinds.items() if find(n, partition.column_names, sensitive, "the path") is None}
    schema = pa.schema([*((n, kind) for n, kind in kinds.items() if not isinstance(kind, str)), *partition.schema])

    condition = None if filter is None else filters.to_expression(filter, schema, sensitive, times)
    if condition is not None and partition.num_columns:
        known = [guarantee(partition, row) for row in range(len(files))]
        numbered = ds.FileSystemDataset.from_paths(
            list(map(str, range(len(files)))), schema, ds.ParquetFileFormat(), system, known
        )
        kept = sorted(int(fragment.path) for fragment in numbered.get_fragments(condition))
        files, partition = [files[row] for row in kept], partition.take(pa.array(kept, pa.int64()))
    sizes = np.array([file.size for file in files], np.int64)
    reader = Reader(
        system=system,
        paths=pa.array([file.path for file in files], pa.large_string()),
        sizes=sizes,
        partition=partition,
        schema=schema,
        wanted=schema.names,
        condition=condition,
        condition_columns=[] if condition is None else filters.columns_of(condition, schema),
        case_sensitive=sensitive,
        infer_ntz=ntz,
        tasks=_task_count(spark, int((sizes + OPEN_COST).sum())),
    )
    fields = [T.StructField(f.name, spark_type(f.type), True, noted.get(f.name, {}).get("metadata")) for f in schema]
    return ParquetScan(spark, T.StructType(fields), reader, {n: k for n, k in kinds.items() if isinstance(k, str)})


def _enabled(spark: SparkSession, setting: str) -> bool:
    return str(spark.conf.get(f"spark.sql.{setting}")).lower() == "true"


def _instants(spark: SparkSession, texts: Sequence[str | None]) -> pa.Array:
    """Times in the session's zone. Spark reads them, as only it knows every way to name a zone."""
    distinct = sorted({text for text in texts if text is not None})
    parsed = spark.range(1).select(F.array(*(F.unix_micros(F.try_to_timestamp(F.lit(text))) for text in distinct)))
    micros = dict(zip(distinct, parsed.collect()[0][0], strict=True))
    for text, value in micros.items():
        if value is None:
            raise SketchError(f"{text!r} is not a timestamp")
    return pa.array([None if text is None else micros[text] for text in texts], pa.int64()).view(INSTANT)


def _task_count(spark: SparkSession, size: int) -> int:
    """Whole rounds over the cores, of tasks that read at most about 256 MiB and are worth starting."""
    # A range has one split a core, and its plan says so over Spark Connect too.
    splits = re.search(r"splits=(\d+)", compat.plan_text(spark.range(1 << 30)))
    cores = int(splits[1]) if splits else 1
    rounds = -(-size // (cores * _TASK_BYTES))
    return max(1, min(rounds * cores, size // (2 * OPEN_COST)))
