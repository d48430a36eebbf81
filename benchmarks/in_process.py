"""The verbs and the command line with no JVM, beside DuckDB and Polars on the same cores."""

from __future__ import annotations

import compileall
import csv
import io
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import sparksketch as ss
from benchmarks.accuracy import RANKS, Truth
from benchmarks.harness import Bench, key_for, report, table, title_for
from benchmarks.memory import skewed

_GROUPS = (1, 1_000, 200_000)
_APPROX, _DISC = "DuckDB's `approx_quantile`", "DuckDB's `quantile_disc`"
_CSV_ROWS = 5_000_000
_IN_DUCKDB = """
import duckdb, sys
query = "SELECT g1000, approx_quantile(v, 0.5), approx_quantile(v, 0.999) FROM read_csv(?) GROUP BY 1"
rows = duckdb.execute(query, [sys.argv[1]]).fetchall()
print("g1000,p50,p99_9", *(",".join(map(str, row)) for row in rows), sep="\\n")
"""
_MEASURED = """
import re, sys, time, pandas, sparksketch as ss
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) >> 10
scan = ss.scan_parquet(None, sys.argv[1])
ss.describe(pandas.DataFrame({"v": [1]}))
before, start = peak(), time.perf_counter()
found = ss.describe(scan, "v", sys.argv[2], ranks=0.99)
print(int(found["count"].to_numpy().sum()), round(time.perf_counter() - start, 1), before, peak(), found.nbytes >> 20)
"""


def _contenders(path: str, by: list[str]) -> dict[str, Callable[[], pa.Table]]:
    import duckdb
    import polars as pl

    def in_duckdb(function: str) -> pa.Table:
        answers = f"SELECT {', '.join([*by, function])}(v, [0.5, 0.999]) AS q FROM '{path}/*.parquet' GROUP BY ALL"
        return pa.table(duckdb.sql(f"SELECT {', '.join([*by, 'q[1]', 'q[2]'])} FROM ({answers})"))

    def in_polars() -> pa.Table:
        rows = pl.scan_parquet(f"{path}/*.parquet")
        answers = [pl.col("v").quantile(rank, "equiprobable").alias(str(rank)) for rank in RANKS]
        return (rows.group_by(by).agg(answers) if by else rows.select(answers)).collect().to_arrow()

    return {
        _APPROX: lambda: in_duckdb("approx_quantile"),
        "the default": lambda: ss.quantiles(ss.scan_parquet(None, path), "v", RANKS, by),
        _DISC: lambda: in_duckdb("quantile_disc"),
        "Polars' `quantile`": in_polars,
        "`error=0`": lambda: ss.quantiles(ss.scan_parquet(None, path), "v", RANKS, by, error=0),
    }


def run(bench: Bench) -> None:
    bench.stop()
    path, cells = bench.files(), {}
    for by in map(key_for, _GROUPS):
        truth, every = Truth(path, by), _contenders(path, by)
        checks = dict.fromkeys(every, truth.check(0, slack=1)) | {
            _APPROX: truth.check(0.02, slack=3),
            "the default": truth.check(np.minimum(0.001, 0.02 * (1 - RANKS))),
            "`error=0`": truth.check(0),
        }
        times = bench.race(every, checks)
        for name, seconds in times.items():
            peer = {"the default": _APPROX, "`error=0`": _DISC}.get(name)
            cells.setdefault(name, []).append(f"{seconds:.2f}" + (f" ({times[peer] / seconds:.1f})" if peer else ""))
    header = ["Seconds (times as fast as DuckDB's function above)", *map(title_for, _GROUPS)]
    table("In this process", header, [[name, *row] for name, row in cells.items()])


def frames(bench: Bench) -> None:
    """The rows are in memory already, so the libraries' own exact functions are the peers."""
    import polars as pl

    bench.stop()
    path, times, peer = bench.files(), {}, "pandas' `quantile`"
    in_pandas = pq.read_table(path, columns=["v", *(key_for(groups)[0] for groups in _GROUPS[1:])]).to_pandas()
    in_polars = pl.from_pandas(in_pandas)
    answers = [pl.col("v").quantile(rank, "equiprobable").alias(str(rank)) for rank in RANKS]

    def by_pandas(by: list[str]) -> pd.DataFrame:
        return in_pandas.groupby(by).v.quantile(RANKS, "higher").unstack().rename(columns=str).reset_index()

    for groups in _GROUPS[1:]:
        by = key_for(groups)
        every = {
            peer: partial(by_pandas, by),
            "`quantiles` of a pandas frame": partial(ss.quantiles, in_pandas, "v", RANKS, by),
            "Polars' `quantile`": partial(in_polars.group_by(by).agg, answers),
            "`quantiles` of a Polars frame": partial(ss.quantiles, in_polars, "v", RANKS, by),
        }
        check = Truth(path, by).check(np.minimum(0.001, 0.02 * (1 - RANKS)), slack=1)
        times[title_for(groups)] = bench.race(every, lambda frame, check=check: check(pa.table(frame)))
    report("Frames in this process", times, peer)


def _python(*arguments: Any) -> str:
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def command_line(bench: Bench) -> None:
    bench.stop()
    source, rows = bench.files(rows=_CSV_ROWS), []
    compileall.compile_dir(Path(ss.__file__).parent, quiet=1)  # as pip does when it installs
    data = pq.read_table(source, columns=["g1000", "v"])
    large, small = bench.folder / "large.csv", bench.folder / "small.csv"
    pyarrow.csv.write_csv(data, large)
    small.write_text("g1000,v\n" + "".join(f"{i % 2},{i}\n" for i in range(6)))

    def ours(path: Path) -> str:
        return _python(
            "-m", "sparksketch", "quantiles", path, "-c", "v", "-b", "g1000", "-r", "0.5,0.999", "--format", "csv"
        )

    def check_large(text: str) -> None:
        Truth(source, ["g1000"]).check(0.02)(pyarrow.csv.read_csv(io.BytesIO(text.encode())))

    def check_small(text: str) -> None:
        if text and list(csv.reader(text.splitlines()))[1:] != [["0", "2", "4"], ["1", "3", "5"]]:
            raise AssertionError(text)

    for title, path, peer, arguments, check in (
        (f"{_CSV_ROWS:,} rows", large, "DuckDB, from Python", ["-c", _IN_DUCKDB, large], check_large),
        (
            "six rows",
            small,
            "importing `pyarrow.dataset` and `numpy`",
            ["-c", "import pyarrow.dataset, numpy"],
            check_small,
        ),
    ):
        times = bench.race({"ours": partial(ours, path), "peer": partial(_python, *arguments)}, check)
        rows.append(
            [title, f"{times['ours']:.2f}", peer, f"{times['peer']:.2f}", f"{times['ours'] / times['peer']:.1f}"]
        )
    table("The command line on CSV", ["File", "Seconds", "Peer", "Its seconds", "Times as long"], rows)


def memory(bench: Bench) -> None:
    """With the default budget. It reads /proc, so it needs Linux."""
    bench.stop()
    rows, path = [], bench.files(skewed, 5)
    for title, key in (("1,000 groups", "few"), ("5 million groups", "many"), ("one key has 90%", "hot")):
        count, *figures = _python("-c", _MEASURED, path, key).split()
        if int(count) != 5 * bench.rows:
            raise AssertionError(f"n is {count}")
        rows.append([title, *figures])
    header = ["", "Seconds", "MiB before the call", "Peak MiB", "MiB of the result"]
    table(f"`describe` of {5 * bench.rows:,} rows in this process", header, rows)
