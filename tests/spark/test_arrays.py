"""`sketch_of` and `sketch_merge`, from Python and from SQL."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from frames import events, fails, needs_arrow_udfs, of_items, rows
from helpers import ITEMS, KINDS, assert_within_bound, every_type, make
from pyspark.sql import Window
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.grouped.aggregate import merge_arguments
from sparksketch.spark import compat


def test_they_give_the_bytes_of_the_aggregates(spark):
    data = events(spark, 60_000, groups=6).withColumn("k", F.when(F.col("k") < 2, F.col("k")).otherwise(2))
    data.createOrReplaceTempView("events")
    by_aggregate = rows(data.groupBy("k").agg(*(SF.sketch_agg("v", make(kind)) for kind in KINDS)))
    from_python = data.groupBy("k").agg(*(SF.sketch_of(F.collect_list("v"), make(kind)).alias(kind) for kind in KINDS))
    calls = ", ".join(f"sketch_of(collect_list(v), '{kind}')" for kind in KINDS)
    assert rows(from_python) == rows(spark.sql(f"SELECT k, {calls} FROM events GROUP BY k")) == by_aggregate
    stored = spark.createDataFrame(by_aggregate, from_python.schema)
    merged = rows(stored.agg(*map(SF.sketch_merge_agg, KINDS)))
    assert rows(stored.agg(*(SF.sketch_merge(F.collect_list(kind)) for kind in KINDS))) == merged
    assert rows(stored.selectExpr(*(f"sketch_merge(collect_list({kind}))" for kind in KINDS))) == merged


@every_type
def test_arrays_of_every_type(spark, settings, dtype):
    if "month" in dtype and not compat.HAS_ARROW_UDFS:
        pytest.skip("needs Spark 4.1")
    settings({"spark.sql.session.timeZone": "America/New_York"})
    with_null = F.transform(F.collect_list(F.struct("v")), lambda wrapped: wrapped["v"])
    arrays = of_items(spark, dtype, ITEMS[dtype]).agg(with_null.alias("a"))
    calls = [SF.sketch_of("a"), *([F.expr("sketch_of(a)")] if compat.HAS_ARROW_UDFS else [])]
    assert set(rows(arrays.select(*calls))[0]) == {ss.KllSketch(dtype=dtype).update(ITEMS[dtype]).to_bytes()}


def test_null_and_empty_arrays_and_a_kind_for_each_row(spark):
    data = [(0, [1.5, None, 2.5], "req", 20), (1, None, "kll", None), (2, [], None, 9), (3, [0.5], "req", 20)]
    frame = spark.createDataFrame(data, "i int, a array<double>, kind string, k int").coalesce(1)
    found = rows(frame.selectExpr("i", "sketch_of(a, kind, k)"))
    expected = [make("req", [1.5, 2.5], k=20), None, ss.KllSketch(9, dtype="double"), make("req", [0.5], k=20)]
    assert [data for _, data in found] == [sketch if sketch is None else sketch.to_bytes() for sketch in expected]
    assert rows(frame.select("i", SF.sketch_n(SF.sketch_of("a")))) == [(0, 2), (1, None), (2, 0), (3, 1)]
    assert rows(spark.sql("SELECT sketch_of(NULL), sketch_n(sketch_of(array()))")) == [(None, 0)]


def test_merging_columns_and_arrays_skips_nulls(spark):
    one, two = (make("kll", [1.0] * n).to_bytes() for n in (1, 2))
    data = [(0, one, two, [one, None, two]), (1, None, two, []), (2, None, None, None), (3, None, None, [None])]
    frame = spark.createDataFrame(data, "i int, a binary, b binary, many array<binary>")
    forms = ("a, b", "many", "a, many, NULL, b", "a", "NULL")
    found = rows(frame.selectExpr("i", *(f"sketch_n(sketch_merge({form}))" for form in forms)))
    assert found == [(0, 3, 3, 6, 1, None), (1, 2, None, 2, None, None), (2, *[None] * 5), (3, *[None] * 5)]
    assert rows(spark.sql("SELECT sketch_merge_agg(if(id < 0, X'00', NULL)) FROM range(200000)")) == [(None,)]
    with_constant = SF.sketch_merge("a", ss.from_bytes(two))
    assert rows(frame.select("i", SF.sketch_n(with_constant))) == [(0, 3), (1, 2), (2, 2), (3, 2)]


def test_a_huge_array_is_folded_whatever_its_order():
    values = np.random.default_rng(0).random((40, 500))
    parts = [make("kll", row, k=600).to_bytes() for row in values] * 150
    forward, backward, small = merge_arguments(pa.array([parts, parts[::-1], parts[:2]])).to_pylist()
    assert forward == backward and (ss.from_bytes(forward).n, ss.from_bytes(small).n) == (3_000_000, 1000)
    assert_within_bound(ss.from_bytes(forward), values.ravel())


def test_windows_agree_in_every_form(spark):
    daily = ss.build(events(spark, 60_000, groups=60), "v", [(F.col("k") % 2).alias("g"), "k"])
    week = Window.partitionBy("g").orderBy("k").rangeBetween(-6, 0)
    by_verb = rows(ss.rolling(daily, "v_sketch", "k", 7, "g"))
    assert rows(daily.select("g", "k", SF.sketch_merge(F.collect_list("v_sketch").over(week)))) == by_verb
    assert rows(daily.select("g", "k", SF.sketch_merge_agg("v_sketch").over(week))) == by_verb
    values = events(spark, 300, groups=3)
    trailing = Window.partitionBy("k").orderBy("v").rowsBetween(-4, 1)
    by_array = rows(values.select("v", SF.sketch_of(F.collect_list("v").over(trailing))))
    assert rows(values.select("v", SF.sketch_agg("v").over(trailing))) == by_array


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("sketch_of(1)", "sketch_of: values must be an array"),
        ("sketch_of(array(1), 'nope')", "kind must be one of"),
        ("sketch_of(array('a'), 'tdigest')", "numbers only"),
        ("sketch_merge(array(1, 2))", "sketch_merge: sketches are binary, not int32"),
        ("sketch_merge(concat(X'010300', sketch_of(array(1))))", "damaged sketch"),
        ("sketch_merge(sketch_of(array(1)), 'text')", "sketches are binary, not string"),
        ("sketch_merge(sketch_of(array(1)), sketch_of(array(1), 'req'))", "cannot merge"),
    ],
)
def test_mistakes_are_named(spark, call, message):
    with fails(message):
        spark.sql(f"SELECT {call}").collect()


@needs_arrow_udfs
def test_python_refuses_collated_elements_and_names_its_result(spark):
    frame = spark.sql("SELECT array(collate('a', 'UTF8_LCASE')) AS a")
    assert frame.select(SF.sketch_of("a")).columns == ["sketch_of(a)"]
    with fails("sketch_of on column 'a'", "UTF-8 byte order"):
        frame.select(SF.sketch_of("a")).collect()


def test_sparks_own_aggregate_merges_our_sketches_as_the_manual_shows(spark):
    if not spark.catalog.functionExists("kll_merge_agg_double"):
        pytest.skip("this Spark has no KLL functions")
    manual = (Path(__file__).parents[2] / "docs" / "sql.md").read_text()
    guarded = re.search("CASE WHEN.*? END", manual, re.DOTALL)[0]
    merged = f"sketch_from_datasketches(kll_merge_agg_double({guarded}), 'double')"
    values = np.random.default_rng(0).lognormal(size=(20, 3000))
    parts = [make("kll", row) for row in values] + [ss.KllSketch(dtype="double"), ss.ReqSketch()]
    ((total,),) = rows(spark.createDataFrame([(s.to_bytes(),) for s in parts], "s binary").selectExpr(merged))
    assert ss.from_bytes(total).n == values.size
    assert_within_bound(ss.from_bytes(total), values.ravel(), slack=2)
    for other in (make("kll", [1, 2]), make("kll", [1.0], [0.5]), make("req", [1.0])):
        with fails("USER_RAISED_EXCEPTION"):
            spark.createDataFrame([(other.to_bytes(),)], "s binary").selectExpr(merged).collect()
