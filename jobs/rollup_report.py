"""Report count, min, percentiles and max over a range of days, from the daily sketches alone."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence

from common import OK, exit_with, named, positive, session
from daily_table import SUFFIX, WHOLE_BELOW, Table, add_key_options, cached, days, no_data, show
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss

# A spreadsheet runs text that starts so, with the full-width signs too. A plain negative number is harmless.
FORMULA = r"(?U)^(?!-[0-9]+(\.[0-9]+)?\z)(?=[\s\p{Z}]*[-=+@\uff0b\uff0d\uff1d\uff20]|[\t\r\n])"


def as_text(text: Column) -> Column:
    """An apostrophe keeps a formula text."""
    return F.when(text.rlike(FORMULA), F.concat(F.lit("'"), text)).otherwise(text)


def count_text(count: Column) -> Column:
    """Counts are doubles, as weights may be fractions. A whole one is written with no point and no exponent."""
    is_whole = (count == F.rint(count)) & (count < WHOLE_BELOW)
    return F.when(is_whole, count.cast("decimal(38, 0)").cast("string")).otherwise(count.cast("string"))


def write_csv(report: DataFrame, path: str) -> None:
    """Write CSV in which no cell, and no name in the header, is a formula to a spreadsheet."""
    header = [as_text(F.lit(name)) for name in report.columns]
    names = list(report.sparkSession.range(0, 1, 1, 1).select(*header).collect()[0])
    numbered = report.toDF(*(f"c{i}" for i in range(len(names))))
    texts = [field.name for field in numbered.schema if isinstance(field.dataType, T.StringType)]
    safe = numbered.withColumns({name: as_text(F.col(name)) for name in texts})
    # Some spreadsheets split at these too, which would start a cell in the middle of a text that Spark left bare.
    splits = "[;\t]"
    needs_quotes = re.search(splits, "".join(names)) or not safe.where(F.concat_ws("", *texts).rlike(splits)).isEmpty()
    safe.toDF(*names).write.csv(
        path,
        header=True,
        escape='"',
        quoteAll=bool(needs_quotes),
        ignoreLeadingWhiteSpace=False,
        ignoreTrailingWhiteSpace=False,
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="the path that daily_sketches.py writes to")
    parser.add_argument("days", type=days, help="such as 2024-03-01 or 2024-03-01..2024-03-31")
    parser.add_argument("--columns", nargs="+", metavar="COLUMN", help="as they were named in the rows (default: all)")
    add_key_options(parser)
    parser.add_argument("--ranks", nargs="+", type=float, default=[0.5, 0.9, 0.99], help="(default: 0.5 0.9 0.99)")
    parser.add_argument("--limit", type=positive, default=100, help="the most rows to print (default: 100)")
    parser.add_argument("--output", help="a new folder for the whole report, as CSV")
    args = parser.parse_args(argv)

    table = Table.open(session("roll-up report"), args.table)
    if table is None:
        return no_data(f"there are no sketches in {args.table}")
    if not table.has_all(args.days) and not args.allow_missing:
        return no_data("add the missing days, or give --allow-missing")
    stored = table.between(args.days, args.where)
    every_sketch = [name for name, kind in stored.dtypes if kind == "binary" and name.endswith(SUFFIX)]
    columns = [name + SUFFIX for name in args.columns] if args.columns else every_sketch
    with cached(ss.describe(stored, columns, args.by, ranks=args.ranks)) as report:
        if report.where(F.col("count") > 0).isEmpty():
            return no_data("those days hold no values" + (" for those keys" if args.where else ""))
        ordered = report.orderBy(*map(named, report.columns[: len(args.by) + 1]))
        show(ordered, args.limit)
        if args.output:
            write_csv(ordered.withColumn("count", count_text(F.col("count"))), args.output)
    return OK


if __name__ == "__main__":
    exit_with(main)
