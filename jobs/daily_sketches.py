"""Add or redo days in a table of daily sketches. It is safe to run twice, and to run again after a kill."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from datetime import date

from common import positive, session
from daily_table import DAY, OK, SUFFIX, Table, cached, days, exit_with, literal, named, spelled
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sparksketch as ss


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


def check_fits(table: Table, sketches: DataFrame, empty: ss.Sketch) -> None:
    """Refuse days that could not be rolled up with those in the table."""
    old, new = (dict(frame.dtypes) for frame in (table.frame, sketches))
    if old != new:
        raise ss.SketchError(f"the table has the columns {old}, but this run would write {new}")
    sketch_columns = [name for name, kind in new.items() if name.endswith(SUFFIX) and kind == "binary"]
    for name in sketch_columns:
        samples = [
            frame.select(named(name)).where(named(name).isNotNull()).head(1) for frame in (table.frame, sketches)
        ]
        try:
            empty.copy().merge(*(ss.from_bytes(rows[0][0]) for rows in samples if rows))
        except ss.MergeError as error:
            raise ss.MergeError(f"this run does not fit the table's {name}: {error}") from None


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
    args = parser.parse_args(argv)
    wanted = sorted({day for run in args.days for day in run})
    empty = ss.of_kind(args.kind, args.k)

    spark = session("daily sketches")
    day = named(args.time).cast("date")
    rows = read_source(spark, args.source, args.format, dict(args.option))
    rows = rows.where(day.between(wanted[0], wanted[-1]) & day.isin([F.lit(each) for each in wanted]))
    # Cached, so that the source is read once, and in full before anything is replaced.
    with cached(ss.build(rows, args.columns, [day.alias(DAY), *args.by], empty, args.weight)) as sketches:
        if table := Table.open(spark, args.table):
            check_fits(table, sketches, empty)
        blank = write(sketches, args.table, wanted)
    print(f"Wrote {spelled(wanted)}" + (f"; no rows on {spelled(blank)}" if blank else ""))
    return OK


if __name__ == "__main__":
    exit_with(main)
