"""`withColumn` as a user meets it."""

import datetime as dt
import pickle
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from frames import as_text
from pyspark.sql import functions as F
from scans import read, values

import sparksketch as ss

MOMENTS = pa.array([dt.datetime(2024, 11, 3, hour, 30) for hour in (3, 5, 6)], pa.timestamp("us", "UTC"))


@pytest.fixture
def path(tmp_path):
    tags = pa.array([[("a", 1)]] * 3, pa.map_(pa.string(), pa.int64()))
    inner = pa.array([{"n.m": 1}, None, {"n.m": 3}])
    event = pa.StructArray.from_arrays(
        [tags, MOMENTS, inner], ["tags", "at", "in"], mask=pa.array([False, False, True])
    )
    columns = {"v": [0, 1, 2**62], "ts": MOMENTS, "text": ["1", "x", None], "event": event, "plain": inner}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    return tmp_path


def computed(scan, expression):
    scan = scan.withColumn("c", expression)
    return read(replace(scan, reader=pickle.loads(pickle.dumps(scan.reader))), ["c"])["c"].to_pylist()


def test_columns_are_added_or_replaced_in_place_and_the_filter_sees_the_stored_ones(path):
    scan = ss.scan_parquet(None, path, "v < 2")
    changed = scan.withColumn("old", "v").withColumn("V", "v + 10").withColumn("w", "v * 2 + old")
    changed = changed.withColumn("event", "event.at").withColumn("arrow", pc.field("V") + 1)
    assert changed.columns == ["V", "ts", "text", "plain", "old", "w", "event", "arrow"]
    assert read(changed, ["old", "V", "w", "arrow"]).to_pydict() == {
        "old": [0, 1],
        "V": [10, 11],
        "w": [20, 23],
        "arrow": [11, 12],
    }
    assert values(scan) == [0, 1]


def test_constants_need_no_stored_column(path):
    assert computed(ss.scan_parquet(None, path), "7") == computed(ss.scan_parquet(None, path), pc.scalar(7)) == [7] * 3


def test_a_constant_column_has_its_types_digits_beside_a_decimal(path):
    """Spark gives a bare 3 one digit, and an int column ten."""
    scan = ss.scan_parquet(None, path).withColumn("three", "3")
    assert [str(computed(scan, text)[0]) for text in ("1.00 / 3", "1.00 / three")] == ["0.333333", "0.3333333333333"]


def test_a_field_is_read_whatever_else_its_struct_holds(path):
    pq.write_table(pa.table({"event": [{"other": 1}]}), path / "b.parquet")
    scan = ss.scan_parquet(None, path)
    assert computed(scan, "EVENT.in.`n.m`") == [1, None, None, None]
    assert computed(scan, "hour(event.at)") == [3, 5, None, None]
    assert computed(scan, pc.field("plain", "n.m")) == [1, None, 3, None]
    assert computed(scan.withColumn("copy", pc.field("plain")), "copy.`n.m`") == [1, None, 3, None]


@pytest.mark.parametrize(
    ("zone", "hours"), [(None, [3, 5, 6]), ("America/New_York", [23, 1, 1]), ("+02:00", [5, 7, 8])]
)
def test_arrow_expressions_see_the_zone(path, zone, hours):
    scan = ss.scan_parquet(None, path, time_zone=zone)
    assert computed(scan, pc.hour(pc.field("ts"))) == computed(scan, "hour(ts)") == hours
    assert computed(scan, pc.field("ts").cast(pa.date32())) == computed(scan, "date(ts)")
    assert scan.withColumn("c", pc.field("ts")).schema.field("c").type == MOMENTS.type


def test_arrow_results_take_types_that_spark_has(path):
    scan = ss.scan_parquet(None, path).withColumn("u", pc.field("v").cast(pa.uint64()))
    scan = scan.withColumn("span", pc.field("ts") - pc.field("ts")).withColumn(
        "parts", pc.split_pattern(pc.field("text"), ",")
    )
    assert read(scan, ["u", "span", "parts"]).schema.types == [
        pa.decimal128(20),
        pa.duration("us"),
        pa.list_(pa.string()),
    ]


@pytest.mark.parametrize(
    ("expression", "message"),
    [("v * 2", "overflow"), ("1 / v", "divided by zero"), ("5 % v", "divided by zero"), ("1.5 / v", "divided by zero"),
     ("int(v)", "overflows int32"), ("int(v * 1D)", "overflows"), ("cast(v AS decimal)", "overflows"),
     ("double(text)", "'x' cannot be cast"), ("date('2023-02-29')", "is not a date"),
     ("timestamp(v)", f"{2**62} is too far from 1970")],
)  # fmt: skip
def test_ansi_mode_fails_on_the_rows_that_pass_the_filter(path, expression, message):
    with pytest.raises(ss.SketchError, match=f"cannot compute column 'c': .*{message}"):
        computed(ss.scan_parquet(None, path), expression)
    assert computed(ss.scan_parquet(None, path, "v = 5"), expression) == []


@pytest.mark.parametrize(
    ("expression", "message"),
    [("", "ends too early"), ("v +", "ends too early"), ("v w", "unexpected 'w'"), ("v --1", "unexpected"),
     ("vv", "no column 'vv'.*Did you mean 'v'"), ("v.a", "not a struct"), ("event.nope", "no column 'nope'"),
     ("event", "cannot scan column 'event'"), ("event.tags", "cannot scan column 'event.tags'"),
     ("upper(text)", "no function upper"), ("date_trunc('decade', ts)", "must be one of"), ("ts + 1", "on numbers"),
     ("hour(v)", "a timestamp is needed"), ("string(ts)", "does not cast"), ("cast(v AS decimal(2,3))", "no type"),
     ("cast(v AS blob)", "does not cast to blob"), ("(" * 99 + "v" + ")" * 99, "nested more than"),
     ("v" + " + v" * 99, "operations deep"), ("9" * 39, "more than 38 digits"), (pc.field("nope"), "nope"),
     (pc.field("text") + 1, "no kernel"), (5, "not a int"), ("1e999", "too large for a double"),
     (pc.field(0), "by name")],
)  # fmt: skip
def test_mistakes_are_named_at_once(path, expression, message):
    with pytest.raises(ss.SketchError, match=f"cannot compute column 'c': .*{message}"):
        ss.scan_parquet(None, path).withColumn("c", expression)


def test_the_deepest_expression_reaches_executors_and_a_shared_part_is_computed_once(spark, settings, path):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    scan = ss.scan_parquet(spark, path, "v < 2").withColumn("day", "date(ts)")
    for _ in range(60):
        scan = scan.withColumn("v", "v + v")
    frame = (
        spark.read.parquet(str(path))
        .where("v < 2")
        .select(F.to_date("ts").alias("day"), (F.col("v") * 2**60).alias("v"))
    )
    assert as_text(ss.build(scan, "v", "day")) == as_text(ss.build(frame, "v", "day"))
    with pytest.raises(ss.SketchError, match="not a Column"):
        scan.withColumn("c", F.col("v"))
