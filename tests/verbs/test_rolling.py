"""`rolling`, against the same windows taken in plain Python and by Spark."""

import math
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from frames import of_items, rows
from helpers import ITEMS, KINDS, make
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.grouped.column import batch_of
from sparksketch.plans.aggregation import Aggregation, Inputs, Tuning
from sparksketch.plans.fields import Field
from sparksketch.plans.windows import RollingWindow

ONE = ss.KllSketch().update([1.0]).to_bytes()


def counts(frame, size, by=None):
    """For each row of `frame`, which has a column x, the rows in its window."""
    rolled = ss.rolling(frame.withColumn("s", F.lit(ONE)), "s", "x", size, by)
    return [n for (n,) in rolled.orderBy(*([by] if by else []), "x").select(SF.sketch_n("s")).collect()]


@pytest.mark.parametrize("tree", [False, True])
def test_windows_have_the_bytes_of_a_merge_in_every_family(spark, tmp_path, tree):
    random, days = np.random.default_rng(0), [0, 1, 2, 4, 5, 9, 30]
    parts = {(k, day): [make(kind, random.random(700)) for kind in KINDS] for k in ("a", None) for day in days}
    data = [(*key, *(sketch.to_bytes() for sketch in sketches)) for key, sketches in parts.items()]
    frame = spark.createDataFrame(data, "k string, day int, " + ", ".join(f"{kind} binary" for kind in KINDS))
    frame.write.parquet(str(tmp_path / "t"))
    expected = []
    for k, day in parts:
        window = [parts[k, other] for other in days if day - 4 < other <= day]
        merged = (make(kind).merge(*(some[i] for some in window)) for i, kind in enumerate(KINDS))
        expected.append((k, day, *(sketch.to_bytes() for sketch in merged)))
    for source in (frame, ss.scan_parquet(spark, tmp_path / "t")):
        rolled = ss.rolling(source, KINDS, "day", 4, "k", tree=tree)
        assert rolled.columns == ["k", "day", *KINDS]
        assert rows(rolled) == sorted(expected, key=repr)


def test_finer_keys_are_rolled_up_and_the_item_type_is_kept(spark):
    events = spark.range(0, 4000, 1, 2).selectExpr(
        "date_add(DATE '2024-02-27', int(id div 1000)) AS day", "id % 50 AS host", "id AS v"
    )
    rolled = ss.rolling(ss.build(events, "v", ["day", "host"]), "v_sketch", "day", timedelta(hours=36))
    found = ss.describe(rolled, by="day").orderBy("day").select("count", "min", "max")
    assert found.dtypes[1] == ("min", "bigint")
    assert list(map(tuple, found.collect())) == [
        (1000, 0, 999),
        (2000, 0, 1999),
        (2000, 1000, 2999),
        (2000, 2000, 3999),
    ]


def test_items_of_every_type(spark):
    for dtype in ("string", "decimal(18,4)", "timestamp"):
        built = ss.build(of_items(spark, dtype, ITEMS[dtype]), "v", "i")
        found = dict(rows(ss.rolling(built, "v_sketch", "i", 2)))
        assert [ss.from_bytes(found[i]).min for i in range(6)] == [ITEMS[dtype][0], *ITEMS[dtype]]


def test_null_sketches_and_no_rows(spark):
    frame = spark.createDataFrame([(1, None), (2, ONE), (3, None), (9, None)], "x int, s binary")
    assert rows(ss.rolling(frame, "s", "x", 2).select("x", SF.sketch_n("s"))) == [(1, 0), (2, 1), (3, 1), (9, 0)]
    assert rows(ss.rolling(frame.where("x < 0"), "s", F.col("x") + 1, 2)) == []


def test_days_of_timestamps_follow_the_session_zone_as_in_spark(spark, settings):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    starts = "(TIMESTAMP '2024-03-07'), (TIMESTAMP '2024-10-31')"
    midnights = spark.sql(
        f"SELECT explode(sequence(t, t + INTERVAL 6 DAYS, INTERVAL 1 DAY)) AS x FROM VALUES {starts} s(t)"
    )
    assert counts(midnights, timedelta(days=2)) == [1, 2, 2, 2, 2, 2, 2] * 2
    hours = spark.range(90).selectExpr("timestamp_seconds(1730500000 + id * 1800 * 2) AS x")
    assert counts(hours, timedelta(hours=3)) == [1, 2] + [3] * 88
    pairs = hours.alias("a").join(hours.alias("b"), F.expr("b.x > a.x - INTERVAL 1 DAY AND b.x <= a.x"))
    by_spark = [n for _, n in pairs.groupBy("a.x").count().orderBy("x").collect()]
    assert counts(hours, timedelta(days=1)) == by_spark and max(by_spark) == 25


@pytest.mark.parametrize(
    ("kind", "positions", "size", "expected"),
    [
        ("bigint", [None, -(2**63), 1 - 2**63, 2**53, 2**53 + 1, 2**63 - 1], 2, [1, 1, 2, 1, 2, 1]),
        ("tinyint", [1, 2, 3], 1.5, [1, 2, 2]),
        ("int", [1, 2, 3], 10**30, [1, 2, 3]),
        ("double", [None, -math.inf, 0.5, 0.75, 1.0, math.inf, math.nan], 0.5, [1, 1, 1, 2, 2, 1, 1]),
        ("decimal(5,2)", list(map(Decimal, ("0.1", "0.2", "0.29", "0.3"))), 0.1, [1, 1, 2, 2]),
    ],
)
def test_positions_at_the_edges(spark, kind, positions, size, expected):
    assert counts(spark.createDataFrame([(x,) for x in positions], f"x {kind}"), size) == expected


@pytest.mark.parametrize("rows_a_batch", [13, 5000])
def test_windows_carry_over_from_batch_to_batch(rows_a_batch):
    random = np.random.default_rng(1)
    keys = np.sort(random.integers(0, 4, 3000))
    positions = random.integers(0, 3, 3000).cumsum()
    sketch = make("kll", np.arange(300.0)).to_bytes()
    table = pa.Table.from_batches([batch_of(list(map(pa.array, [keys, positions, [9] * 3000, [sketch] * 3000])))])
    fields = [Field("k", "bigint"), Field("x", "bigint"), Field("s", "binary")]
    plan = Aggregation.of_sketches(Inputs.of(fields, 2, 3), Tuning("1m"))
    found = pa.Table.from_batches(plan.rolling_stage(RollingWindow.of(fields[1], 9))(table.to_batches(rows_a_batch)))
    ends = sorted(set(zip(keys.tolist(), positions.tolist(), strict=True)))
    assert list(zip(found[0].to_pylist(), found[1].to_pylist(), strict=True)) == ends
    expected = [300 * np.sum((keys == k) & (positions > x - 9) & (positions <= x)) for k, x in ends]
    assert [ss.from_bytes(data).n for data in found[2].to_pylist()] == expected


@pytest.mark.parametrize(
    ("over", "size", "message"),
    [
        ("i", 0, "above 0"),
        ("i", True, "above 0"),
        ("i", math.nan, "above 0"),
        ("day", "7 days", "a number or a timedelta"),
        ("day", np.timedelta64(1, "M"), "a number or a timedelta"),
        ("i", timedelta(1), "size must be a number, not"),
        ("ts", 7, "must be a timedelta"),
        ("text", 7, "'text'.*not a number, a date or a timestamp: cast it"),
        ("missing", 7, "no column 'missing'"),
        (["i", "day"], 7, "over must be"),
        ("k", 7, "two columns named 'k'"),
    ],
)
def test_mistakes_are_refused_on_the_driver(spark, over, size, message):
    columns = "id AS k", "id AS i", "current_date() AS day", "now() AS ts", "'a' AS text", "X'00' AS s"
    with pytest.raises(ss.SketchError, match=message):
        ss.rolling(spark.range(1).selectExpr(*columns), "s", over, size, "k")
