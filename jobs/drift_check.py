"""Test whether a column's distribution differs between two ranges of days, from the daily sketches alone.

Exit codes: 0 no drift, 20 drift, 21 no data; 1 and all others mean that the check failed.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from common import DRIFT, OK, exit_with, named, positive, session
from daily_table import SUFFIX, Table, add_key_options, cached, days, no_data, show
from pyspark.sql import functions as F

import sparksketch as ss


def share(text: str) -> float:
    if not 0 <= float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1")
    return float(text)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="the path that daily_sketches.py writes to")
    parser.add_argument("before", type=days, help="such as 2024-03-01 or 2024-03-01..2024-03-31")
    parser.add_argument("after", type=days, help="likewise")
    parser.add_argument("--column", required=True, help="as it was named in the rows")
    add_key_options(parser)
    parser.add_argument("--alpha", type=share, default=0.05, help="the chance of any false alarm (default: 0.05)")
    parser.add_argument("--min-distance", type=share, default=0.0, help="ignore smaller gaps between the two CDFs")
    parser.add_argument("--metrics", nargs="+", choices=["psi", "wasserstein"], default=[], help="also print these")
    parser.add_argument("--limit", type=positive, default=100, help="the most rows to print (default: 100)")
    args = parser.parse_args(argv)

    table = Table.open(session("drift check"), args.table)
    if table is None:
        return no_data(f"there are no sketches in {args.table}")
    if not all([table.has_all(args.before), table.has_all(args.after)]) and not args.allow_missing:
        return no_data("add the missing days, or give --allow-missing")
    before, after = (table.between(wanted, args.where) for wanted in (args.before, args.after))
    # Bonferroni's correction. Without it, a table of many keys would raise an alarm every day.
    keys = [side.select(*map(named, args.by)) for side in (before, after)]
    tests = max(keys[0].intersect(keys[1]).count(), 1) if args.by else 1
    result = ss.compare(before, after, args.column + SUFFIX, args.by, args.alpha / tests, metrics=args.metrics)
    matters = F.col("differs") & (F.col("distance") >= args.min_distance)
    with cached(result.withColumn("differs", matters)) as result:
        counts = {row[0]: row[1] for row in result.groupBy("differs").count().collect()}
        drifted, steady, one_sided = (counts.get(outcome, 0) for outcome in (True, False, None))
        if not drifted + steady:
            return no_data("nothing has values in both ranges")
        show(result.orderBy(F.desc("differs"), F.desc("distance")), args.limit)
    note = f"; {one_sided} more could not be compared" if one_sided else ""
    print(f"{'DRIFT' if drifted else 'No drift'}: {drifted} of {drifted + steady} differ{note}.")
    return DRIFT if drifted else OK


if __name__ == "__main__":
    exit_with(main)
