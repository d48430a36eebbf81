"""Sketch the files that arrive in a folder by window of time, and write each window to a table once it has closed."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from common import OK, exit_with, named, positive, session
from daily_table import check_mergeable, check_same_columns, open_parquet
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss

FOLDER = "window_id"


def as_table(windows: DataFrame) -> DataFrame:
    start, end = F.col("window.start"), F.col("window.end")
    rows = windows.select(F.unix_millis(start).alias(FOLDER), start.alias("window_start"), end.alias("window_end"), "*")
    return rows.drop("window")


def write_closed(rows: DataFrame, table: str) -> None:
    """A window closes in one batch and has a folder of its own, so a batch that runs again replaces its own work."""
    writer = rows.repartition(FOLDER).write.options(partitionOverwriteMode="dynamic", maxRecordsPerFile=0)
    writer.parquet(table, mode="overwrite", partitionBy=FOLDER)


def check_same_windows(table: DataFrame, length: str) -> None:
    """Windows of another length would overlap the table's."""
    sample = table.limit(1).select("window_start", "window_end", F.window("window_start", length))
    fits = (F.col("window.start") == F.col("window_start")) & (F.col("window.end") == F.col("window_end"))
    misfit = sample.where(~fits).first()
    if misfit is not None:
        its_length = misfit.window_end - misfit.window_start
        raise ss.SketchError(f"the table has windows of {its_length}, not of {length}: write to a new table")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="the folder in which files of rows arrive")
    parser.add_argument("table", help="the path of the sketch table; the first run creates it")
    parser.add_argument("--checkpoint", required=True, help="a folder for the query's progress and its open windows")
    parser.add_argument("--columns", nargs="+", required=True, metavar="COLUMN", help="the columns to sketch")
    parser.add_argument("--time", required=True, help="the timestamp column that gives a row's window")
    parser.add_argument("--by", nargs="+", default=[], metavar="KEY", help="keys besides the window")
    parser.add_argument("--window", default="1 minute", help="the length of a window (default: 1 minute)")
    parser.add_argument("--lateness", default="10 minutes", help="how long to wait for rows (default: 10 minutes)")
    parser.add_argument("--weight", help="a column of weights")
    parser.add_argument("--kind", default="kll", help="the family, as ss.of_kind names it (default: kll)")
    parser.add_argument("--k", type=positive, help="the sketches' size (default: the family's own)")
    parser.add_argument("--format", default="parquet", help="the source's format (default: parquet)")
    parser.add_argument("--schema", help="the source's columns, as in SQL (default: those of the files that are there)")
    parser.add_argument(
        "--option", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="an option of that format"
    )
    parser.add_argument("--once", action="store_true", help="stop after the files that are there now")
    args = parser.parse_args(argv)
    empty, options = ss.of_kind(args.kind, args.k), dict(args.option)

    spark = session("stream sketches")
    schema = args.schema or spark.read.options(**options).load(args.source, args.format).schema
    rows = spark.readStream.options(**options).load(args.source, args.format, schema)
    time = "event_time_" + "_" * max(map(len, rows.columns))  # longer than any name in the source
    rows = rows.withColumn(time, named(args.time).cast("timestamp")).withWatermark(time, args.lateness)
    windows = ss.build(rows, args.columns, [F.window(time, args.window), *args.by], empty, args.weight)
    for name in {FOLDER, "window_start", "window_end"} & set(map(str.lower, args.by)):
        raise ss.SketchError(f"the table has a column {name} of its own, so no key can have that name")
    sketches = as_table(windows)
    if written := open_parquet(spark, args.table):
        table, _ = written
        check_same_columns(table.drop(FOLDER), sketches.drop(FOLDER))
        check_same_windows(table, args.window)
        of_no_rows = ss.build(spark.createDataFrame([], schema), args.columns, using=empty)
        check_mergeable(table, of_no_rows, empty)
    writer = sketches.writeStream.option("checkpointLocation", args.checkpoint)
    writer = writer.foreachBatch(lambda closed, _: write_closed(closed, args.table))
    (writer.trigger(availableNow=True) if args.once else writer).start().awaitTermination()
    return OK


if __name__ == "__main__":
    exit_with(main)
