"""Time and a Python worker's peak memory as the data grows. It reads /proc, so it needs Linux."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.harness import Bench, table
from benchmarks.variations import HUNDRED, hundred
from sparksketch import functions as SF


def skewed(random: np.random.Generator, rows: int) -> dict[str, Any]:
    many = random.integers(0, 5_000_000, rows)
    return {
        "v": random.lognormal(size=rows),
        "few": many % 1000,
        "many": many,
        "hot": many * (random.random(rows) < 0.1),
    }


WIDE = [f"v{i}" for i in range(20)]


def wide_and_sparse(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {"many": random.integers(0, 200_000, rows), **{name: random.lognormal(size=rows) for name in WIDE}}


def _workers(parent: int) -> list[Path]:
    """The /proc folders of the PySpark workers that descend from a process."""
    found = []
    for children in Path(f"/proc/{parent}/task").glob("*/children"):
        for child in map(int, children.read_text().split()):
            folder = Path(f"/proc/{child}")
            found += [folder] * (b"pyspark.daemon" in (folder / "cmdline").read_bytes()) + _workers(child)
    return found


def peak_mib() -> float:
    peaks = (re.search(r"VmHWM:\s+(\d+)", (folder / "status").read_text()) for folder in _workers(os.getpid()))
    return max(int(peak[1]) for peak in peaks if peak) / 1024


def run(bench: Bench) -> None:
    rows = []
    for title, key, scan in [
        ("1,000 groups", "few", True),
        ("1,000 groups, from a DataFrame", "few", False),
        ("5 million groups", "many", True),
        ("one key has 90%", "hot", True),
    ]:
        seconds, peaks = [], []
        bench.stop()  # new workers, with no peak from earlier work
        ss.build(bench.spark.read.parquet(bench.files(skewed)), "v", "few").agg(
            F.sum(SF.sketch_n("v_sketch"))
        ).collect()
        for scale in (1, 10):
            path = bench.files(skewed, scale)

            def total(path: str = path, key: str = key, scan: bool = scan) -> Any:
                data = ss.scan_parquet(bench.spark, path) if scan else bench.spark.read.parquet(path)
                return ss.build(data, "v", key).agg(F.sum(SF.sketch_n("v_sketch")))

            def check(result: pa.Table, scale: int = scale) -> None:
                if result[0][0].as_py() != bench.rows * scale:
                    raise AssertionError(f"n is {result[0][0]}")

            seconds.append(bench.race({"": total}, check, 2)[""])  # the first run may find the files cold
            peaks.append(peak_mib())
        rows.append(
            [title, *(f"{s:.1f}" for s in seconds), f"{seconds[1] / seconds[0]:.1f}", *(f"{p:.0f}" for p in peaks)]
        )
    sizes = [f"{bench.rows * scale / 1e6:g}M rows" for scale in (1, 10)]
    table("Scale", ["", *(f"{s}, s" for s in sizes), "Growth", *(f"{s}, peak MiB" for s in sizes)], rows)


def wide(bench: Bench) -> None:
    """The most memory goes to wide rows in groups too small to shrink."""
    for columns, files, key, count in (
        (WIDE, wide_and_sparse, "many", bench.rows // 5),
        (list(HUNDRED), hundred, "g100", bench.rows // 20),
    ):
        _wide_case(bench, bench.files(files, rows=count), columns, key, count)


def _wide_case(bench: Bench, path: str, columns: list[str], key: str, count: int) -> None:
    rows = []
    for title, source in (("`scan_parquet`", ss.scan_parquet), ("a DataFrame", lambda spark, p: spark.read.parquet(p))):
        bench.stop()
        n = ss.build(source(bench.spark, path), columns, key).agg(F.sum(SF.sketch_n("v19_sketch"))).first()[0]
        if n != count:
            raise AssertionError(f"n is {n}")
        rows.append([title, f"{peak_mib():.0f}"])
    table(f"{len(columns)} columns, {count:,} rows", ["From", "Peak MiB"], rows)
