import datetime as dt
import gc
import math
import sys
import time
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from frames import as_text, events, fails, of_items, plan, rows
from helpers import ITEMS, UTC, assert_within_bound, every_kind, every_type, make
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.grouped.stages import BuildStage
from sparksketch.grouped.worker import prepare_worker
from sparksketch.spark import compat


@every_kind
def test_build_store_and_roll_up(spark, kind, tmp_path):
    data = (
        events(spark, 60_000).withColumn("day", (F.col("v") / 10_000).cast("int")).withColumn("w", F.col("v") % 3 / 2)
    )
    ss.build(data, "v", ["day", "k"], make(kind), weight="w").write.parquet(str(tmp_path / "daily"))
    daily = spark.read.parquet(str(tmp_path / "daily"))
    total = ss.merge(daily, "v_sketch", by="k")
    assert daily.columns == ["day", "k", "v_sketch"] and total.columns == ["k", "v_sketch"]
    found = rows(total)
    assert [key for key, _ in found] == [0, 1, 2, 3]
    for key, stored in found:
        sketch, values = ss.from_bytes(stored), np.arange(key, 60_000, 4.0)
        assert type(sketch) is type(make(kind)) and sketch.n == (values % 3 / 2).sum()
        assert_within_bound(sketch, values, values % 3 / 2)


def test_only_sketches_cross_the_shuffle(spark, jvm, settings):
    settings({"spark.sql.adaptive.enabled": "false"})
    built = ss.build(events(spark, 100_000, partitions=3).withColumn("u", -F.col("v")), ["v", "u"], by="k")
    assert [ss.from_bytes(row.u_sketch).n for row in built.collect()] == [25_000] * 4
    node, names = built._jdf.queryExecution().executedPlan(), []
    while not node.children().isEmpty():
        names.append(node.nodeName().replace("Python", ""))
        if names[-1] == "Exchange":
            assert node.metrics().apply("shuffleRecordsWritten").value() == 3 * 4
        node = node.children().head()
    assert [name for name in names if name in ("Exchange", "MapInArrow")] == ["MapInArrow", "Exchange", "MapInArrow"]


def test_a_small_budget_emits_early_and_loses_nothing(spark):
    found = ss.collect(events(spark, 50_000, groups=500), "v", by="k", memory="64k")
    assert len(found) == 500
    assert all(sketch == make("kll", np.arange(key, 50_000, 500.0)) for key, sketch in found.items())


def test_many_partitions_merge_in_two_stages(spark):
    assert plan(ss.build(events(spark, partitions=200), "v", "k")).count("Exchange") == 1
    for wide in (events(spark, partitions=201), events(spark).repartition(999, "v")):
        assert plan(ss.build(wide, "v", "k")).count("MapInArrow") == 3
    for by in ("k", None):
        found = ss.collect(events(spark, 80_000, partitions=8), "v", by, tree=True)
        assert_within_bound(found[1] if by else found, np.arange(1, 80_000, 4.0) if by else np.arange(80_000.0))
        assert (found[1] if by else found).n == (20_000 if by else 80_000)


@pytest.mark.parametrize("tree", [False, True])
def test_small_and_large_groups_side_by_side(spark, tree):
    # Key k has the values k * k to k * k + 2 * k, dealt over three partitions.
    frame = spark.range(300**2).select(F.floor(F.sqrt("id")).alias("k"), F.col("id").alias("v")).repartition(3)
    found = ss.describe(frame, "v", "k", ss.KllSketch(600), ranks=0.5, memory="2m", tree=tree)
    assert sorted(rows(found)) == [(k, "v", 2 * k + 1, k * k, k * k + k, k * k + 2 * k) for k in range(300)]


def test_a_worker_leaves_its_modules_out_of_garbage_collection(spark):
    def frozen(batches):
        list(BuildStage(ss.KllSketch().spec, 0, ["id"], None, 1 << 20, bare=True)(batches))
        yield pa.record_batch([[gc.get_freeze_count()]], ["count"])

    assert spark.range(0, 1, 1, 1).mapInArrow(frozen, "count long").first()[0] > 10_000
    before = gc.get_freeze_count()
    prepare_worker.__wrapped__()  # but the driver is left alone
    assert gc.get_freeze_count() == before


def test_same_bytes_on_both_sides_and_in_any_partitioning_of_stored_sketches(spark):
    built = ss.build(events(spark, 40_000, groups=20), "v", "k")
    assert rows(built.join(built.toDF("k", "other"), "k").select(F.col("v_sketch") == F.col("other"))) == [(True,)] * 20
    stored = spark.createDataFrame(rows(built), built.schema)
    first, *others = (ss.from_bytes(data) for _, data in rows(stored))
    for arranged in (stored, stored.repartition(3)):
        assert rows(ss.merge(arranged, "v_sketch")) == [(first.copy().merge(*others).to_bytes(),)]


@pytest.mark.parametrize("partitions", [1, 3, 7])
def test_infinities_and_nan(spark, partitions):
    values = [(x,) for x in (-math.inf, -1.0, 0.0, 1.0, math.inf, math.nan, None)]
    data = spark.createDataFrame(values, "v double").repartition(partitions)
    assert rows(ss.describe(data, ranks=0.5)) == [("v", 5, -math.inf, 0, math.inf)]


def test_a_large_integer_beside_a_null_and_an_all_null_group(spark):
    big = 2**53 + 1
    data = spark.createDataFrame([(big, big), (big, None), (None, 1), (big - 1, None)], "k long, v long")
    assert rows(ss.quantiles(data, "v", [0.5], "k")) == [(big - 1, None), (big, big), (None, 1)]
    assert {key: (s.n, s.dtype) for key, s in ss.collect(data, "v", "k").items()} == {
        big: (1, "bigint"),
        None: (1, "bigint"),
        big - 1: (0, "bigint"),
    }


def test_no_rows(spark):
    nothing = events(spark).where("false")
    assert ss.collect(nothing, "v", using=ss.ReqSketch(50)) == ss.ReqSketch(50, dtype="double")
    assert rows(ss.quantiles(events(spark).where("v < 0"), "v", 0.5)) == [(None,)]
    merged = ss.merge(spark.createDataFrame([], "s binary"), "s")
    assert rows(ss.describe(merged, "s", ranks=0.5)) == [("s", 0, None, None, None)]
    assert rows(ss.build(nothing, "v", "k")) == []
    # The sketch of no sketches belongs to no family.
    other = ss.build(events(spark), "v", using=ss.TDigest())
    assert ss.collect(merged.union(other), "s").n == 20_000


@every_type
def test_every_item_type_in_a_zone_with_daylight_saving(spark, settings, dtype):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    data = of_items(spark, dtype, ITEMS[dtype])
    stored = ss.build(data, "v").collect()[0][0]
    assert ss.from_bytes(stored) == make("kll", ITEMS[dtype], dtype=dtype)
    # With no note on the column, the type is read from a sketch.
    answers = ss.quantiles(spark.createDataFrame([(None,), (stored,)], "s binary"), "s", [0.2, 0.4, 0.6, 0.8, 1])
    assert answers.dtypes == [(name, data.dtypes[1][1]) for name in ("p20", "p40", "p60", "p80", "p100")]
    same = data.crossJoin(answers).where("v = array(p20, p40, p60, p80, p100, null)[i]")
    assert same.count() == 5


KEYS = [
    "array(0.0d, -0.0d, double('nan'), -double('nan'), 1d, null)[i]",
    "array(1.50, 1.5, 2, null, 3, 3)[i], array(true, false, null)[i % 3], array(X'00', X'', null)[i % 3]",
    "array(array(), array(null), null, array(0d), array(-0.0d), array(1d, 2d))[i]",
    "if(i = 0, null, named_struct('a', if(i = 1, null, i % 2), 'b c', array(date'2020-01-01')))",
    "timestamp_seconds(1730611800 + 3600 * (i % 3)), make_dt_interval(i % 2), null",
    "make_ym_interval(i % 2, 3), array(named_struct('m', make_ym_interval(0, -i % 3)))",
    "array(map(1, 'a', 2, 'b'), map(2, 'b', 1, 'a'), map(), null, map(1, null), map(1, 'a'))[i]",
    "make_interval(i % 2, 0, 0, i % 3)",
    "cast(i % 2 AS INTERVAL YEAR), cast(-i % 3 AS INTERVAL MONTH)",
    "cast(make_time(i % 2, 0, 1.5) AS TIME(3)), array(make_time(1, i % 3, 0))",
    "collate(array('a', 'A', 'b', null, 'B', 'c')[i], 'UTF8_LCASE')",
]


@pytest.mark.parametrize("keys", KEYS)
def test_keys_behave_as_in_group_by(spark, settings, keys):
    if spark.version < "4" and keys.startswith(("array(map", "make_interval", "collate")):
        pytest.skip("this Spark cannot group by the type")
    if "TIME(" in keys and not compat.HAS_TIME:
        pytest.skip("TIME needs Spark 4.1")
    settings({"spark.sql.session.timeZone": "America/New_York"})
    data = spark.range(0, 60, 1, 2).selectExpr("id AS v", "int(id % 6) AS i").selectExpr(f"struct({keys}) AS key", "v")
    data = data.select("key.*", "v")
    by = data.columns[:-1]
    ours = ss.describe(data, "v", by).select(*by, "count", "min", "max")
    sparks = data.groupBy(*by).agg(F.count("v"), F.min("v"), F.max("v"))
    assert [kind for _, kind in ours.dtypes] == [kind for _, kind in sparks.dtypes]
    spelled = [sorted(repr(row).lower().replace("-0.0", "0.0") for row in as_text(f)) for f in (ours, sparks)]
    assert spelled[0] == spelled[1]


def test_collect_gives_usable_keys(spark, settings):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    data = spark.range(2).selectExpr(
        "id", "timestamp_seconds(1730611800 + 3600 * id) t", "array(id) a", "double('nan') f"
    )
    assert {key: sketch.max for key, sketch in ss.collect(data, "id", ["t", "a", "f"]).items()} == {
        (dt.datetime(2024, 11, 3, 5 + i, 30, tzinfo=UTC), (i,), math.nan): i for i in range(2)
    }


@pytest.fixture
def driver_in_new_york(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        yield
    time.tzset()


def test_collect_keeps_the_hour_that_the_driver_lives_twice(spark, driver_in_new_york):
    data = spark.range(4).selectExpr("id", "timestamp_seconds(1730606400 + 3600 * id) AS t")
    hours = [dt.datetime(2024, 11, 3, 4 + i, tzinfo=UTC) for i in range(5)]
    forms = [
        (F.col("t"), hours[:4]),
        (F.window("t", "1 hour"), list(pairwise(hours))),
        (F.expr("array(struct(t), null)"), [((hour,), None) for hour in hours[:4]]),
        (F.expr("map(t, make_ym_interval(1, 2))"), [frozenset([(hour, 14)]) for hour in hours[:4]]),
    ]
    for key, expected in forms:
        found = ss.collect(data, "id", key)
        assert len(found) == 4 and [found[hour].max for hour in expected] == [0, 1, 2, 3]
    against = {hour: make("kll", [i, 9]) for i, hour in enumerate(hours)}
    assert rows(ss.with_rank(data, "id", "t", against, criterion="linear").select("rank")) == [(0,)] * 4


def test_odd_names_and_expressions(spark):
    names = ["a.b", "c1", "it's `x`", "c0", "sketch"]
    data = spark.range(10).selectExpr("id % 2", "id", "-id", "1", "struct(id AS inner)").toDF(*names)
    built = ss.build(data, ["C1", "it's `x`", "sketch.inner"], ["a.b", (F.col("c1") > 4).alias("late")], weight="c0")
    assert built.columns == ["a.b", "late", "C1_sketch", "it's `x`_sketch", "inner_sketch"]
    assert rows(ss.quantiles(built, "it's `x`_sketch", [0, 0.07, 0.999], "a.b")) == [(0, -8, -8, 0), (1, -9, -9, -1)]
    assert ss.quantiles(built, "C1_sketch", [0, 0.07, 0.999, 1e-7]).columns == ["p0", "p7", "p99_9", "p0_00001"]


def test_criteria_and_result_types(spark):
    data = spark.range(1, 5).select(F.col("id").cast("int").alias("v"))
    assert rows(ss.quantiles(data, "v", [0.5, 1], criterion="exclusive_strict")) == [(3, None)]
    assert rows(ss.quantiles(data, "v", 0.5, criterion="linear")) == [(2.5,)]
    assert ss.quantiles(data, "v", 0.5, using=ss.TDigest()).dtypes == [("p50", "double")]
    assert ss.quantiles(data, "v", 0.5, using=ss.KllSketch(dtype="float")).dtypes == [("p50", "float")]


def test_describe(spark):
    data = spark.range(1, 101).selectExpr("id % 2 AS k", "id AS n", "id / 2 AS x", "chr(97 + id % 3) AS s", "0.5 AS w")
    described = ss.describe(data.drop("w"), by="k")
    assert described.columns == [
        "k",
        "column",
        "count",
        "min",
        "p25",
        "p50",
        "p75",
        "p90",
        "p95",
        "p99",
        "p99_9",
        "max",
    ]
    assert rows(described.select("k", "column", "count", "p50", "max")) == [
        (0, "n", 50, 50, 100), (0, "x", 50, 25, 50), (1, "n", 50, 49, 99), (1, "x", 50, 24.5, 49.5),
    ]  # fmt: skip
    mixed = ss.describe(data, ["n", "s"], weight="w", ranks=[0.5])
    assert rows(mixed) == [("n", 50, "1", "50", "100"), ("s", 50, "a", "b", "c")]
    with pytest.warns(ss.LeftOutWarning, match="'k': sketch columns come first"):
        assert rows(ss.describe(ss.build(data, "n", "k"), ranks=[0.5])) == [("n_sketch", 100, 1, 50, 100)]


@pytest.mark.filterwarnings("error::sparksketch.LeftOutWarning")
def test_describe_takes_wide_decimals_as_doubles(spark, tmp_path):
    data = spark.range(1, 4).selectExpr("id", "cast(nullif(id, 3) * 1e17 + 0.25 AS decimal(20,2)) AS total")
    data.write.parquet(str(tmp_path / "t"))
    for source in (data, ss.scan_parquet(spark, tmp_path / "t")):
        assert rows(ss.describe(source, ranks=0.5)) == [("id", 3, 1, 2, 3), ("total", 2, 1e17, 1e17, 2e17)]
    assert rows(ss.describe(data, "total", ranks=1)) == [("total", 2, 1e17, 2e17, 2e17)]


def test_describe_names_a_number_that_the_scan_cannot_read(spark, tmp_path):
    huge = pa.array([1], pa.decimal256(50, 0))
    pq.write_table(
        pa.table({"v": [1], "huge": huge, "tags": pa.array([[(1, 2)]], pa.map_("i1", "i1"))}), tmp_path / "t"
    )
    with pytest.warns(ss.LeftOutWarning, match="'huge'.*decimal") as caught:
        assert rows(ss.describe(ss.scan_parquet(spark, tmp_path / "t"), ranks=1)) == [("v", 1, 1, 1, 1)]
    assert not any("tags" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("by", [[], ["k"]])
def test_session_windows_are_joined_as_in_group_by(spark, by):
    seconds = [0, 1, 2, 7, 13, 13, 14, 30, 35, 41, None]
    data = spark.createDataFrame(list(enumerate(seconds)), "v long, s long").repartition(2)
    data = data.selectExpr("nullif(v % 3, 2) AS k", "v * 10 AS v", "timestamp_seconds(s) AS ts")
    gap = F.when(F.col("v") == 70, "20 seconds").otherwise("5 seconds")
    for session in (F.session_window("ts", "5 seconds"), F.session_window("ts", gap)):
        sparks = data.groupBy(*by, session).agg(F.count("v"), F.percentile_approx("v", 0.5))
        ours = ss.describe(data, "v", [*by, session], ranks=0.5).select(*by, "session_window", "count", "p50")
        assert as_text(ours) == as_text(sparks)
    ranked = ss.with_rank(data.where("v < 30"), "v", F.session_window("ts", "5 seconds"))
    assert rows(ranked.select("v", "rank")) == [(0, 1 / 3), (10, 2 / 3), (20, 1)]


@pytest.mark.parametrize("kind", ["interval year", "interval month", "time(0)", "time(3)", "time(9)"])
def test_times_and_months_come_back_as_from_percentile_approx(spark, kind):
    if kind.startswith("time") and spark.version < ("4.3" if kind == "time(9)" else "4.1"):
        pytest.skip("this Spark lacks the type")
    value = "concat('0', id, ':00:01.123456789')" if kind.startswith("time") else "id - 2"
    data = spark.range(5).selectExpr(f"cast({value} AS {kind}) AS v")
    expected = data.agg(F.percentile_approx("v", 0.5).alias("p50"))
    for ours in (ss.quantiles(data, "v", 0.5), ss.describe(data, "v").select("p50")):
        assert ours.dtypes == expected.dtypes and as_text(ours) == as_text(expected)
    stored = ss.quantiles(ss.merge(ss.build(data, "v", "v"), "v_sketch"), "v_sketch", 0.5)
    assert rows(stored.join(expected, "p50").groupBy().count()) == [(1,)]
    if kind == "time(9)":
        with fails("nanoseconds", "time(9)"):
            ss.quantiles(data, "v", 0.5, dtype="time").collect()


def test_text_is_ordered_as_text(spark):
    data = spark.createDataFrame([(text,) for text in ("8", "9", "10", "11", "100")], "v string")
    assert rows(ss.quantiles(data, "v", 0.5)) == [("11",)]
    assert rows(ss.quantiles(data, F.col("v").cast("double"), 0.5)) == [(10,)]


def test_a_platform_that_hides_its_settings(spark, monkeypatch, tmp_path):
    def locked(*arguments, **named):
        raise AnalysisException("[CONFIG_NOT_AVAILABLE] Configuration is not available. SQLSTATE: 42K0I")

    data = events(spark, 100)
    data.write.parquet(str(tmp_path / "t"))
    # PySpark's own reads of settings are answered on such a platform.
    for name in ("get", "set"):
        real = getattr(type(spark.conf), name)

        def chosen(*arguments, real=real, **named):
            ours = sys._getframe(1).f_globals["__name__"].startswith("sparksketch")
            return (locked if ours else real)(*arguments, **named)

        monkeypatch.setattr(type(spark.conf), name, chosen)
    ss.setup(spark, sql=False)
    for source in (data, ss.scan_parquet(spark, tmp_path / "t")):
        assert rows(ss.quantiles(source, "V", 1)) == [(99,)]
    assert rows(ss.with_rank(data, "V", "K").where("v = 99").select("rank")) == [(1,)]


def test_compare(spark):
    before = (
        spark.range(0, 40_000, 1, 2).selectExpr("nullif(id % 4, 3) AS k", "id div 4 AS v").where("k IS NULL OR k > 0")
    )
    after = spark.range(0, 40_000, 1, 2).selectExpr(
        "int(nullif(id % 4, 3)) AS k", "id div 4 + if(id % 4 = 1, 2000, 0) AS v"
    )
    found = {key: rest for key, *rest in ss.compare(ss.build(before, "v", "k"), after, "v", "k").collect()}
    assert {key: test[2] for key, test in found.items()} == {0: None, 1: True, 2: False, None: False}
    assert found[1][0] == pytest.approx(0.2, abs=0.01)
    assert rows(ss.compare(before, before, "v").select("distance", "differs")) == [(0, False)]


@pytest.mark.slow
def test_a_thousand_columns_in_one_pass(spark):
    data = spark.range(0, 400, 1, 2).selectExpr(*(f"id + {i} AS x{i}" for i in range(1000)))
    described = ss.describe(data, ranks=0.5, memory="4m")
    assert plan(described).count("Range") == 2  # the data, and the row that stands for no data
    assert {row.column: (row["count"], row.max) for row in described.collect()} == {
        f"x{i}": (400, 399 + i) for i in range(1000)
    }


def test_settings_change_no_answer(spark, settings):
    def run():
        data = events(spark, 150_000, partitions=2, groups=2).selectExpr("string(k) AS k", "v", "v % 7 / 3 AS w")
        built = ss.build(data, "v", ["k", F.expr("v < 9").alias("few")], memory="3m")
        return rows(ss.merge(built, "v_sketch", "k").select("*", SF.sketch_summary("v_sketch")))

    usual = run()
    settings(
        {
            "spark.sql.ansi.enabled": str(spark.conf.get("spark.sql.ansi.enabled") != "true"),
            "spark.sql.caseSensitive": "true",
            "spark.sql.adaptive.enabled": "false",
            "spark.sql.shuffle.partitions": "3",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "333",
            "spark.sql.execution.arrow.useLargeVarTypes": "true",
            "spark.sql.session.timeZone": "Asia/Kolkata",
            "spark.sql.timestampType": "TIMESTAMP_NTZ",
        }
    )
    assert run() == usual
    with pytest.raises(ss.SketchError, match="no column 'V'"):
        ss.build(events(spark), "V")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ss.build(d, "latency"), "no column 'latency'.*'k', 'v'"),
        (lambda d: ss.build(d, "v", by="servce"), "no column 'servce'"),
        (lambda d: ss.build(d, F.col("nope") + 1), "cannot resolve.*nope"),
        (lambda d: ss.build(d, []), "at least one column"),
        (lambda d: ss.build(d, 3), "names or Columns"),
        (lambda d: ss.build(d, "flag"), "'flag'.*boolean.*cast it to bigint"),
        (lambda d: ss.build(d, "wide"), r"'wide'.*decimal\(30,2\).*18 digits"),
        (lambda d: ss.build(d, "text", using=ss.TDigest()), "'text'.*numbers only"),
        (lambda d: ss.build(d, "text", using=ss.KllSketch(dtype="date")), "'text'.*date.*string"),
        (lambda d: ss.build(d, "s"), "'s'.*merge"),
        (lambda d: ss.build(d, "v", weight="text"), "'text' must be numeric"),
        (lambda d: ss.build(d, "v", using=ss.KllSketch), "using must be an empty sketch"),
        (lambda d: ss.build(d, "v", using=make("kll", [1])), "n = 1"),
        (lambda d: ss.build(d, "v", memory="lots"), "memory"),
        (lambda d: ss.build(d, ["v", "v"]), "two columns named 'v_sketch'"),
        (lambda d: ss.build(d.select("v", "v"), "v"), "ambiguous"),
        (lambda d: ss.build([1, 2], "v"), "DataFrame"),
        (lambda d: ss.merge(d, "v"), "'v' is double.*build"),
        (lambda d: ss.quantiles(d, "v", [99]), "rank.*99"),
        (lambda d: ss.quantiles(d, "v", []), "ranks is empty"),
        (lambda d: ss.quantiles(d, "v", 0.5, criterion="nearest"), "criterion.*nearest"),
        (lambda d: ss.quantiles(d, "text", 0.5, criterion="linear"), "linear.*string"),
        (lambda d: ss.quantiles(d, "s", 0.5, weight="v"), "no weight"),
        (lambda d: ss.compare(d, d, "s", using=ss.TDigest()), "no weight or using"),
        (lambda d: ss.describe(d.select("text")), "no numeric"),
        (lambda d: ss.compare(d, d, "v", alpha=5), "alpha"),
        (lambda d: ss.compare(d, d.withColumn("k", F.lit("a")), "v", "k"), "'k' is bigint on one side and string"),
        (lambda d: ss.with_rank(d, "v", name="K"), "name"),
        (lambda d: ss.with_rank(d, "text", against=make("kll", [1.0])), "'text'.*double.*string"),
        (lambda d: ss.with_rank(d, "v", "k", against=d.select("s")), "against.*no column 'k'"),
        (lambda d: ss.with_rank(d, "v", ["k", "text"], {1: make("kll", [1])}), "keys of against.*k:bigint"),
        (lambda d: ss.with_bucket(d, "v", 0), "buckets"),
        (lambda d: SF.sketch_quantile("s", 1.5), "rank.*1.5"),
        (lambda d: SF.sketch_quantiles("s", [0.5, -1]), "rank.*-1"),
        (lambda d: SF.sketch_quantile("s", 0.5, "nearest"), "criterion"),
        (lambda d: SF.sketch_quantile("s", 0.5, dtype="boolean"), "boolean"),
        (lambda d: SF.sketch_cdf("s", [2, 1]), "increasing"),
        (lambda d: SF.sketch_agg("v", weight=-1), "negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_fail_on_the_driver(spark, call, message):
    # Any job on this data would fail with another error.
    data = spark.range(1).selectExpr(
        "id AS k", "double(raise_error('ran')) v", "true flag", "'a' text", "X'00' s", "cast(1 AS decimal(30,2)) wide"
    )
    with pytest.raises(ss.SketchError, match=message):
        call(data)


def test_errors_on_executors_name_the_column_and_the_cause(spark):
    whole, double = make("kll", [1]).to_bytes(), make("kll", [1.5]).to_bytes()
    with fails("column 'day one'", "bigint", "double"):
        ss.merge(spark.createDataFrame([(whole,), (double,)], "`day one` binary"), "day one").collect()
    with fails("column 's'", "damaged sketch", "end too early"):
        ss.merge(spark.createDataFrame([(whole[:-1],)], "s binary"), "s").collect()
    with fails("weight column 'w'", "-1"):
        ss.collect(events(spark, 10).withColumn("w", F.lit(-1)), "v", weight="w")
