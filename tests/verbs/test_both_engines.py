"""What holds on Spark and in this process alike. test_exact.py runs on both too."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from helpers import ITEMS, UTC, make

import sparksketch as ss
from sparksketch.items.types import item_type

NAN = math.nan
KEYS = {
    "doubles": ([0.0, -0.0, NAN, -NAN, None, 1.5], [(0, 2), ("NaN", 2), (1.5, 1), (None, 1)]),
    "text": (["", None, "é", "é", "E", "e"], [("", 1), (None, 1), ("é", 2), ("E", 1), ("e", 1)]),
    "large": ([2**53, 2**53 + 1, None, None, 2**53, -1], [(2**53, 2), (2**53 + 1, 1), (None, 2), (-1, 1)]),
    "lists": ([[], None, [None], [1], [1], [1, 1]], [([], 1), (None, 1), ([None], 1), ([1], 2), ([1, 1], 1)]),
    "structs": ([{"a": 1}] * 3 + [{"a": None}, None, None], [({"a": 1}, 3), ({"a": None}, 1), (None, 2)]),
}


def test_keys(engine):
    data = engine.frame({"v": range(6), **{name: keys for name, (keys, _) in KEYS.items()}})
    for name, (_, counts) in KEYS.items():
        found = engine.rows(ss.describe(data, "v", name, ranks=0.5))
        assert sorted(((key, n) for key, _, n, *_ in found), key=repr) == sorted(
            ((float(key) if key == 0 else key, n) for key, n in counts), key=repr
        )


def test_item_types_come_back_as_they_went_in(engine):
    names = ["double", "float", "bigint", "decimal(18,4)", "timestamp", "timestamp_ntz", "string"]
    columns = {name: pa.array([*ITEMS[name], None], item_type(name).arrow) for name in names}
    built = ss.build(engine.scan(columns), names)
    ((*stored,),) = engine.rows(built)
    assert [ss.from_bytes(each) for each in stored] == [make("kll", ITEMS[name], dtype=name) for name in names]
    for name in ("decimal(18,4)", "timestamp"):
        found = engine.table(ss.quantiles(built, f"{name}_sketch", 0.6))
        assert found.column(0).cast(columns[name].type).to_pylist() == [ITEMS[name][2]]


def test_null_nan_and_nothing(engine):
    columns = {"k": [1, 1, 1, 2, 2], "v": [NAN, 3, math.inf, None, NAN], "w": [1, 2, None, 1, 1]}
    data, nothing = engine.frame(columns), engine.frame(pa.table(columns)[:0])
    assert engine.rows(ss.describe(data, "v", "k", weight="w", ranks=0.5)) == [
        (1, "v", 2, 3, 3, 3),
        (2, "v", 0, None, None, None),
    ]
    assert engine.rows(ss.quantiles(nothing, "v", 0.5)) == [(None,)]
    assert engine.rows(ss.build(nothing, "v", "k")) == []
    assert ss.collect(nothing, "v", using=ss.ReqSketch()) == ss.ReqSketch(dtype="double")


def test_build_merge_roll_and_compare(engine):
    days = np.repeat([1, 2, 4, 9], 20)
    data = engine.frame({"k": np.arange(80) % 2, "day": days.astype("M8[D]"), "v": days * 100 + np.arange(80)})
    daily = ss.build(data, "v", ["k", "day"], ss.ReqSketch(50))
    merged = ss.collect(ss.merge(daily, "v_sketch", "k"), "v_sketch", "k")
    assert {key: (sketch.n, sketch.min, sketch.max) for key, sketch in merged.items()} == {
        0: (40, 100, 978),
        1: (40, 101, 979),
    }
    rolled = engine.rows(ss.rolling(daily, "v_sketch", "day", 3, "k"))
    assert [(k, day.day - 1, ss.from_bytes(stored).n) for k, day, stored in rolled if k] == [
        (1, 9, 10), (1, 1, 10), (1, 2, 20), (1, 4, 20),
    ]  # fmt: skip
    later = engine.frame({"k": pa.array([1, 1, 7], pa.int8()), "v": [5000, 6000, 1]})
    found = engine.rows(ss.compare(daily, later, "v", "k", metrics="wasserstein"))
    assert [(k, distance) for k, distance, *_ in found] == [(0, None), (1, 1), (7, None)]
    assert found[1][-1] == pytest.approx(5500 - 440)


def test_collect_gives_the_same_keys(engine):
    hours = [dt.datetime(2024, 11, 3, 5 + i, 30, tzinfo=UTC) for i in range(2)]
    columns = {"t": pa.array(hours, pa.timestamp("us", "America/New_York")), "a": [[1], [2]], "f": [NAN, NAN]}
    found = ss.collect(engine.frame({**columns, "v": [Decimal("1.5"), Decimal(2)]}), "v", list(columns))
    assert {key: sketch.max for key, sketch in found.items()} == {(hours[0], (1,), NAN): 1.5, (hours[1], (2,), NAN): 2}


def test_ranks_and_buckets(engine):
    data = engine.frame({"k": ["a", "a", None, "a", "b", "a"], "v": [4.0, 1.0, 7.0, NAN, None, 1.0]})
    ranked = ss.with_bucket(ss.with_rank(data, "v", "k"), "v", 3, "k")
    assert engine.rows(ranked) == [
        ("a", "NaN", None, None), ("a", 1, 2 / 3, 1), ("a", 1, 2 / 3, 1), ("a", 4, 1, 3),
        ("b", None, None, None), (None, 7, 1, 1),
    ]  # fmt: skip
    against = {"a": make("kll", [0, 1, 2, 9])}
    assert [row[2] for row in engine.rows(ss.with_rank(data, "v", "k", against))] == [None, 0.5, 0.5, 0.75, None, None]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: ss.build(d, "latency"), "no column 'latency'.*'k', 'v'"),
        (lambda d: ss.build(d, "k.x"), "no column 'k.x'"),
        (lambda d: ss.build(d, "flag"), "'flag'.*boolean.*cast it to bigint"),
        (lambda d: ss.build(d, "wide"), r"'wide'.*decimal\(30,2\).*18 digits"),
        (lambda d: ss.build(d, "v", weight="text"), "'text' must be numeric"),
        (lambda d: ss.build(d, ["v", "V"]), "two columns named 'V_sketch'"),
        (lambda d: ss.merge(d, "v"), "'v' is double.*build"),
        (lambda d: ss.with_rank(d, "v", name="K"), "name"),
        (lambda d: ss.with_rank(d, "v", ["k", "text"], {1: make("kll", [1])}), "keys of against.*k:bigint"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes(engine, call, message):
    wide = pa.array([Decimal(1)], pa.decimal128(30, 2))
    with pytest.raises(ss.SketchError, match=message):
        call(engine.frame({"k": [1], "v": [1.0], "flag": [True], "text": ["a"], "wide": wide}))
