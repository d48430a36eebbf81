"""`error=0` against a sort."""

import math
from bisect import bisect_left, bisect_right
from fractions import Fraction
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from frames import as_text, rows
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch.grouped import brackets
from sparksketch.plans import exact

RANKS = [0, 0.001, 0.07, 0.3, 0.5, 0.5004, 0.999, 1]
CRITERIA = ["inclusive", "exclusive", "exclusive_strict", "linear"]
# Each keeps the order of whole numbers, and the last three lie where doubles would blur them.
TYPES = {
    "double": lambda x: pa.array(np.select([x < -98_000, x > 98_000], [-np.inf, np.inf], x / 7)),
    "float": lambda x: pa.array((x / 8).astype(np.float32)),
    "date": lambda x: pa.array(x.astype(np.int32)).view(pa.date32()),
    "string": lambda x: pa.array([f"é{number + 10**6}" for number in x]),
    "bigint": lambda x: pa.array(x + 2**62),
    "decimal": lambda x: pa.array(x + 10**17).cast(pa.decimal128(19, 0)).cast(pa.decimal128(18, 0)),
    "timestamp_ntz": lambda x: pa.array(x + 2**54).view(pa.timestamp("us")),
}
WEIGHTS = {
    None: None,
    "whole": lambda random, n: random.integers(0, 4, n),
    "huge": lambda random, n: random.integers(1, 3, n) << 48,
    "tenths": lambda random, n: random.integers(0, 4, n) / 10,
    "wild": lambda random, n: random.lognormal(0, 6, n),
}


def by_sorting(pairs, criterion):
    """In exact fractions, with each number taken as it is written."""
    pairs = sorted((value, Fraction(str(weight))) for value, weight in pairs if value is not None and weight)
    items, upto = [item for item, _ in pairs], list(accumulate(weight for _, weight in pairs))
    is_fractional = any(weight.denominator > 1 for _, weight in pairs)
    return [at_rank(items, upto, is_fractional, rank, criterion) for rank in RANKS]


def at_rank(items, upto, is_fractional, rank, criterion):
    if not items or (criterion == "exclusive_strict" and rank == 1):
        return None
    rank, total = Fraction(str(rank)), upto[-1]
    if criterion.startswith("exclusive"):
        return items[min(bisect_right(upto, rank * total), len(items) - 1)]
    if criterion == "inclusive":
        return items[bisect_left(upto, rank * total)]
    if is_fractional:
        return float(items[bisect_left(upto, rank * total)])
    whole, share = divmod(rank * (total - 1) + 1, 1)
    low, high = (float(items[min(bisect_left(upto, whole + i), len(items) - 1)]) for i in (0, 1))
    if not share or math.isinf(low) or math.isinf(high):
        return high if share and not math.isinf(low) else low
    return pytest.approx(low + (high - low) * float(share), rel=1e-12)


def drawn(seed):
    """A table of groups from empty to several thousand rows, with ties, NULLs and infinities; and a criterion."""
    random = np.random.default_rng(seed)
    kind, weights = list(TYPES)[seed % len(TYPES)], list(WEIGHTS.values())[seed % len(WEIGHTS)]
    keys = np.repeat(np.arange(6), [1, 10, 300, 2000, 3000, 12_000])
    spread = np.array([1, 9, 99, 3, 10**4, 10**5])[keys]
    numbers = random.integers(-spread, spread) * np.where(keys == 4, random.random(len(keys)) < 0.7, 1)
    order = random.permutation(len(keys)) if seed % 3 else np.argsort(numbers)
    missing = (random.random(len(keys)) < 0.03) | (keys == 0)
    columns = {
        "k": pa.array(keys, mask=keys == 5),
        "v": TYPES[kind](numbers).take(pa.array(np.arange(len(keys)), mask=missing)),
    }
    if weights:
        columns["w"] = pa.array(weights(random, len(keys)), mask=random.random(len(keys)) < 0.03)
    is_number = kind in ("double", "float", "bigint", "decimal")
    return pa.table(columns).take(order), CRITERIA[seed % (4 if is_number else 3)]


def expected(table, criterion):
    groups = {}
    for row in table.to_pylist():
        groups.setdefault(row["k"], []).append((row["v"], row.get("w", 1)))
    return {key: by_sorting(pairs, criterion) for key, pairs in groups.items()}


def check(engine, seed, **options):
    table, criterion = drawn(seed)
    data = engine.scan(table) if seed % 2 else engine.frame(table)
    weight = "w" if "w" in table.column_names else None
    found = ss.quantiles(data, "v", RANKS, "k", weight=weight, criterion=criterion, error=0, **options)
    assert {key: answers for key, *answers in engine.rows(found)} == expected(table, criterion)


@pytest.fixture
def passes(monkeypatch):
    """Grows by one with each pass after the first."""
    made, real = [], exact._another_pass
    monkeypatch.setattr(exact, "_another_pass", lambda *arguments: made.append(real(*arguments)))
    return made


def test_equal_to_a_sort(engine, passes):
    seeds = range(5) if engine.spark else range(20)
    for seed in seeds:
        check(engine, seed, tree=seed == 4)
    assert len(seeds) // 2 < len(passes) <= len(seeds)


def test_brackets_that_miss(engine, monkeypatch, passes):
    monkeypatch.setattr(brackets, "margins", lambda bank, rows, targets: np.zeros(len(rows), np.int64))
    seeds = [0] if engine.spark else [0, 1, 5, 10, 15]
    for seed in seeds:
        check(engine, seed)
    assert len(passes) == 2 * len(seeds)


def test_brackets_that_are_too_full(engine, monkeypatch, passes):
    monkeypatch.setattr(exact, "INSIDE_K", 16)
    found = ss.quantiles(engine.scan({"v": np.arange(10**6)}), "v", [0.25, 0.5], error=0, bounds=True)
    assert engine.rows(found) == [(249_999,) * 3 + (499_999,) * 3] and len(passes) > 1


def test_more_groups_than_the_driver_takes(engine, monkeypatch):
    monkeypatch.setattr(exact, "DRIVER_BYTES", 1)
    check(engine, 5)
    monkeypatch.setattr(exact, "MOST_SORTED_WHOLE", 99)
    with pytest.raises(ss.SketchError, match="more than 2 groups have over 99 values"):
        ss.quantiles(engine.frame({"k": np.arange(400) % 4, "v": np.arange(400)}), "v", 0.5, "k", error=0)


def test_small_groups_and_few_distinct_values_take_one_pass(spark, passes):
    data = spark.range(0, 90_000, 1, 3).selectExpr("id % 100 AS k", "id AS v", "id % 7 AS few")
    assert rows(ss.quantiles(data, "v", 0.5, "k", error=0)) == sorted(((k, 44_900 + k) for k in range(100)), key=repr)
    assert rows(ss.quantiles(data, "few", 0.5, error=1e-9)) == [(3,)]
    assert rows(ss.quantiles(data.where("false"), "v", 0.5, "k", error=0)) == []
    assert rows(ss.describe(data.where("false"), "v", ranks=0.5, error=0)) == [("v", 0, None, None, None)]
    assert not passes


def test_describe_of_a_wide_table(spark, tmp_path):
    columns = [f"if(id % 2 = {i}, null, {'double' if i % 3 else 'int'}(hash(id, {i}))) AS x{i}" for i in range(12)]
    data = spark.range(0, 12_000, 1, 2).selectExpr("string(id % 2) AS k", "id % 3 AS few", *columns)
    data.write.parquet(str(tmp_path / "t"))
    table, described = (
        pq.read_table(tmp_path / "t").to_pandas(),
        ss.describe(ss.scan_parquet(spark, tmp_path / "t"), by="k", error=0),
    )
    assert described.count() == 2 * 13
    for key, name, count, *found in described.collect():
        values = table[name][table["k"] == key].dropna()
        ranks = [0, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999, 1]
        assert [count, *found] == [
            len(values),
            *(np.quantile(values, ranks, method="inverted_cdf") if count else [None] * 9),
        ]


@pytest.mark.parametrize(
    "key",
    [
        "array(0d, -0d, double('nan'), null)[id % 4]",
        "named_struct('t', timestamp_seconds(id % 2), 'a', array(string(id % 3)), 'm', make_ym_interval(1))",
        "collate(array('a', 'A', null, 'b')[id % 4], 'UTF8_LCASE')",
    ],
)
def test_keys_are_found_again(spark, key):
    if spark.version < "4" and "collate" in key:
        pytest.skip("collations need Spark 4")
    data = spark.range(0, 20_000, 1, 2).selectExpr(f"{key} AS k", "hash(id) AS v")
    found = ss.quantiles(data, "v", 0.3, "k", criterion="linear", error=0).select(F.round("p30", 3))
    assert as_text(found) == as_text(data.groupBy("k").agg(F.round(F.percentile("v", 0.3), 3)).drop("k"))


@pytest.mark.parametrize("change", ["one value", "one weight", "one row less", "a group less", "no rows"])
def test_an_input_that_changes_is_refused(tmp_path, monkeypatch, change):
    path, real = tmp_path / "t.parquet", exact._another_pass
    columns = {"k": np.arange(9000) % 2, "v": np.arange(9000.0), "w": np.ones(9000)}
    pq.write_table(pa.table(columns), path)

    def change_first(*arguments):
        columns["v"][7000] += 0.5 * (change == "one value")
        columns["w"][7000] += change == "one weight"
        kept = {"one row less": columns["v"] != 7, "a group less": columns["k"] == 0, "no rows": columns["k"] < 0}
        pq.write_table(pa.table(columns).filter(kept.get(change, columns["k"] >= 0)), path)
        real(*arguments)

    monkeypatch.setattr(exact, "_another_pass", change_first)
    with pytest.raises(ss.SketchError, match="'v': the input changed between two passes"):
        ss.quantiles(ss.scan_parquet(None, path), "v", 0.5, "k", weight="w", error=0)
