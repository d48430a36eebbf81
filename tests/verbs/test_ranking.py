import numpy as np
import pytest
from frames import as_text, events, of_items, plan, rows
from helpers import ITEMS, every_type, make
from pyspark.sql import Window
from pyspark.sql import functions as F

import sparksketch as ss

both_routes = pytest.mark.parametrize("broadcast", [None, False])


@both_routes
def test_ranks_equal_cume_dist_while_exact(spark, settings, broadcast):
    settings({"spark.sql.execution.arrow.maxRecordsPerBatch": "37"})
    data = spark.range(0, 900, 1, 3).selectExpr(
        "id AS c0",
        "nullif(id % 7, 0) AS `k.1`",
        "nullif(id * id % 23, 4) AS score",
        "map(id, make_ym_interval(1)) AS row",
    )
    ranked = ss.with_rank(data, "score", ["k.1", F.col("c0") < 100], broadcast=broadcast)
    window = Window.partitionBy("`k.1`", F.col("c0") < 100, F.col("score").isNull()).orderBy("score")
    expected = data.withColumn("rank", F.when(F.col("score").isNotNull(), F.cume_dist().over(window)))
    assert ranked.dtypes == expected.dtypes and as_text(ranked) == as_text(expected)
    late = "c0 > 500 AND rank > 0.5"
    assert as_text(ranked.where(late)) == as_text(expected.where(late))


@pytest.mark.parametrize(("by", "broadcast"), [(None, None), ("k", None), ("k", False)])
def test_columns_keep_their_identity_as_under_with_column(spark, by, broadcast):
    data = events(spark, 8, groups=1).withMetadata("v", {"unit": "ms"}).withColumn("sparksketch_value", F.lit(7))
    ranked = ss.with_rank(data, "v", by, broadcast=broadcast)
    assert rows(ranked.where(data.v > 5).select(data.v, "sparksketch_value", "rank")) == [(6, 7, 0.875), (7, 7, 1)]
    assert ranked.schema.fields[:-1] == data.schema.fields
    joined = data.alias("a").join(spark.range(1).selectExpr("id AS k").alias("b"), F.col("a.k") == F.col("b.k"))
    bucketed = ss.with_bucket(joined, "v", 2, by and F.col("a.k"), broadcast=broadcast)
    assert bucketed.columns == [*joined.columns, "bucket"]
    assert rows(bucketed.where("a.v = 7").select("a.k", "b.k", "bucket")) == [(0, 0, 2)]


def test_rows_are_neither_sorted_nor_shuffled(spark):
    for by in (None, "k"):
        ranked = ss.with_rank(events(spark, 100_000), "v", by)
        assert "Sort" not in plan(ranked) and "hashpartitioning" not in plan(ranked)
        assert ranked.agg(F.max(F.abs(F.col("rank") - F.col("v") / 100_000))).collect()[0][0] < 0.0133


def test_too_many_sketches_are_shuffled_instead(spark, monkeypatch):
    monkeypatch.setattr("sparksketch.spark.scoring._BROADCAST_BYTES", 10_000)
    ranked = ss.with_rank(events(spark, 20_000, groups=5000), "v", "k")
    assert "Broadcast" not in plan(ranked)
    assert rows(ranked.groupBy("rank").count()) == [(rank, 5000) for rank in (0.25, 0.5, 0.75, 1)]


@both_routes
def test_against_stored_sketches(spark, broadcast):
    history = spark.range(1, 9).selectExpr("int(id % 2) AS day", "1 AS k", "id AS v")
    stored = ss.build(history, "v", ["day", "k"], ss.TDigest())
    today = spark.createDataFrame([(1, 2.5), (1, None), (1, float("nan")), (2, 1.0), (1, 99.0)], "k long, v double")
    ranked = ss.with_rank(today, "v", "k", stored, "p", broadcast=broadcast)
    assert as_text(ranked) == as_text(
        today.withColumn("p", F.expr("CASE WHEN k = 1 AND v < 100 THEN least(floor(v) / 8, 1d) END"))
    )
    assert (
        rows(ss.with_rank(today, "v", "k", stored.where("false"), broadcast=broadcast).select("rank")) == [(None,)] * 5
    )


def test_against_sketches_on_the_driver(spark):
    data, sketch = spark.createDataFrame([("a", 2), ("b", 2)], "k string, v int"), make("kll", [1, 2, 3, 4])
    assert rows(ss.with_rank(data, "v", against=sketch, criterion="exclusive")) == [("a", 2, 0.25), ("b", 2, 0.25)]
    assert rows(ss.with_rank(data, "v", "k", {"a": sketch})) == [("a", 2, 0.5), ("b", 2, None)]


@every_type
def test_every_item_type(spark, settings, dtype):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    ranked = ss.with_rank(of_items(spark, dtype, ITEMS[dtype]), "v", against=make("req", ITEMS[dtype], dtype=dtype))
    assert rows(ranked.select("i", "rank")) == [*((i, (i + 1) / 5) for i in range(5)), (5, None)]


def test_buckets(spark):
    even = ss.with_bucket(spark.range(100), "id", 10)
    assert even.dtypes[-1] == ("bucket", "int") and rows(even) == sorted(
        ((i, i // 10 + 1) for i in range(100)), key=repr
    )
    mostly_zeros = spark.range(0, 50_000, 1, 2).selectExpr("if(id % 10 = 0, id + 1, 0) AS v")
    counts = dict(ss.with_bucket(mostly_zeros, "v", 10).where("v = 0").groupBy("bucket").count().collect())
    assert counts == {1: 45_000}


@pytest.mark.parametrize("dtype", ["double", "float", "bigint"])
def test_one_sketch_is_looked_up_in_the_jvm_with_the_same_answers(spark, dtype):
    sketch = make("req", np.random.default_rng(0).integers(-300, 300, 20_000), dtype=dtype).update(ITEMS[dtype][1:-1])
    values = [*ITEMS[dtype], *range(-310, 310), *([] if dtype == "bigint" else [-0.0, float("nan")])]
    data = of_items(spark, dtype, values)
    for name in ("inclusive", "exclusive"):
        data = ss.with_rank(data, "v", against=sketch, name=name, criterion=name)
    data = ss.with_bucket(data, "v", 7, against=sketch)
    assert "Python" not in plan(data) and len(plan(data.where("inclusive > 0.5"))) < 2 * len(plan(data))
    found = np.array([row[2:] for row in sorted(data.collect())], float)
    values = [*map(int if dtype == "bigint" else float, values), None]
    below = sketch.rank(values, "exclusive", natural=True)
    expected = [sketch.rank(values), below / sketch.n, np.minimum(np.floor(below * 7 / sketch.n) + 1, 7)]
    np.testing.assert_array_equal(found.T, expected)


@pytest.mark.parametrize("criterion", ["inclusive", "exclusive"])
def test_sketches_of_keys_are_looked_up_in_the_jvm_unless_it_would_copy_them(spark, settings, criterion):
    random = np.random.default_rng(0)
    sketches = {k: make("kll", random.integers(0, 99, n) / 2, dtype="double") for k, n in enumerate((0, 1, 8, 5000))}
    sketches[None] = make("kll", [-np.inf, 7, np.inf])
    values = [*np.arange(-1, 51, 0.25).tolist(), -np.inf, np.inf]
    data = spark.createDataFrame([(k, v) for k in [*sketches, 9] for v in values], "k int, v double")
    for against in (sketches, {k: sketch for k, sketch in sketches.items() if k is not None}):
        filled = {k: sketch for k, sketch in against.items() if sketch.n}
        expected = [(k, v, filled[k].rank(v, criterion) if k in filled else None) for k, v in rows(data)]
        ranked = ss.with_rank(data, "v", "k", against, criterion=criterion)
        assert "EvalPython" not in plan(ranked) and rows(ranked) == expected
    settings({"spark.sql.codegen.maxFields": "5"})
    ranked = ss.with_rank(data, "v", "k", against, criterion=criterion)
    assert "EvalPython" in plan(ranked) and rows(ranked) == expected
