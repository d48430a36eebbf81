"""String keys, many columns, other families, and ranks of rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.groups import FROM_FRAME, FROM_SCAN, KLL, contenders, report, warm_up
from benchmarks.harness import RANK, Bench, checker, table

WIDE = tuple(f"v{i}" for i in range(20))


def wide(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {"g1000": random.integers(0, 1000, rows), **{name: random.lognormal(size=rows) for name in WIDE}}


HUNDRED = tuple(f"v{i}" for i in range(100))


def hundred(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {"g100": random.integers(0, 100, rows), **{name: random.lognormal(size=rows) for name in HUNDRED}}


def hundred_columns(bench: Bench) -> None:
    path, by = bench.files(hundred, rows=bench.rows // 20), ["g100"]
    every, check = contenders(bench, path, by, HUNDRED), checker(path, by, HUNDRED)
    built = {name: every[name] for name in (KLL, FROM_SCAN, FROM_FRAME)}
    described = {
        "`describe` from `scan_parquet`": lambda: ss.describe(ss.scan_parquet(bench.spark, path), by=by, ranks=RANK),
        "`describe` from a DataFrame": lambda: ss.describe(bench.spark.read.parquet(path), by=by, ranks=RANK),
    }

    def check_described(result: pa.Table) -> None:
        pivoted = result.to_pandas().pivot(index=by[0], columns="column", values="p99")
        check(pa.Table.from_pandas(pivoted[list(HUNDRED)].reset_index()))

    checks = dict.fromkeys(built, check) | dict.fromkeys(described, check_described)
    bench.race(built | described, checks, 1)  # to warm up
    report("Wide", ["100 columns, 100 keys"], [bench.race(built | described, checks)], [KLL])


def run(bench: Bench) -> None:
    path = bench.files()
    warm_up(bench, path)
    cases = {
        "1,000 string keys": (path, ["text"], ("v",), None),
        "REQ, 1,000": (path, ["g1000"], ("v",), ss.ReqSketch()),
        "REQ, 200,000": (path, ["g200000"], ("v",), ss.ReqSketch()),
        "t-digest, 1,000": (path, ["g1000"], ("v",), ss.TDigest()),
        "t-digest, 200,000": (path, ["g200000"], ("v",), ss.TDigest()),
        "20 columns, 1,000": (bench.files(wide), ["g1000"], WIDE, None),
    }
    times = []
    for files, by, columns, using in cases.values():
        every = contenders(bench, files, by, columns, using)
        chosen = {name: every[name] for name in (KLL, FROM_SCAN, FROM_FRAME)}
        times.append(bench.race(chosen, checker(files, by, columns), 1 if columns == WIDE else None))
    report("Variations", list(cases), times, [KLL])


def ranks(bench: Bench) -> None:
    frame = bench.spark.read.parquet(bench.files()).select("v", "g1000")

    def moments(ranked: DataFrame) -> DataFrame:
        # Cheap sums that need every rank. Ranks are uniform, and those of values under the median 1 are under 1/2.
        return ranked.agg(F.count("rank"), F.avg("rank"), F.avg(F.when(F.col("v") < 1, F.col("rank"))), F.sum("g1000"))

    def check(result: pa.Table) -> None:
        count, mean, lower_mean, _ = (column[0].as_py() for column in result.columns)
        if count != bench.rows or max(abs(mean - 0.5), abs(lower_mean - 0.25)) > 0.002 + 1000 / bench.rows:
            raise AssertionError(f"{count} ranks with a mean of {mean}, and of {lower_mean} under the median")

    rows = []
    for title, by in (("all rows", []), ("1,000 keys", ["g1000"])):
        window = Window.partitionBy(*by).orderBy("v")
        times = bench.race(
            {
                "theirs": lambda window=window: moments(frame.withColumn("rank", F.cume_dist().over(window))),
                "ours": lambda by=by: moments(ss.with_rank(frame, "v", by)),
            },
            check,
        )
        rows.append([title, f"{times['theirs']:.1f}", f"{times['ours']:.1f}", f"{times['theirs'] / times['ours']:.2f}"])
    table("Ranks of rows", ["Within", "`cume_dist()`, s", "`with_rank`, s", "Times as fast"], rows)
