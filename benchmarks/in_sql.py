"""The workload in SQL text alone, in each form that the manual teaches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from benchmarks.groups import KLL
from benchmarks.harness import GROUPS, RANK, Bench, checker, key_for, report, sums_to, title_for
from benchmarks.stored import SPARKS_QUANTILE, register_floors

Queries = dict[str, Callable[[], DataFrame]]


class CountRows:
    """A table function that only receives its table."""

    rows = 0

    def eval(self, table: pa.RecordBatch) -> Iterator[pa.Table]:
        self.rows += table.num_rows
        yield from ()

    def terminate(self) -> Iterator[pa.Table]:
        yield pa.table({"rows": [self.rows]})


def _query(bench: Bench, by: list[str], answer: str, source: str = "") -> Callable[[], DataFrame]:
    grouping = f"GROUP BY {by[0]}" if by else ""
    source = source or f"parquet.`{bench.files()}`"
    return partial(bench.spark.sql, f"SELECT {', '.join([*by, answer])} FROM {source} {grouping}")


def _through_the_data_source(bench: Bench, by: list[str]) -> DataFrame:
    options = f"path '{bench.files()}', columns 'v', by '{''.join(by)}'"
    bench.spark.sql(f"CREATE OR REPLACE TEMP VIEW parts USING sketch_partials OPTIONS ({options})")
    return _query(bench, by, f"sketch_quantile(sketch_merge(collect_list(v_sketch)), {RANK})", "parts")()


def _race(bench: Bench, by: list[str], answers: Queries, floors: Queries) -> dict[str, float]:
    answers = {KLL: _query(bench, by, SPARKS_QUANTILE.format("kll_sketch_agg_double(v)")), **answers}
    checks = dict.fromkeys(answers, checker(bench.files(), by)) | dict.fromkeys(floors, sums_to(bench.rows))
    return bench.race(answers | floors, checks)


def local_sketches(bench: Bench) -> None:
    bench.spark.udtf.register("count_rows", F.arrow_udtf(CountRows, returnType="rows long"))
    times = {}
    for groups in GROUPS:
        by = key_for(groups)
        rows = f"TABLE(SELECT {', '.join([*by, 'v'])} FROM parquet.`{bench.files()}`)"
        merged = f"sketch_quantile(sketch_merge(collect_list(sketch)), {RANK})"
        answers = {
            "the data source": partial(_through_the_data_source, bench, by),
            "the table function": _query(bench, ["key"] if by else [], merged, f"sketch_partials({rows})"),
        }
        floors = {"floor: an empty table function": _query(bench, [], "rows", f"count_rows({rows})")}
        times[title_for(groups)] = _race(bench, by, answers, floors)
    report("SQL, with local sketches", times, KLL)


def shuffled_rows(bench: Bench) -> None:
    """Without 200,000 groups, where Spark's calls of an empty aggregate alone take over a minute."""
    register_floors(bench)
    times = {}
    for groups in GROUPS[:-1]:
        by = key_for(groups)
        answers = {
            "`sketch_of(collect_list(v))`": _query(bench, by, f"sketch_quantile(sketch_of(collect_list(v)), {RANK})"),
            "`sketch_agg(v)`": _query(bench, by, f"sketch_quantile(sketch_agg(v), {RANK})"),
        }
        floors = {
            "floor: an empty function of `collect_list`": _query(bench, by, "count_each(collect_list(v))"),
            "floor: an empty aggregate": _query(bench, by, "count_all(v)"),
        }
        times[title_for(groups)] = _race(bench, by, answers, floors)
    report("SQL, with shuffled rows", times, KLL)
