"""Report count, min, percentiles and max over a range of days, from the daily sketches alone."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from common import positive, session
from daily_table import OK, SUFFIX, Table, add_key_options, days, exit_with, named, no_data, show
from pyspark.sql import functions as F

import sparksketch as ss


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
    columns = args.columns and [name + SUFFIX for name in args.columns]
    report = ss.describe(table.between(args.days, args.where), columns, args.by, ranks=args.ranks).cache()
    try:
        if report.where(F.col("count") > 0).isEmpty():
            return no_data("those days hold no values" + " for those keys" * bool(args.where))
        ordered = report.orderBy(*map(named, report.columns[: len(args.by) + 1]))
        show(ordered, args.limit)
        if args.output:
            ordered.write.csv(args.output, header=True, escape='"')
    finally:
        report.unpersist()
    return OK


if __name__ == "__main__":
    exit_with(main)
