"""Add or redo days in a table of daily sketches. It is safe to run twice, and to run again after a kill."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Any

from common import OK, exit_with, named, positive, quoted, session
from daily_table import DAY, Table, cached, check_mergeable, check_same_columns, days, literal, runs, spelled
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss

SCANS: dict[str, Callable[..., ss.ParquetScan]] = {
    "parquet": ss.scan_parquet,
    "delta": ss.scan_delta,
    "iceberg": ss.scan_iceberg,
}
# For each format of `--scan`, its options under the scan's names and under Spark's, and the argument that each gives.
SCAN_OPTIONS = {
    "parquet": {"base_path": "base_path", "basePath": "base_path"},
    "delta": {"version": "version", "versionAsOf": "version", "timestamp": "timestamp", "timestampAsOf": "timestamp"},
    "iceberg": {"snapshot_id": "snapshot_id", "snapshot-id": "snapshot_id"},
}
STORAGE_PREFIX = "storage_options."


def read_source(spark: SparkSession, path: str, form: str, options: dict[str, str]) -> DataFrame:
    """What the path names, if that exists, and otherwise what it matches as a glob."""
    if literal(path) != path:
        try:
            rows = spark.read.options(**options).load(literal(path), form)
            return rows.toDF(*rows.columns)  # over Spark Connect, only asking for the columns opens the path
        except AnalysisException as error:
            if not re.search("PATH_NOT_FOUND|PATH_DOES_NOT_EXIST", str(error)):
                raise
    return spark.read.options(**options).load(path, form)


def sketch_frame(spark: SparkSession, args: argparse.Namespace, wanted: Sequence[date], empty: ss.Sketch) -> DataFrame:
    """The sketches of the days `wanted`, from rows that Spark reads."""
    day = named(args.time).cast("date")
    rows = read_source(spark, args.source, args.format, dict(args.option))
    rows = rows.where(day.between(wanted[0], wanted[-1]) & is_among(day, wanted))
    return ss.build(rows, args.columns, [day.alias(DAY), *args.by], empty, args.weight)


def is_among(day: Column, wanted: Sequence[date]) -> Column:
    return day.isin([F.lit(each) for each in wanted])


def sketch_scan(spark: SparkSession, args: argparse.Namespace, wanted: Sequence[date], empty: ss.Sketch) -> DataFrame:
    """The same sketches, from the fast scan."""
    if DAY in args.by:
        raise ss.SketchError(f"the table has a key {DAY!r} already: leave it out of --by")
    scan = SCANS[args.format](spark, args.source, days_filter(args.time, wanted), **args.scan_arguments)
    check_time_is_not_text(scan, args.time)
    key = unused_name(scan.columns)  # the source may have a `day` of its own
    scan = scan.withColumn(key, f"date({quoted(args.time)})")
    sketches = ss.build(scan, args.columns, [key, *args.by], empty, args.weight).withColumnRenamed(key, DAY)
    # Where a clock was set back across midnight, a day's span holds some rows of the day before.
    return sketches.where(is_among(F.col(DAY), wanted))


def scan_arguments(form: str, options: Sequence[Sequence[str]]) -> dict[str, Any]:
    """The keyword arguments that `--option` gives the format's scan."""
    if form not in SCAN_OPTIONS:
        raise ValueError(f"--scan reads {', '.join(SCAN_OPTIONS)}, not {form!r}")
    known = {name.lower(): argument for name, argument in SCAN_OPTIONS[form].items()}
    takes_storage = form != "parquet"
    arguments: dict[str, Any] = {}
    for name, value in options:
        argument = known.get(name.lower())
        if takes_storage and name.startswith(STORAGE_PREFIX):
            arguments.setdefault("storage_options", {})[name.removeprefix(STORAGE_PREFIX)] = value
        elif argument is None:
            names = [*SCAN_OPTIONS[form], *([STORAGE_PREFIX + "NAME"] if takes_storage else [])]
            raise ValueError(f"--scan has no option {name!r} for {form}, only {', '.join(names)}")
        elif argument not in ("version", "snapshot_id"):
            arguments[argument] = value
        elif re.fullmatch("-?[0-9]+", value):
            arguments[argument] = int(value)
        else:
            raise ValueError(f"the option {name} takes a whole number, not {value!r}")
    return arguments


def days_filter(time: str, wanted: Sequence[date]) -> str:
    """A scan's filter for those days. Against a timestamp, a bare date is its midnight in the session's zone."""
    column = quoted(time)
    spans = [f"({column} >= '{first}' AND {column} < '{last + timedelta(1)}')" for first, last in runs(wanted)]
    return " OR ".join(spans)


def check_time_is_not_text(scan: ss.ParquetScan, time: str) -> None:
    """The filter would compare text, and lose the rows of a day that is spelled like 2024-3-1."""
    types = {field.name: field.dataType for field in scan.schema}
    name = time if time in types else next(name for name in types if name.lower() == time.lower())
    if not isinstance(types[name], T.DateType | T.TimestampType | T.TimestampNTZType):
        raise ss.SketchError(f"--scan needs dates or timestamps in {time!r}, not {types[name].simpleString()}")


def unused_name(columns: Sequence[str]) -> str:
    taken = {column.lower() for column in columns}
    name = DAY
    while name in taken:
        name += "_"
    return name


def write(sketches: DataFrame, path: str, wanted: Sequence[date]) -> list[date]:
    """Replace the days `wanted`, and return those of them that have no rows.

    A day is a single file, staged where readers do not look. So whenever this stops, each day is wholly old,
    wholly new or absent.
    """
    filled = {row[0] for row in sketches.select(DAY).distinct().collect()}
    if filled:
        writer = sketches.repartition(DAY).write.options(partitionOverwriteMode="dynamic", maxRecordsPerFile=0)
        writer.parquet(path, mode="overwrite", partitionBy=DAY)
    # That leaves alone the days with no rows. An empty file replaces their old sketches and marks them as done.
    blank = [day for day in wanted if day not in filled]
    for day in blank:
        sketches.drop(DAY).limit(0).write.parquet(f"{path.rstrip('/')}/{DAY}={day}", mode="overwrite")
    return blank


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="the path of the rows")
    parser.add_argument("table", help="the path of the sketch table; the first run creates it")
    parser.add_argument("days", nargs="+", type=days, help="such as 2024-03-01 or 2024-03-01..2024-03-31")
    parser.add_argument("--columns", nargs="+", required=True, metavar="COLUMN", help="the columns to sketch")
    parser.add_argument("--by", nargs="+", default=[], metavar="KEY", help="keys besides the day")
    parser.add_argument("--time", default=DAY, help="the date or timestamp column that gives the day (default: day)")
    parser.add_argument("--weight", help="a column of weights")
    parser.add_argument("--kind", default="kll", help="the family, as ss.of_kind names it (default: kll)")
    parser.add_argument("--k", type=positive, help="the sketches' size (default: the family's own)")
    parser.add_argument("--format", default="parquet", help="the source's format (default: parquet)")
    parser.add_argument(
        "--option", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="an option of that format"
    )
    parser.add_argument("--scan", action="store_true", help="read parquet, delta or iceberg with the fast scan")
    args = parser.parse_args(argv)
    if args.scan:
        try:
            args.scan_arguments = scan_arguments(args.format, args.option)
        except ValueError as error:
            parser.error(str(error))
    wanted = sorted({day for run in args.days for day in run})
    empty = ss.of_kind(args.kind, args.k)

    spark = session("daily sketches")
    sketch = sketch_scan if args.scan else sketch_frame
    # Cached, so that the source is read once, and in full before anything is replaced.
    with cached(sketch(spark, args, wanted, empty)) as sketches:
        if table := Table.open(spark, args.table):
            check_same_columns(table.frame, sketches)
            check_mergeable(table.frame, sketches, empty)
        blank = write(sketches, args.table, wanted)
    print(f"Wrote {spelled(wanted)}" + (f"; no rows on {spelled(blank)}" if blank else ""))
    return OK


if __name__ == "__main__":
    exit_with(main)
