"""The workload's files, the Spark session, and timing with checked answers."""

from __future__ import annotations

import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

import sparksketch as ss

GROUPS = (1, 1_000, 20_000, 200_000)
RANK = 0.99
Columns = Callable[[np.random.Generator, int], dict[str, Any]]
Check = Callable[[Any], None]


def standard(random: np.random.Generator, rows: int) -> dict[str, Any]:
    keys = {f"g{groups}": random.integers(0, groups, rows) for groups in GROUPS[1:]}
    return {"v": random.lognormal(size=rows), **keys, "text": pa.array(keys["g1000"]).cast(pa.string())}


def key_for(groups: int) -> list[str]:
    return [] if groups == 1 else [f"g{groups}"]


def title_for(groups: int) -> str:
    return "1 group" if groups == 1 else f"{groups:,}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def report(title: str, times: Mapping[str, Mapping[str, float]], peer: str) -> None:
    """A column for each case in `times`, and a row for each contender."""

    def cell(case: Mapping[str, float], name: str) -> str:
        if name not in case:
            return ""
        return f"{case[name]:.2f}" + ("" if name == peer else f" ({case[peer] / case[name]:.2f})")

    names = dict.fromkeys(name for case in times.values() for name in case)
    rows = [[name, *(cell(case, name) for case in times.values())] for name in names]
    table(title, ["Seconds (times as fast as the first row)", *times], rows)


class Bench:
    def __init__(self, folder: Path, rows: int, repeats: int, against: str, jvm: str = "4g") -> None:
        self.folder, self.rows, self.repeats, self.against = folder, rows, repeats, against
        self.jvm = jvm
        self._spark: SparkSession | None = None

    @property
    def spark(self) -> SparkSession:
        if self._spark is None:
            warnings.simplefilter("ignore", FutureWarning)
            os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
            builder = SparkSession.builder.master("local[2]").config("spark.driver.memory", self.jvm)
            builder = builder.config("spark.driver.bindAddress", "127.0.0.1").config("spark.driver.host", "127.0.0.1")
            builder = builder.config("spark.ui.enabled", "false").config("spark.ui.showConsoleProgress", "false")
            self._spark = ss.setup(builder.config("spark.log.level", "ERROR").getOrCreate())
        return self._spark

    def stop(self) -> None:
        if self._spark is not None:
            self._spark.stop()
            self._spark = None

    def files(self, columns: Columns = standard, scale: int = 1, rows: int | None = None) -> str:
        """A folder of 4 * scale Parquet files with `rows` * scale rows."""
        rows = rows or self.rows
        folder = self.folder / f"{columns.__name__}-{rows * scale}"
        if not (folder / "_SUCCESS").exists():
            folder.mkdir(parents=True, exist_ok=True)
            for i in range(4 * scale):
                pq.write_table(pa.table(columns(np.random.default_rng(i), rows // 4)), folder / f"{i}.parquet")
            (folder / "_SUCCESS").touch()
        return str(folder)

    def race(
        self,
        contenders: Mapping[str, Callable[[], Any]],
        check: Check | Mapping[str, Check],
        repeats: int | None = None,
    ) -> dict[str, float]:
        """Each contender's best time. They take turns, so that a slow spell of the machine hits all alike."""
        best = dict.fromkeys(contenders, np.inf)
        for _ in range(repeats or self.repeats):
            for name, contender in contenders.items():
                start = time.perf_counter()
                result = contender()
                result = result.toArrow() if isinstance(result, DataFrame) else result
                best[name] = min(best[name], time.perf_counter() - start)
                (check[name] if isinstance(check, Mapping) else check)(result)
        return best


def checker(path: str, by: Sequence[str], columns: Sequence[str] = ("v",)) -> Check:
    """Checks a table of the key and a quantile of each column: every group is there, and near its true rank."""
    data = pq.read_table(path, columns=[*by, *columns])
    keys = data[by[0]].cast(pa.int64()).to_numpy() if by else np.zeros(len(data), np.int64)
    counts = np.bincount(keys)
    present = counts > 0

    def check(result: pa.Table) -> None:
        if len(result) != present.sum():
            raise AssertionError(f"{len(result)} groups, not {present.sum()}")
        for i, column in enumerate(columns, len(by)):
            answers = np.zeros(len(counts))
            answers[result[0].cast(pa.int64()).to_numpy() if by else 0] = (
                result[i].to_numpy() if by else result[i][0].as_py()
            )
            ranks = np.bincount(keys, data[column].to_numpy() <= answers[keys])[present] / counts[present]
            if (np.abs(ranks - RANK) > 0.02 + 1 / counts[present]).any():
                raise AssertionError(f"a rank of {column} is off by {np.abs(ranks - RANK).max():.3f}")

    return check


def sums_to(total: int) -> Check:
    def check(result: pa.Table) -> None:
        if sum(result.columns[-1].to_pylist()) != total:
            raise AssertionError("rows were lost")

    return check
