"""The workload stored as Delta and as Iceberg, a computed key, and a worker's memory on one large file."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.groups import KLL
from benchmarks.harness import RANK, Bench, Check, checker, table
from benchmarks.memory import peak_mib
from sparksketch import functions as SF

Scans = dict[str, Callable[[], ss.ParquetScan]]

DAYS, ZONE = 7, "America/New_York"
FIRST_MIDNIGHT = np.datetime64("2024-03-07T05:00", "us")  # of a week in which the clocks change
WEEK = np.timedelta64(DAYS * 24 - 1, "h") // np.timedelta64(1, "us")
BYTES_A_ROW = 100  # of the large file, for each of `--rows`: 2 GB by default


def timed(random: np.random.Generator, rows: int) -> dict[str, Any]:
    moments = pa.array(FIRST_MIDNIGHT + random.integers(0, WEEK, rows), pa.timestamp("us", "UTC"))
    return {"v": random.lognormal(size=rows), "g1000": random.integers(0, 1000, rows), "ts": moments}


@contextmanager
def scans_of(bench: Bench, path: str) -> Iterator[Scans]:
    """The three scans, of the very same files."""
    from deltalake import convert_to_deltalake
    from pyiceberg.catalog.sql import SqlCatalog

    files = sorted(Path(path).resolve().glob("*.parquet"))
    with tempfile.TemporaryDirectory(dir=bench.folder.resolve()) as scratch:
        delta = Path(scratch, "delta")
        delta.mkdir()
        for file in files:
            os.link(file, delta / file.name)
        convert_to_deltalake(delta)
        catalog = SqlCatalog("bench", uri="sqlite:///:memory:", warehouse=f"file://{scratch}")
        catalog.create_namespace("db")
        iceberg = catalog.create_table("db.t", pq.read_schema(files[0]))
        iceberg.add_files(list(map(str, files)))
        catalog.close()
        yield {
            "`scan_parquet`": lambda: ss.scan_parquet(bench.spark, path),
            "`scan_delta`": lambda: ss.scan_delta(bench.spark, delta),
            "`scan_iceberg`": lambda: ss.scan_iceberg(bench.spark, iceberg.metadata_location),
        }


def by_group(scan: Callable[[], ss.ParquetScan]) -> DataFrame:
    return ss.build(scan(), "v", "g1000").select("g1000", SF.sketch_quantile("v_sketch", RANK))


def by_group_and_day(scan: Callable[[], ss.ParquetScan]) -> DataFrame:
    built = ss.build(scan().withColumn("day", "date(ts)"), "v", ["g1000", "day"])
    return built.select("g1000", "day", SF.sketch_quantile("v_sketch", RANK))


def sparks_by_group_and_day(bench: Bench, path: str) -> DataFrame:
    grouped = bench.spark.read.parquet(path).groupBy("g1000", F.expr("date(ts)"))
    return grouped.agg(F.expr(f"kll_sketch_get_quantile_double(kll_sketch_agg_double(v), {RANK}d)"))


def daily_checker(path: str, scratch: Path) -> Check:
    """Checks as for one key, which is made of the group and of the day that Arrow finds."""

    def joined(groups: pa.ChunkedArray, days: pa.ChunkedArray) -> np.ndarray:
        return groups.to_numpy() * DAYS + days.cast(pa.int32()).to_numpy() % DAYS

    data = pq.read_table(path)
    days = data["ts"].cast(pa.timestamp("us", ZONE)).cast(pa.date32())
    pq.write_table(pa.table({"key": joined(data["g1000"], days), "v": data["v"]}), scratch)
    check = checker(str(scratch), ["key"])
    scratch.unlink()
    return lambda result: check(pa.table({"key": joined(result[0], result[1]), "v": result[2]}))


def run(bench: Bench) -> None:
    path = bench.files(timed)
    bench.spark.conf.set("spark.sql.session.timeZone", ZONE)
    with scans_of(bench, path) as scans:
        plain = {name: partial(by_group, scan) for name, scan in scans.items()}
        daily = {name: partial(by_group_and_day, scan) for name, scan in scans.items()}
        daily[KLL] = partial(sparks_by_group_and_day, bench, path)
        for contender in (*plain.values(), *daily.values()):  # warms the JVM and the workers
            contender().toArrow()
        times = bench.race(plain, checker(path, ["g1000"]))
        rows = [[name, f"{took:.2f}", f"{took / times['`scan_parquet`']:.2f}"] for name, took in times.items()]
        table("Tables, 1,000 groups", ["", "Seconds", "Times as long as `scan_parquet`"], rows)
        times = bench.race(daily, daily_checker(path, bench.folder / "keys.parquet"))
        rows = [[name, f"{took:.2f}", f"{times[KLL] / took:.2f}"] for name, took in times.items()]
        table(f"1,000 groups and `date(ts)`, {DAYS} days in {ZONE}", ["", "Seconds", f"Times as fast as {KLL}"], rows)
    bench.spark.conf.unset("spark.sql.session.timeZone")


def write_large_file(file: Path, size: int) -> int:
    """Row groups of a million rows until the file has `size` bytes. Gives the number of rows."""
    rows = pa.table(timed(np.random.default_rng(0), 1 << 20))
    count = 0
    with pq.ParquetWriter(file, rows.schema, use_dictionary=["g1000"]) as writer:
        while not count or file.stat().st_size < size:
            writer.write_table(rows)
            count += len(rows)
    return count


def memory(bench: Bench) -> None:
    folder = bench.folder / "one-file"
    folder.mkdir(parents=True, exist_ok=True)
    count = write_large_file(folder / "0.parquet", bench.rows * BYTES_A_ROW)
    size, rows = (folder / "0.parquet").stat().st_size, []
    with scans_of(bench, str(folder)) as scans:
        for name, scan in scans.items():
            bench.stop()  # new workers, with no peak from earlier work
            built = ss.build(scan().withColumn("day", "date(ts)"), "v", ["g1000", "day"])
            n = built.agg(F.sum(SF.sketch_n("v_sketch"))).first()[0]
            if n != count:
                raise AssertionError(f"n is {n}")
            rows.append([name, f"{peak_mib():.0f}"])
    shutil.rmtree(folder)
    table(f"One file of {size / 1e9:.1f} GB, {count:,} rows, by group and day", ["From", "Peak MiB"], rows)
