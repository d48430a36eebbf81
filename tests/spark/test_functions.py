"""The column functions, from Python and from SQL."""

import math
from decimal import Decimal

import numpy as np
import pytest
from frames import events, fails, needs_arrow_udfs, of_items, plan, rows
from helpers import ITEMS, KINDS, assert_within_bound, every_type, make
from pyspark.sql import Window
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.spark import compat


def test_aggregators_give_the_bytes_of_a_local_sketch_in_any_row_order(spark):
    data = events(spark, 80_000, groups=2).withColumn("w", F.col("v") % 5 / 4)
    data.orderBy(F.rand(1)).repartition(3).createOrReplaceTempView("shuffled")
    calls = [f"sketch_agg(v, '{kind}')" for kind in KINDS] + ["sketch_agg(v)", "sketch_agg(v, 'req', 50, w)"]
    in_sql = rows(spark.sql(f"SELECT k, {', '.join(calls)} FROM shuffled GROUP BY k"))
    calls = [SF.sketch_agg("v", make(kind)) for kind in KINDS] + [
        SF.sketch_agg("v"),
        SF.sketch_agg("v", ss.ReqSketch(50), "w"),
    ]
    assert rows(data.groupBy("k").agg(*calls)) == in_sql
    for key, *stored in in_sql:
        values = np.arange(key, 80_000, 2.0)
        local = [*(make(kind, values) for kind in [*KINDS, "kll"]), make("req", values, values % 5 / 4, k=50)]
        assert stored == [sketch.to_bytes() for sketch in local]


def test_windows(spark):
    data = spark.createDataFrame([(1, 10), (2, None), (3, 30), (4, 2**53 + 1)], "day int, v long").withColumn(
        "k", F.lit(0)
    )
    trailing, whole = Window.partitionBy("k").orderBy("day").rowsBetween(-1, 0), Window.partitionBy("k")
    sketched = data.select("day", "k", SF.sketch_agg("v").over(trailing).alias("s"))
    found = sketched.select(
        "day", SF.sketch_max("s", dtype="bigint"), SF.sketch_n(SF.sketch_merge_agg("s").over(whole))
    )
    assert rows(found) == [(1, 10, 5), (2, 10, 5), (3, 30, 5), (4, 2**53 + 1, 5)]


@pytest.mark.parametrize("kind", ["'req', 20", "'tdigest'"])
def test_an_empty_frame_merges_with_the_others(spark, kind):
    frames = spark.sql(
        f"SELECT sketch_agg(id, {kind}) OVER (ORDER BY id ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING) AS s FROM range(3)"
    )
    assert rows(frames.selectExpr("sketch_n(sketch_merge_agg(s))")) == [(2,)]
    assert ss.collect(frames, "s").n == 2
    empty, first, second = (ss.from_bytes(stored) for (stored,) in frames.collect())
    assert (empty.n, first.merge(empty, second).n) == (0, 2)


@needs_arrow_udfs
def test_results_are_named_after_their_columns(spark):
    sketched = events(spark, 10).agg(SF.sketch_agg("v"), SF.sketch_agg("v", weight="k"))
    assert sketched.columns == ["sketch_agg(v)", "sketch_agg(v, k)"]
    assert sketched.toDF("s", "v").select(SF.sketch_rank("s", "v")).columns == ["sketch_rank(s, v)"]


@needs_arrow_udfs
def test_collations_as_in_the_verbs(spark):
    texts = spark.sql("SELECT collate(s, 'UTF8_LCASE') AS s, s AS raw, 1 AS v FROM VALUES 'a', 'A', 'B' t(s)")
    texts.createOrReplaceTempView("texts")
    for keys, group in (("s", "key"), ("v, s", "keys")):
        partials = f"sketch_partials(TABLE(SELECT {keys}, v AS value FROM texts))"
        assert rows(spark.sql(f"SELECT sketch_n(sketch_merge_agg(sketch)) FROM {partials} GROUP BY {group}")) == [
            (1,),
            (2,),
        ]
    with fails("cannot be string and string collate UTF8_LCASE"):
        spark.sql("SELECT * FROM sketch_partials(TABLE(SELECT s, raw, v FROM texts))").collect()
    for refused in (
        lambda: spark.sql("SELECT * FROM sketch_partials(TABLE(SELECT s FROM texts))"),
        lambda: texts.agg(SF.sketch_agg("s")),
        lambda: texts.select(SF.sketch_rank(make("kll", ["a"]), "s")),
        lambda: ss.build(texts, "s"),
    ):
        with fails("UTF-8 byte order"):
            refused().collect()
    # In SQL, Spark tells an aggregate nothing of a collation. The manual gives this way to sketch in its order.
    assert rows(texts.selectExpr("sketch_max_string(sketch_agg(lower(s)))")) == [("b",)]


@needs_arrow_udfs
def test_months_reach_sql_functions_in_a_struct(spark):
    spark.range(9).selectExpr("cast(id AS INTERVAL YEAR) AS age").createOrReplaceTempView("ages")
    partials = "SELECT sketch_merge_agg(sketch) FROM sketch_partials(TABLE(SELECT struct(age) FROM ages))"
    for built in ("SELECT sketch_agg(struct(age)) FROM ages", partials):
        asked = "sketch_quantile_months(s, 0.5), sketch_rank(s, struct(INTERVAL 2 YEARS))"
        assert rows(spark.sql(f"SELECT {asked} FROM ({built}) t(s)")) == [(48, 1 / 3)]
    with fails("struct(value)"):
        spark.sql("SELECT * FROM sketch_partials(TABLE(SELECT age FROM ages))").collect()


@pytest.fixture
def mixed(spark):
    """Sketches of every family, small and large, with an empty one and a NULL."""
    sketches = [make(kind, np.arange(n) ** 1.5, weight) for kind in KINDS for n, weight in ((9, 0.25), (5000, None))]
    stored = [sketch.to_bytes() for sketch in [*sketches, make("req")]]
    spark.createDataFrame(list(enumerate([*stored, None])), "i int, s binary").coalesce(1).createOrReplaceTempView(
        "mixed"
    )
    return sketches


def test_queries_equal_the_local_answers(spark, mixed):
    criteria = ["inclusive", "exclusive", "linear"]
    frame = (
        spark.table("mixed")
        .withColumn("c", F.array(*map(F.lit, criteria))[F.col("i") % 3])
        .withColumn("r", F.col("i") / 16)
    )
    in_python = frame.select(
        "i",
        SF.sketch_quantile("s", "r", F.col("c")),
        SF.sketch_quantiles("s", [0.07, None, 1], "exclusive_strict"),
        SF.sketch_rank("s", "i", F.col("c")),
        SF.sketch_cdf("s", [1, 8]),
        SF.sketch_pmf("s", [1, 8], "exclusive"),
        SF.sketch_n("s"),
        SF.sketch_min("s"),
        SF.sketch_max("s"),
        SF.sketch_ks("s", F.lit(mixed[1].to_bytes())).distance,
    )
    in_sql = frame.selectExpr(
        "i",
        "sketch_quantile(s, r, c)",
        "sketch_quantiles(s, array(0.07, null, 1), 'exclusive_strict')",
        "sketch_rank(s, i, c)",
        "sketch_cdf(s, array(1, 8))",
        "sketch_pmf(s, array(1, 8), 'exclusive')",
        "sketch_n(s)",
        "sketch_min(s)",
        "sketch_max(s)",
        f"sketch_ks(s, X'{mixed[1].to_bytes().hex()}').distance",
    )
    expected = [
        (
            i,
            s.quantile(i / 16, criteria[i % 3]),
            [s.quantile(0.07, "exclusive"), None, None],
            s.rank(i, criteria[i % 3]),
            s.cdf([1, 8]).tolist(),
            s.pmf([1, 8], "exclusive").tolist(),
            s.n,
            s.min,
            s.max,
            ss.ks_test(s, mixed[1]).distance,
        )
        for i, s in enumerate(mixed)
    ]
    expected += [(12, *[None] * 5, 0, None, None, None), (13, *[None] * 9)]
    assert rows(in_python) == rows(in_sql) == sorted(expected, key=repr)


def test_bounds_summary_and_exchange(spark, mixed):
    frame = spark.table("mixed").where("i IN (1, 3, 13)")
    back = SF.sketch_from_datasketches(SF.sketch_to_datasketches("s"), "double")
    found = frame.select("i", SF.sketch_rank_bounds("s", 0.9, 3), back == F.col("s"), SF.sketch_summary("s")).collect()
    assert [tuple(row[1]) for row in found[:2]] == [mixed[i].rank_bounds(0.9, 3) for i in (1, 3)]
    assert found[0][2] and found[1][2] and tuple(found[2]) == (13, None, None, None)
    assert tuple(found[0][3])[:7] == ("KLL", 200, "double", 5000, mixed[1].num_retained, False, "0")
    with fails("sketch_to_datasketches", "fractional"):
        spark.sql("SELECT sketch_to_datasketches(s) FROM mixed WHERE i = 0").collect()
    scaled = "sketch_from_datasketches(sketch_to_datasketches(s, true), 'double')"
    assert rows(spark.sql(f"SELECT sketch_quantile({scaled}, 0.5) FROM mixed WHERE i = 0")) == [(8,)]


def test_null_arguments(spark, mixed):
    calls = ["quantile(s, null)", "quantile(s, 0.5, null)", "quantiles(s, null)", "rank(s, null)", "cdf(s, null)",
             "rank(s, double('nan'))", "rank_bounds(s, null).lower", "ks(s, null).differs", "n(null)",
             "from_datasketches(s, null)"]  # fmt: skip
    found = spark.table("mixed").where("i = 1").selectExpr(*(f"sketch_{call}" for call in calls))
    assert rows(found) == [(None,) * len(calls)]


def test_one_sketch_against_many_rows(spark):
    sketch = make("kll", np.arange(100))
    found = spark.range(0, 100, 1, 1).select(SF.sketch_rank(sketch, "id"), SF.sketch_quantile(sketch, F.col("id") / 99))
    assert [tuple(row) for row in found.collect()] == [((i + 1) / 100, i) for i in range(100)]


@every_type
def test_every_item_type(spark, settings, dtype):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    if "month" in dtype and not compat.HAS_ARROW_UDFS:
        pytest.skip("pandas cannot take a year-month interval")
    data, local = of_items(spark, dtype, ITEMS[dtype]), make("kll", ITEMS[dtype], dtype=dtype)
    assert rows(data.agg(SF.sketch_agg("v"))) == [(local.to_bytes(),)]
    both = data.withColumn("s", F.lit(local.to_bytes())).withColumn("r", F.expr("nullif(i + 1, 6) / 5"))
    suffix = dtype.replace("(", " ").split()[0]
    suffix, same = ("months", "int(cast(v AS INTERVAL MONTH))") if "month" in dtype else (suffix, "v")
    checks = both.select(
        SF.sketch_quantile("s", "r", dtype=dtype).eqNullSafe(F.col("v")),
        SF.sketch_quantiles("s", [F.col("r")], dtype=dtype)[0].eqNullSafe(F.col("v")),
        SF.sketch_rank("s", "v").eqNullSafe(F.col("r")),
        F.expr(f"sketch_quantile_{suffix}(s, r) <=> {same} AND (i > 0 OR sketch_min_{suffix}(s) = {same})"),
    )
    assert rows(checks) == [(True,) * 4] * 6


@pytest.mark.parametrize(
    ("item", "form"),
    [(2**53 + 1, "sketch_quantile_bigint"), ("a", "_string"), (Decimal("1234567890.1234567"), "_decimal")],
)
def test_a_double_that_would_alter_the_item_is_refused(spark, item, form):
    with fails(form, "dtype="):
        spark.range(1).select(SF.sketch_quantile(make("kll", [item]), 0.5)).collect()


def test_errors_name_the_column(spark):
    frame = spark.createDataFrame([(make("kll", [1.0]).to_bytes()[:-2], 1.0)], "latency_sketch binary, v double")
    with fails("column 'latency_sketch'", "damaged"):
        frame.select(SF.sketch_n("latency_sketch")).collect()
    with fails("sketch_agg", "k must be a whole number from 8"):
        frame.selectExpr("sketch_agg(v, 'kll', 3)").collect()
    with fails("weights must be finite"):
        frame.agg(SF.sketch_agg("v", weight=F.lit(math.nan))).collect()


def test_sql_on_any_spark_is_exact_or_says_why_not(spark):
    query = "SELECT sketch_max_bigint(sketch_agg(v)) FROM VALUES (9007199254740993), (NULL) t(v)"
    if compat.HAS_ARROW_UDFS:
        assert rows(spark.sql(query)) == [(2**53 + 1,)]
        return
    assert rows(spark.sql(query + " WHERE v IS NOT NULL")) == [(2**53 + 1,)]
    for refused in (query, "SELECT sketch_agg(now())", "SELECT * FROM sketch_partials(TABLE(SELECT 1))"):
        with fails("Spark 4.1"):
            spark.sql(refused).collect()


@needs_arrow_udfs
def test_partials_are_built_before_any_shuffle(spark):
    events(spark, 30_000).createOrReplaceTempView("events")
    partials = spark.sql("SELECT * FROM sketch_partials(TABLE(SELECT nullif(k, 3), v FROM events), 'req', 50)")
    assert "Exchange" not in plan(partials) and partials.count() == 3 * 4
    merged = dict(partials.groupBy("key").agg(F.expr("sketch_merge_agg(sketch)")).collect())
    assert set(merged) == {"0", "1", "2", None}
    assert ss.from_bytes(merged[None]).k == 50
    assert_within_bound(ss.from_bytes(merged[None]), np.arange(3, 30_000, 4.0))
    whole = "SELECT sketch_n(sketch_merge_agg(sketch)) FROM sketch_partials(TABLE(SELECT v FROM events))"
    assert rows(spark.sql(whole)) == [(30_000,)]


@needs_arrow_udfs
def test_partials_with_several_keys_and_a_weight(spark, settings):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    found = spark.sql("""
        SELECT unix_seconds(timestamp(keys[0])), keys[1], sketch_n(sketch_merge_agg(sketch))
        FROM sketch_partials(
          TABLE(SELECT timestamp_seconds(1730611800 + id % 2 * 3600), 'a', id, 0.5 AS hits FROM range(10)),
          weight => 'hits')
        GROUP BY keys""")
    assert rows(found) == [(1730611800, "a", 2.5), (1730615400, "a", 2.5)]


@needs_arrow_udfs
@pytest.mark.parametrize("key", ["array(id)", "map(id, 1)", "binary('a')"])
def test_partials_refuse_a_key_that_is_not_text(spark, key):
    with fails("cannot give a key of type"):
        spark.sql(f"SELECT * FROM sketch_partials(TABLE(SELECT {key} AS k, id FROM range(3)))").collect()


def test_setup_respects_the_user(spark, settings):
    name = "spark.sql.execution.arrow.maxBytesPerBatch"
    assert spark.conf.get(name).startswith("2147483647")
    settings({name: "1000000"})
    ss.setup(spark, sql=False)
    assert spark.conf.get(name).startswith("1000000")
    spark.conf.unset(name)
    ss.setup(spark, sql=False, arrow=False)
    assert ss.collect(events(spark), "v").n == 20_000 and spark.conf.get(name, None) is None
