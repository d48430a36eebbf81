"""The default, a stated error and exact answers, each beside the Spark function that promises as much."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.harness import Bench, Check, key_for, table, title_for
from benchmarks.memory import peak_mib

RANKS = np.array([0.5, 0.999])
_KLL = "kll_sketch_get_quantile_double(kll_sketch_agg_double(v), array(0.5d, 0.999d))"
# For each error of ours: Spark's function, its expression, and the error that its answers are checked for.
_PEERS = {
    None: ("`kll_sketch_agg_double`", _KLL, 0.02),
    0.0001: ("`percentile_approx`", "percentile_approx(v, array(0.5, 0.999), 10000)", 0.0001),
    0: ("`percentile`", "percentile(v, array(0.5, 0.999))", 0),
}
_GROUPS = (1, 1_000, 200_000)
_PATIENCE = 60  # seconds


class Truth:
    def __init__(self, path: str, by: list[str]) -> None:
        data = pq.read_table(path, columns=["v", *by])
        self._values, self._by = data["v"].to_numpy(), by
        self._keys = data[by[0]].to_numpy() if by else np.zeros(len(data), np.int64)
        self._counts = np.bincount(self._keys)

    def check(self, errors: Any, slack: int = 0) -> Check:
        """Each answer's place in its group may be off by that share of the group, and by `slack` rows more."""

        def check(result: pa.Table) -> None:
            if len(result) != np.count_nonzero(self._counts):
                raise AssertionError(f"{len(result)} groups")
            for rank, error, column in zip(RANKS, np.broadcast_to(errors, 2), result.columns[-2:], strict=True):
                answers = np.zeros(len(self._counts))
                answers[result[0].to_numpy() if self._by else [0]] = column.to_numpy()
                places = np.bincount(self._keys, self._values <= answers[self._keys])
                off = np.abs(places - np.ceil((rank * self._counts).round(6)))
                if (off > error * self._counts + slack).any():
                    raise AssertionError(f"rank {rank} is off by up to {off.max():.0f} rows")

        return check


def _contenders(bench: Bench, path: str, by: list[str], error: float | None) -> dict[str, Callable[[], DataFrame]]:
    spark, (peer, expression, _) = bench.spark, _PEERS[error]
    label = "the default" if error is None else f"`error={error}`"

    def sparks() -> DataFrame:
        found = spark.read.parquet(path).groupBy(*by).agg(F.expr(expression).alias("q"))
        return found.select(*by, F.col("q")[0], F.col("q")[1])

    return {
        peer: sparks,
        f"{label}, from a scan": lambda: ss.quantiles(ss.scan_parquet(spark, path), "v", RANKS, by, error=error),
        f"{label}, from a DataFrame": lambda: ss.quantiles(spark.read.parquet(path), "v", RANKS, by, error=error),
    }


def _time_of_peer(bench: Bench, contender: Callable[[], DataFrame], check: Check) -> float:
    """Infinite if Spark's function has to be stopped."""
    timer, start = threading.Timer(_PATIENCE, bench.spark.sparkContext.cancelAllJobs), time.perf_counter()
    timer.start()
    try:
        return bench.race({"": contender}, check, 1)[""]
    except Exception:
        if time.perf_counter() - start < _PATIENCE:
            raise
        return math.inf
    finally:
        timer.cancel()


def _cell(seconds: float, peers_seconds: float | None = None) -> str:
    if math.isinf(seconds):
        return f"stopped at {_PATIENCE}"
    if peers_seconds is None:
        return f"{seconds:.2f}"
    return f"{seconds:.2f} ({'over ' * math.isinf(peers_seconds)}{min(peers_seconds, _PATIENCE) / seconds:.1f})"


def run(bench: Bench) -> None:
    path, cells = bench.files(), {}
    for error in _PEERS:
        for warm_up in _contenders(bench, bench.files(rows=bench.rows // 20), key_for(1000), error).values():
            warm_up().toArrow()
    # One group goes last: there `percentile` must be stopped, and its task runs on, slowing all that follows.
    for by in map(key_for, reversed(_GROUPS)):
        truth = Truth(path, by)
        for error, (peer, _, peers_error) in _PEERS.items():
            ours = _contenders(bench, path, by, error)
            theirs, peers_times, times = ours.pop(peer), [], []
            check = truth.check(np.minimum(0.001, 0.02 * (1 - RANKS)) if error is None else error)
            for _ in range(bench.repeats):
                times.append(bench.race(ours, check, 1))
                if math.inf not in peers_times:
                    peers_times.append(_time_of_peer(bench, theirs, truth.check(peers_error, slack=2)))
            cells.setdefault(peer, []).append(_cell(min(peers_times)))
            for name in ours:
                cells.setdefault(name, []).append(_cell(min(each[name] for each in times), min(peers_times)))
    header = ["Seconds (times as fast as the function above)", *map(title_for, _GROUPS)]
    table("Accuracy on request", header, [[name, *reversed(row)] for name, row in cells.items()])


def _distinct_and_same(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {"distinct": random.random(rows), "same": np.full(rows, 7.0)}


def exact_memory(bench: Bench) -> None:
    """Ten times the workload's rows in one group."""
    path, rows = bench.files(_distinct_and_same, scale=10), []
    for column in ("distinct", "same"):
        for title, read in (("a scan", ss.scan_parquet), ("a DataFrame", lambda spark, at: spark.read.parquet(at))):
            bench.stop()  # new workers, with no peak from earlier work
            spark, start = bench.spark, time.perf_counter()
            found = ss.quantiles(read(spark, path), column, RANKS, error=0).first()
            rows.append([f"{column}, from {title}", f"{time.perf_counter() - start:.1f}", f"{peak_mib():.0f}"])
            _check_exact(path, column, np.array(found))
    table(
        f"Exact answers of {10 * bench.rows:,} values, with a JVM of {bench.jvm}",
        ["Values", "Seconds", "Peak MiB"],
        rows,
    )


def _check_exact(path: str, column: str, answers: np.ndarray) -> None:
    values = pq.read_table(path, columns=[column])[column]
    for rank, answer in zip(RANKS, answers, strict=True):
        below, upto = (pc.sum(test(values, answer)).as_py() for test in (pc.less, pc.less_equal))
        if not below < round(rank * len(values)) <= upto:
            raise AssertionError(f"{answer} is not at rank {rank}")
