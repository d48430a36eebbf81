"""String keys, many columns and other families."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

import sparksketch as ss
from benchmarks.groups import FROM_FRAME, FROM_SCAN, KLL, contenders, warm_up
from benchmarks.harness import RANK, Bench, checker, report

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
    report("Wide", {"100 columns, 100 keys": bench.race(built | described, checks)}, KLL)


def run(bench: Bench) -> None:
    path = bench.files()
    warm_up(bench, path)
    cases = {
        "1,000 string keys": ("text", None),
        "REQ, 1,000": ("g1000", ss.ReqSketch()),
        "REQ, 200,000": ("g200000", ss.ReqSketch()),
        "t-digest, 1,000": ("g1000", ss.TDigest()),
        "t-digest, 200,000": ("g200000", ss.TDigest()),
    }
    times = {}
    for title, (key, using) in cases.items():
        every = contenders(bench, path, [key], using=using)
        times[title] = bench.race({name: every[name] for name in (KLL, FROM_SCAN, FROM_FRAME)}, checker(path, [key]))
    report("Variations", times, KLL)
