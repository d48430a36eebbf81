"""Ranks and buckets of rows, beside the window functions that sort them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.harness import Bench, key_for, report, title_for

_BUCKETS = 100
_CUME_DIST = "`cume_dist()`"


def _contenders(frame: DataFrame, by: list[str], stored: DataFrame) -> dict[str, Callable[[], DataFrame]]:
    """Each gives the rows with a column `rank`, which for a bucket is its middle."""
    window = Window.partitionBy(*by).orderBy("v")

    def at_middle(bucketed: DataFrame) -> DataFrame:
        return bucketed.withColumn("rank", (F.col("bucket") - 0.5) / _BUCKETS)

    return {
        _CUME_DIST: lambda: frame.withColumn("rank", F.cume_dist().over(window)),
        "`with_rank`": lambda: ss.with_rank(frame, "v", by),
        "`with_rank` against stored sketches": lambda: ss.with_rank(frame, "v", by, against=stored),
        f"`ntile({_BUCKETS})`": lambda: at_middle(frame.withColumn("bucket", F.ntile(_BUCKETS).over(window))),
        "`with_bucket`": lambda: at_middle(ss.with_bucket(frame, "v", _BUCKETS, by)),
    }


def _moments(ranked: Callable[[], DataFrame]) -> DataFrame:
    """Cheap sums that need every rank. Ranks are uniform, and those of values under the median 1 are under 1/2."""
    return ranked().agg(F.count("rank"), F.avg("rank"), F.avg(F.when(F.col("v") < 1, F.col("rank"))), F.sum("g1000"))


def run(bench: Bench) -> None:
    frame = bench.spark.read.parquet(bench.files()).select("v", "g1000")
    folder = str(bench.folder / "ranked-against")
    ss.build(frame, "v", "g1000").write.parquet(folder, mode="overwrite")
    stored = bench.spark.read.parquet(folder)

    def check(result: pa.Table) -> None:
        count, mean, lower_mean, _ = (column[0].as_py() for column in result.columns)
        if count != bench.rows or max(abs(mean - 0.5), abs(lower_mean - 0.25)) > 0.002 + 10_000 / bench.rows:
            raise AssertionError(f"{count} ranks with a mean of {mean}, and of {lower_mean} under the median")

    times = {}
    for groups in (1, 1000):
        every = _contenders(frame, key_for(groups), stored)
        times[title_for(groups)] = bench.race({name: partial(_moments, each) for name, each in every.items()}, check)
    report("Ranks of rows", times, _CUME_DIST)
