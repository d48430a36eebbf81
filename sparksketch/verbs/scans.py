"""The public scans. Spark schedules the work and executors read with PyArrow, so rows never pass through the JVM."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING

from sparksketch.errors import SketchError
from sparksketch.plans.scan import ParquetScan, ProcessHost, ScanHost, new_scan
from sparksketch.readers.parquet.filters import Condition
from sparksketch.readers.parquet.planning import PathLike, plan_scan
from sparksketch.readers.tables.delta import plan_delta
from sparksketch.readers.tables.iceberg import plan_iceberg
from sparksketch.readers.times import zone_named

if TYPE_CHECKING:
    from pyiceberg.table import Table
    from pyspark.sql import SparkSession


def scan_parquet(
    spark: SparkSession | None,
    path: PathLike | Sequence[PathLike],
    filter: Condition | None = None,
    *,
    filesystem: object = None,
    base_path: PathLike | None = None,
    time_zone: str | None = None,
) -> ParquetScan:
    """Files, folders or globs of Parquet, as a fast source for `build`, `quantiles` and the other aggregating verbs.

    Folders named `column=value` give columns, below the path or below `base_path`. The first file gives the
    others, as in Spark. `filter` is simple SQL text or a PyArrow expression; it selects rows, and skips
    partitions and row groups that cannot match. `filesystem` is a PyArrow file system; by default the path's
    scheme chooses one. The scan bypasses Spark's catalog, its access rules and Hadoop's credentials.
    With `spark=None` it runs in this process, and `time_zone`, by default UTC, stands for the session's zone.
    """
    host = _host("scan_parquet", spark, time_zone)
    return new_scan(host, plan_scan(host.session(), path, filter, filesystem, base_path))


def scan_delta(
    spark: SparkSession | None,
    path: PathLike,
    filter: Condition | None = None,
    *,
    version: int | None = None,
    timestamp: str | date | None = None,
    storage_options: Mapping[str, str] | None = None,
    time_zone: str | None = None,
) -> ParquetScan:
    """A Delta table as it is now, at a `version` or at a `timestamp`, as a fast source for the aggregating verbs.

    `path` is the table's folder, and `storage_options` are those of `deltalake`, which reads the log. Later commits
    do not change the scan. `filter`, `spark=None` and `time_zone` are as for `scan_parquet`.
    """
    host = _host("scan_delta", spark, time_zone)
    return new_scan(host, plan_delta(host.session(), path, filter, version, timestamp, storage_options))


def scan_iceberg(
    spark: SparkSession | None,
    table: Table | PathLike,
    filter: Condition | None = None,
    *,
    snapshot_id: int | None = None,
    storage_options: Mapping[str, str] | None = None,
    time_zone: str | None = None,
) -> ParquetScan:
    """An Iceberg table as it is now, or at a snapshot, as a fast source for the aggregating verbs.

    `table` is PyIceberg's `Table`, a metadata file, or a table's folder in which the current one is plain to see.
    For a path, `storage_options` are PyIceberg's properties, such as `s3.endpoint`. Later commits do not change
    the scan. `filter`, `spark=None` and `time_zone` are as for `scan_parquet`.
    """
    host = _host("scan_iceberg", spark, time_zone)
    return new_scan(host, plan_iceberg(host.session(), table, filter, snapshot_id, storage_options))


def _host(function: str, spark: SparkSession | None, time_zone: str | None) -> ScanHost:
    if spark is None:
        return ProcessHost(_checked_zone(time_zone))
    if not hasattr(spark, "range"):
        raise SketchError(f"the first argument of {function} is the SparkSession or None, not {type(spark).__name__}")
    if time_zone is not None:
        raise SketchError("time_zone is for a scan without Spark: set spark.sql.session.timeZone instead")
    from sparksketch.spark.scan import SparkHost  # loads PySpark

    return SparkHost(spark)


def _checked_zone(name: str | None) -> str:
    if name is None:
        return "UTC"
    if not isinstance(name, str):
        raise SketchError(f"time_zone must be a name such as 'Europe/Paris' or '+05:30', not {name!r}")
    zone_named(name)
    return name
