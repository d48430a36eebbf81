"""Build, then one quantile a group, from 1 to 200,000 groups."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import datasketches
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.harness import GROUPS, RANK, Bench, checker, key_for, sums_to, table
from sparksketch import functions as SF

KLL, APPROX = "`kll_sketch_agg_double`", "`percentile_approx`"
ACCURACY = 75  # promises what the default KLL sketch does, 1.33%
FROM_SCAN, FROM_FRAME = "`build` from `scan_parquet`", "`build` from a DataFrame"
FLOOR = "an empty `mapInArrow`"
HEADER = ["1 group", *(f"{groups:,}" for groups in GROUPS[1:])]


def contenders(
    bench: Bench, path: str, by: list[str], columns: tuple[str, ...] = ("v",), using: ss.Sketch | None = None
) -> dict[str, Callable[[], DataFrame]]:
    """Each lists the files and plans its query anew, inside the timing."""
    spark = bench.spark

    def sparks(expression: str) -> DataFrame:
        return spark.read.parquet(path).groupBy(*by).agg(*(F.expr(expression.format(c)) for c in columns))

    def ours(data: Any) -> DataFrame:
        return ss.build(data, columns, by, using).select(
            *by, *(SF.sketch_quantile(f"{c}_sketch", RANK) for c in columns)
        )

    return {
        KLL: lambda: sparks(f"kll_sketch_get_quantile_double(kll_sketch_agg_double({{}}), {RANK}d)"),
        APPROX: lambda: sparks(f"percentile_approx({{}}, {RANK}, {ACCURACY})"),
        FROM_SCAN: lambda: ours(ss.scan_parquet(spark, path)),
        FROM_FRAME: lambda: ours(spark.read.parquet(path)),
        "`quantiles` from `scan_parquet`": lambda: ss.quantiles(ss.scan_parquet(spark, path), "v", RANK, by, using),
        "`quantiles` from a DataFrame": lambda: ss.quantiles(spark.read.parquet(path), "v", RANK, by, using),
    }


def warm_up(bench: Bench, path: str) -> None:
    for by in ([], key_for(1000)):
        for contender in contenders(bench, path, by).values():
            contender().toArrow()


def report(title: str, header: list[str], times: list[dict[str, float]], peers: Iterable[str] = (KLL, APPROX)) -> None:
    names, peers = list(times[0]), list(peers)
    table(title, ["Seconds", *header], [[name, *(f"{t[name]:.2f}" for t in times)] for name in names])
    for peer in peers:
        rows = [[name, *(f"{t[peer] / t[name]:.2f}" for t in times)] for name in names if name not in peers]
        table(f"{title}, as ratios", [f"Times as fast as {peer}", *header], rows)


def count_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield pa.record_batch([[sum(batch.num_rows for batch in batches)]], ["rows"])


def run(bench: Bench) -> None:
    path = bench.files()
    warm_up(bench, path)

    def floor(by: list[str]) -> DataFrame:
        return bench.spark.read.parquet(path).select(*by, "v").mapInArrow(count_rows, "rows long")

    times = []
    for by in map(key_for, GROUPS):
        usual = contenders(bench, path, by)
        checks = {**dict.fromkeys(usual, checker(path, by)), FLOOR: sums_to(bench.rows)}
        times.append(bench.race({**usual, FLOOR: partial(floor, by)}, checks))
    report("Groups", HEADER, times)


def context(bench: Bench) -> None:
    """What the usual way into Python costs, and ours without the Arrow setting of `setup`. One run each."""
    path, spark, setting = bench.files(), bench.spark, "spark.sql.execution.arrow.maxBytesPerBatch"
    warm_up(bench, path)

    def around_datasketches(values: pd.Series) -> float:
        sketch = datasketches.kll_doubles_sketch(200)
        sketch.update(values.to_numpy(copy=True))
        return sketch.get_quantile(RANK, True)

    around_datasketches.__annotations__ = {"values": pd.Series, "return": float}
    udf, frame, times = F.pandas_udf(around_datasketches, "double"), spark.read.parquet(path), []
    for by in map(key_for, GROUPS):
        usual, check = contenders(bench, path, by), checker(path, by)
        grouped = {"a grouped Pandas UDF around `datasketches`": frame.groupBy(*by).agg(udf("v")).toArrow}
        found = bench.race({KLL: usual[KLL], **grouped}, check, 1)
        spark.conf.unset(setting)
        found |= bench.race({f"{name}, without `setup`": usual[name] for name in (FROM_SCAN, FROM_FRAME)}, check, 1)
        ss.setup(spark)
        times.append(found)
    report("Context", HEADER, times, [KLL])
