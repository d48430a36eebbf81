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
from benchmarks.harness import GROUPS, RANK, Bench, checker, key_for, report, sums_to, title_for
from sparksketch import functions as SF

KLL, APPROX = "`kll_sketch_agg_double`", "`percentile_approx`"
ACCURACY = 75  # promises what the default KLL sketch does, 1.33%
FROM_SCAN, FROM_FRAME = "`build` from `scan_parquet`", "`build` from a DataFrame"
FLOOR = "an empty `mapInArrow`"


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
    }


def warm_up(bench: Bench, path: str) -> None:
    for by in ([], key_for(1000)):
        for contender in contenders(bench, path, by).values():
            contender().toArrow()


def count_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    yield pa.record_batch([[sum(batch.num_rows for batch in batches)]], ["rows"])


def run(bench: Bench) -> None:
    path = bench.files()
    warm_up(bench, path)

    def floor(by: list[str]) -> DataFrame:
        return bench.spark.read.parquet(path).select(*by, "v").mapInArrow(count_rows, "rows long")

    times = {}
    for groups in GROUPS:
        by = key_for(groups)
        usual = contenders(bench, path, by)
        checks = {**dict.fromkeys(usual, checker(path, by)), FLOOR: sums_to(bench.rows)}
        times[title_for(groups)] = bench.race({**usual, FLOOR: partial(floor, by)}, checks)
    report("Groups", times, KLL)


def context(bench: Bench) -> None:
    """What the usual way into Python costs, and ours without the Arrow setting of `setup`. One run each."""
    path, spark, setting = bench.files(), bench.spark, "spark.sql.execution.arrow.maxBytesPerBatch"
    warm_up(bench, path)

    def around_datasketches(values: pd.Series) -> float:
        sketch = datasketches.kll_doubles_sketch(200)
        sketch.update(values.to_numpy(copy=True))
        return sketch.get_quantile(RANK, True)

    around_datasketches.__annotations__ = {"values": pd.Series, "return": float}
    udf, frame, times = F.pandas_udf(around_datasketches, "double"), spark.read.parquet(path), {}
    for groups in GROUPS:
        by = key_for(groups)
        usual, check = contenders(bench, path, by), checker(path, by)
        grouped = {"a grouped Pandas UDF around `datasketches`": frame.groupBy(*by).agg(udf("v")).toArrow}
        found = bench.race({KLL: usual[KLL], **grouped}, check, 1)
        spark.conf.unset(setting)
        found |= bench.race({f"{name}, without `setup`": usual[name] for name in (FROM_SCAN, FROM_FRAME)}, check, 1)
        ss.setup(spark)
        times[title_for(groups)] = found
    report("Context", times, KLL)
