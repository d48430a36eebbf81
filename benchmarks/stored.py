"""Roll-ups of stored sketches, beside Spark's own KLL functions on its own sketches of the same values."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.groups import count_rows
from benchmarks.harness import RANK, Bench, report, sums_to, table
from benchmarks.memory import peak_mib
from sparksketch import functions as SF

DAYS, VALUES, WINDOW = 100, 1000, 7
PEER = "`kll_merge_agg_double`"
SPARKS_QUANTILE = f"kll_sketch_get_quantile_double({{}}, {RANK}d)"
CHECKED_IMAGE = (
    "CASE WHEN substring(s, 4, 2) = X'0F01' AND substring(s, 9, 8) = X'0000000000000000' THEN substring(s, 17) "
    "WHEN substring(s, 5, 1) != X'00' THEN raise_error('not KLL') END"
)
ROWS_FLOOR, LISTS_FLOOR = "floor: an empty `mapInArrow`", "floor: an empty function of `collect_list`"


@dataclass
class Stored:
    """A sketch for each day and key, of lognormal values whose scale differs by both. Ten days make a file."""

    bench: Bench

    @property
    def keys(self) -> int:
        return max(self.bench.rows // 10_000, 4)

    def values(self, day: int) -> Any:
        scale = (1 + day / DAYS) * (1 + np.arange(self.keys)[:, None] % 10)
        return np.random.default_rng(day).lognormal(size=(self.keys, VALUES)) * scale

    def folder(self, whose: str) -> str:
        """`ours` or `sparks`."""
        root = self.bench.folder / f"stored-{self.keys}"
        if not (root / "_SUCCESS").exists():
            for side in ("ours", "sparks"):
                (root / side).mkdir(parents=True, exist_ok=True)
            for first in range(0, DAYS, 10):
                for side, sketches in self._sketches(range(first, first + 10), str(root / "values.parquet")).items():
                    pq.write_table(
                        sketches.sort_by([("day", "ascending"), ("key", "ascending")]), root / side / f"{first}.parquet"
                    )
            (root / "values.parquet").unlink()
            (root / "_SUCCESS").touch()
        return str(root / whose)

    def _sketches(self, days: range, scratch: str) -> dict[str, pa.Table]:
        keys = np.arange(self.keys).repeat(VALUES)
        rows = [pa.table({"day": np.full(len(keys), day), "key": keys, "s": self.values(day).ravel()}) for day in days]
        pq.write_table(pa.concat_tables(rows), scratch, row_group_size=len(keys), use_dictionary=["day", "key"])
        spark = self.bench.spark
        ours = ss.build(ss.scan_parquet(spark, scratch), "s", ["day", "key"]).toArrow()
        sparks = spark.read.parquet(scratch).groupBy("day", "key").agg(F.expr("kll_sketch_agg_double(s) AS s"))
        return {"ours": ours.rename_columns(["day", "key", "s"]), "sparks": sparks.toArrow()}

    def read(self, whose: str) -> DataFrame:
        return self.bench.spark.read.parquet(self.folder(whose))

    def sql(self, whose: str, query: str) -> Callable[[], DataFrame]:
        return lambda: self.bench.spark.sql(query.replace("stored", f"parquet.`{self.folder(whose)}`"))

    @cached_property
    def _sample(self) -> Any:
        """By day and key, the values of the first keys."""
        return np.stack([self.values(day)[:20] for day in range(DAYS)])

    def check_by_key(self, result: pa.Table) -> None:
        answers = result.sort_by("key")[1].to_numpy()
        _require(len(answers), self.keys, (self._sample <= answers[:20, None]).mean(axis=(0, 2)))

    def check_total(self, result: pa.Table) -> None:
        _require(len(result), 1, np.mean(self._sample <= result[0][0].as_py()))

    def check_rolling(self, result: pa.Table) -> None:
        answers = result.sort_by([("key", "ascending"), ("day", "ascending")])[2].to_numpy().reshape(-1, DAYS)[:20]
        windows = (self._sample[max(day - WINDOW + 1, 0) : day + 1, : len(answers)] for day in range(DAYS))
        ranks = [(values <= answers[:, day, None]).mean(axis=(0, 2)) for day, values in enumerate(windows)]
        _require(len(result), self.keys // 4 * DAYS, np.array(ranks))


def _require(rows: int, expected: int, ranks: Any) -> None:
    if rows != expected or np.abs(ranks - RANK).max() > 0.015:
        raise AssertionError(f"{rows} rows for {expected}, with a rank off by {np.abs(ranks - RANK).max():.3f}")


def register_floors(bench: Bench) -> None:
    """Functions that only receive their arguments."""
    bench.spark.udf.register(
        "count_each", F.arrow_udf(lambda lists: lists.value_lengths(), "int", F.ArrowUDFType.SCALAR)
    )
    count_all = F.arrow_udf(lambda *arrays: len(arrays[0]), "long", F.ArrowUDFType.GROUPED_AGG)
    bench.spark.udf.register("count_all", count_all)


def _roll_up(data: Stored, by: list[str]) -> dict[str, float]:
    bench, path = data.bench, data.folder("ours")
    select, group = ("SELECT key,", "GROUP BY key") if by else ("SELECT", "")

    def in_sql(whose: str, expression: str) -> Callable[[], DataFrame]:
        return data.sql(whose, f"{select} {expression} FROM stored {group}")

    def merged(source: Any) -> DataFrame:
        return ss.merge(source, "s", by).select(*by, SF.sketch_quantile("s", RANK))

    answers = {
        PEER: in_sql("sparks", SPARKS_QUANTILE.format("kll_merge_agg_double(s)")),
        "`quantiles` from a scan": lambda: ss.quantiles(ss.scan_parquet(bench.spark, path), "s", RANK, by),
        "`quantiles` from a DataFrame": lambda: ss.quantiles(data.read("ours"), "s", RANK, by),
        "`merge` from a scan": lambda: merged(ss.scan_parquet(bench.spark, path)),
        "`merge` from a DataFrame": lambda: merged(data.read("ours")),
        "Spark's aggregate on our sketches": in_sql(
            "ours", SPARKS_QUANTILE.format(f"kll_merge_agg_double({CHECKED_IMAGE})")
        ),
    }
    floors = {
        "floor: PyArrow's read": lambda: pa.table({"rows": [len(pq.read_table(path, columns=[*by, "s"]))]}),
        ROWS_FLOOR: lambda: data.read("ours").select(*by, "s").mapInArrow(count_rows, "rows long"),
    }
    if by:  # these hold a group whole, and with no key it would have all the sketches
        for merge in ("sketch_merge(collect_list(s))", "sketch_merge_agg(s)"):
            answers[f"`{merge}`"] = in_sql("ours", f"sketch_quantile({merge}, {RANK})")
        floors[LISTS_FLOOR] = in_sql("ours", "count_each(collect_list(s))")
        floors["floor: an empty aggregate"] = in_sql("ours", "count_all(s)")
    checks = dict.fromkeys(answers, data.check_by_key if by else data.check_total)
    return bench.race(answers | floors, checks | dict.fromkeys(floors, sums_to(DAYS * data.keys)))


def run(bench: Bench) -> None:
    data = Stored(bench)
    register_floors(bench)
    times = {f"by {data.keys:,} keys": _roll_up(data, ["key"]), "no key": _roll_up(data, [])}
    report(f"Rolling up {DAYS * data.keys:,} stored sketches", times, PEER)


def rolling(bench: Bench) -> None:
    data = Stored(bench)
    register_floors(bench)
    path, some = data.folder("ours"), f"key < {data.keys // 4}"
    over = f"OVER (PARTITION BY key ORDER BY day RANGE {WINDOW - 1} PRECEDING)"

    def in_sql(whose: str, expression: str) -> Callable[[], DataFrame]:
        return data.sql(whose, f"SELECT key, day, {expression} FROM stored WHERE {some}")

    def rolled(source: Any) -> DataFrame:
        return ss.rolling(source, "s", "day", WINDOW, "key").select("key", "day", SF.sketch_quantile("s", RANK))

    answers = {
        PEER: in_sql("sparks", SPARKS_QUANTILE.format(f"kll_merge_agg_double(s) {over}")),
        "`rolling` from a scan": lambda: rolled(ss.scan_parquet(bench.spark, path, some)),
        "`rolling` from a DataFrame": lambda: rolled(data.read("ours").where(some)),
        "`sketch_merge(collect_list(s) OVER w)`": in_sql(
            "ours", f"sketch_quantile(sketch_merge(collect_list(s) {over}), {RANK})"
        ),
        "`sketch_merge_agg(s) OVER w`": in_sql("ours", f"sketch_quantile(sketch_merge_agg(s) {over}, {RANK})"),
    }
    floors = {
        LISTS_FLOOR: in_sql("ours", f"count_each(collect_list(s) {over})"),
        "floor: an empty aggregate": in_sql("ours", f"count_all(s) {over}"),
    }
    parts = data.keys // 4 * sum(min(day + 1, WINDOW) for day in range(DAYS))
    checks = dict.fromkeys(answers, data.check_rolling) | dict.fromkeys(floors, sums_to(parts))
    report("Rolling windows", {f"{data.keys // 4 * DAYS:,} windows": bench.race(answers | floors, checks)}, PEER)


def scale(bench: Bench) -> None:
    """Ten times the sketches are the same files under ten names."""
    data, rows = Stored(bench), []
    folders = [_linked(data, copies) for copies in (1, 10)]
    for title, by, source in (
        ("by key, from a scan", ["key"], ss.scan_parquet),
        ("one key has all, from a scan", [], ss.scan_parquet),
        ("by key, from a DataFrame", ["key"], lambda spark, path: spark.read.parquet(path)),
        ("one key has all, from a DataFrame", [], lambda spark, path: spark.read.parquet(path)),
    ):
        bench.stop()  # new workers, with no peak from earlier work
        seconds = []
        for folder, copies, repeats in zip(folders, (1, 10), (3, 1), strict=True):

            def total(folder: str = folder, by: list[str] = by, source: Any = source) -> DataFrame:
                return ss.merge(source(bench.spark, folder), "s", by).agg(F.sum(SF.sketch_n("s")))

            seconds.append(bench.race({"": total}, sums_to(copies * DAYS * data.keys * VALUES), repeats)[""])
        rows.append([title, *(f"{s:.1f}" for s in seconds), f"{seconds[1] / seconds[0]:.1f}", f"{peak_mib():.0f}"])
    sizes = [f"{copies * DAYS * data.keys:,} sketches, s" for copies in (1, 10)]
    table("Scale of `merge`", ["", *sizes, "Growth", "Peak MiB"], rows)


def _linked(data: Stored, copies: int) -> str:
    files = sorted(Path(data.folder("ours")).iterdir())
    folder = files[0].parents[1] / f"ours-{copies}"
    if not folder.exists():
        folder.mkdir()
        for copy, file in product(range(copies), files):
            os.link(file, folder / f"{copy}-{file.name}")
    return str(folder)
