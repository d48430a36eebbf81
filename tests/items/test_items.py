"""Items come back as they went in, and a value that would not is refused."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import ITEMS, UTC, digest_kinds, every_kind, every_type, leveled_kinds, make

import sparksketch as ss
from sparksketch.grouped.results import convert_exactly
from sparksketch.items.types import item_type


@leveled_kinds
@every_type
@pytest.mark.parametrize("copies", [1, 700])
def test_items_come_back_exactly(kind, dtype, copies):
    items = ITEMS[dtype]
    parts = make(kind, [*items[::-1], None] * copies, dtype=dtype), make(kind, items, copies, dtype=dtype)
    sketch = ss.from_bytes(parts[0].merge(parts[1]).to_bytes())
    assert (sketch.dtype, sketch.n, sketch.min, sketch.max) == (dtype, 10 * copies, items[0], items[-1])
    answers = [sketch.quantile(rank) for rank in (0.1, 0.3, 0.5, 0.7, 0.9)]
    assert answers == items and {type(item) for item in answers} == {type(items[0])}
    assert sketch.quantile([0.1, 0.3, 0.5, 0.7, 0.9]).tolist() == items
    for values in (items, sketch.quantile([0.1, 0.3, 0.5, 0.7, 0.9])):
        assert sketch.rank(values) == pytest.approx([0.2, 0.4, 0.6, 0.8, 1], abs=0.02)
    assert ss.from_datasketches(sketch.to_datasketches(), dtype) == sketch


@every_type
def test_one_at_a_time_equals_all_at_once(dtype):
    sketch = make("kll", dtype=dtype)
    for item in [*ITEMS[dtype], None, float("nan"), pd.NA, pd.NaT]:
        sketch.update(item)
    assert sketch == make("kll", ITEMS[dtype], dtype=dtype)


@pytest.mark.parametrize(
    ("values", "dtype", "largest"),
    [
        ([2**53 + 1, None, float("nan")], "bigint", 2**53 + 1),
        ([1, 2.5], "double", 2.5),
        ((x for x in (1, 2)), "bigint", 2),
        (np.array([1, 2], "u1"), "bigint", 2),
        (np.array([1, 2], ">f8"), "double", 2),
        (np.arange(9.0)[::4], "double", 8),
        (np.array([1, 2], "f2"), "float", 2),
        (np.float32(2), "float", 2),
        (np.ma.array([1, 9], mask=[0, 1]), "bigint", 1),
        (np.array(["b", "a\0b"]), "string", "b"),
        ("text", "string", "text"),
        (np.array(["2020-01-02", "NaT"], "M8[D]"), "date", dt.date(2020, 1, 2)),
        (np.array(["2020-01-02T03:04"], "M8[m]"), "timestamp_ntz", dt.datetime(2020, 1, 2, 3, 4)),
        (pd.Series([2**53 + 1, None], dtype="Int64"), "bigint", 2**53 + 1),
        (pd.Series([1.5, None]), "double", 1.5),
        (pd.Series(["b", None, "a"], dtype="category"), "string", "b"),
        (pd.Series(["b", None, "a"]), "string", "b"),
        (
            pd.to_datetime(["2020-01-01 09:00"]).tz_localize("Asia/Tokyo"),
            "timestamp",
            dt.datetime(2020, 1, 1, tzinfo=UTC),
        ),
        (pd.to_timedelta([5, None], "s"), "interval day to second", dt.timedelta(seconds=5)),
        (pa.chunked_array([[1], [None, 3]], pa.int16()), "bigint", 3),
        (pa.array([Decimal("9.5"), Decimal("1.5"), None], pa.decimal128(3, 1))[1:], "decimal(3,1)", Decimal("1.5")),
        ([Decimal("1.25")], "decimal(18,2)", Decimal("1.25")),
        (pa.scalar(3), "bigint", 3),
        (list(np.array(["2020-01-02"], "M8[D]")), "date", dt.date(2020, 1, 2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_first_update_sets_the_type(values, dtype, largest):
    sketch = make("kll", values)
    assert (sketch.dtype, sketch.max) == (dtype, largest)


@pytest.mark.parametrize(
    ("dtype", "values", "message"),
    [
        ("bigint", [1, 2.5], "2.5 exactly"),
        ("bigint", [np.inf], "inf exactly"),
        ("bigint", 2**63, "range|fit"),
        ("bigint", np.array([2**63], "u8"), "fit"),
        ("double", [2**53 + 1], "9007199254740993 exactly"),
        ("float", [1e39], "1e\\+39 exactly"),
        ("decimal(4,2)", [Decimal("1.234")], "1.234 exactly"),
        ("decimal(4,2)", [100], "100 exactly"),
        ("decimal(18,0)", [Decimal("12345678901234567.0001")], "567.0001 exactly"),
        ("bigint", [Decimal(2**63)], "exactly"),
        ("date", np.array([2**40], "M8[D]"), "million years"),
        (None, [dt.date(2024, 1, 1), 5], "all dates"),
        ("double", ["1"], "double cannot take string"),
        ("timestamp", [dt.datetime(2020, 1, 1)], "timestamp cannot take timestamp_ntz"),
        ("timestamp_ntz", np.array([1], "M8[ns]"), "exactly"),
        ("timestamp_ntz", [pd.Timestamp(1)], "exactly"),
        ("timestamp", pd.Timestamp(1, tz="UTC"), "exactly"),
        (None, [dt.datetime(2020, 1, 1, tzinfo=UTC), dt.datetime(2020, 1, 1)], "zone"),
        (None, [True], "bool.*cast it to bigint"),
        (None, [b"x"], "binary.*cast"),
        (None, [[1, 2]], "list"),
        (None, np.ones((2, 2)), "one-dimensional"),
        (None, {"a": 1}, "one-dimensional"),
        (None, [1, "a"], "one type"),
        (None, ["\ud800"], "one type"),
        (None, pa.array([1], pa.decimal128(20, 0)), "at most 18 digits"),
    ],
    ids=str,
)
def test_a_refused_update_changes_nothing(dtype, values, message):
    sketch = make("kll", dtype=dtype)
    with pytest.raises(ss.SketchError, match=message):
        sketch.update(values)
    assert sketch.to_bytes() == make("kll", dtype=dtype).to_bytes()


@pytest.mark.parametrize(
    ("spelling", "dtype"),
    [("LONG", "bigint"), ("decimal(5, 2)", "decimal(5,2)"), (np.float32, "float"), ("int32", "bigint"),
     (float, "double"), (pa.date32(), "date"), ("interval hour", "interval day to second"), (str, "string")],
)  # fmt: skip
def test_spellings_of_a_type(spelling, dtype):
    assert ss.KllSketch(dtype=spelling).dtype == dtype


@pytest.mark.parametrize("dtype", ["boolean", "decimal(19,0)", "decimal", "months", "b", 3, "dobule"])
def test_other_types_are_refused(dtype):
    with pytest.raises(ss.SketchError, match="cannot be sketched"):
        ss.KllSketch(dtype=dtype)


@pytest.mark.parametrize("dtype", ["double", "float", "bigint", "decimal(18,4)"])
@pytest.mark.parametrize(
    "points",
    [
        [-np.inf, -1e300, -(2.0**63), -1.0, -0.5, 2.0**53, 2.0**63, 6.999999999, 1e300, np.inf],
        [-(2**63), -1, 0, 7, 2**53, 2**53 + 1, 2**63 - 1],
        [Decimal("-1e30"), Decimal("-1.5"), Decimal(7), Decimal("9007199254740992.000000000001"), Decimal("1e30")],
        [Decimal("-1.00000"), Decimal("2.49999"), Decimal("2.50000"), Decimal("7.00000")],
    ],
)
def test_numbers_of_another_type_compare_exactly(dtype, points):
    def exact(number):
        return number if np.isinf(float(number)) else Fraction(number)

    sketch, items = make("kll", ITEMS[dtype], dtype=dtype), [exact(item) for item in ITEMS[dtype]]
    assert sketch.rank(points, natural=True).tolist() == [sum(i <= exact(p) for i in items) for p in points]
    assert sketch.rank(points, "exclusive", True).tolist() == [sum(i < exact(p) for i in items) for p in points]


def test_a_decimal_and_its_nearest_double_are_equal():
    assert make("kll", [Decimal("0.10")]).rank([np.nextafter(0.1, 0), 0.1], "exclusive").tolist() == [0, 0]
    assert make("kll", [Decimal("0.10")]).rank([np.nextafter(0.1, 0), 0.1]).tolist() == [0, 1]
    assert make("kll", [Decimal("0.29")]).rank([0.29], "exclusive") == 0 == make("kll", [0.29]).rank(Decimal("0.28"))
    assert make("kll", [Decimal("0.29")]).rank(0.29) == 1 == make("kll", [0.29]).rank(Decimal("0.29"))


def test_strings_sort_by_their_utf8():
    random = np.random.default_rng(0)
    words = ["".join(random.choice(list("aZé\uffff\U0001f600 "), size)) for size in random.integers(0, 6, 150)]
    assert make("kll", words).sorted_view()[0].tolist() == sorted(words, key=str.encode)


@digest_kinds
def test_digests_take_numbers_and_answer_in_doubles(kind):
    for values in ([1, 2, 3], [Decimal("1.0"), Decimal("2.0"), Decimal("3.0")], np.array([1, 2, 3], "f4")):
        sketch = ss.from_bytes(make(kind, values).to_bytes())
        assert repr((sketch.quantile(0.5), sketch.max, sketch.rank(values[1]))) == repr((2.0, 3.0, 2 / 3))
    for refused in (lambda: make(kind, ["a"]), lambda: make(kind, dtype="date")):
        with pytest.raises(ss.SketchError, match="numbers only"):
            refused()


@every_kind
def test_extreme_integers_survive_padding(kind):
    sketch = make(kind, [2**63 - 1, -(2**63)] * 30_000)
    assert sketch.quantile([0.25, 0.75]).tolist() == (
        [-(2**63), 2**63 - 1] if kind[1:] != "digest" else [-(2.0**63), 2.0**63]
    )


def test_wide_decimals_do_not_pass_through_a_double():
    big = 1234567890123456789
    assert make("kll", pa.array([Decimal(big), None], pa.decimal128(20, 0)), dtype="bigint").max == big
    assert make("kll", [1], [Decimal(big)]).n == big
    prices = [Decimal(f"1234567890123456.0{i}") for i in (1, 2, 3)]
    assert make("kll", prices).rank(pa.array(prices, pa.decimal128(38, 18)), natural=True).tolist() == [1, 2, 3]


def test_a_histogram_counts_extremes_that_doubles_miss():
    nanoseconds = [1700000000000000001, 1700000000400000000, 1700000001000000001]
    assert make("kll", nanoseconds).histogram(2)[0].tolist() == [2, 1]
    assert make("kll", [1, 3, 4]).histogram(iter([0, 2, 4]))[0].tolist() == [1, 2]


def test_a_decimal_is_given_as_a_double_up_to_15_significant_digits():
    dtype = item_type("decimal(18,6)")
    assert convert_exactly(dtype, np.array([2 * 10**15, 123456789012345000]), pa.float64()).to_pylist() == [
        2e9,
        123456789012.345,
    ]
    with pytest.raises(ss.SketchError, match="would alter"):
        convert_exactly(dtype, np.array([123456789012345600]), pa.float64())


def test_times_of_day_in_any_unit():
    sketch = make("kll", pa.array([1], pa.time32("s"))).update(pa.array([1500], pa.time32("ms")))
    sketch.update(pa.array([2 * 10**9 + 1], pa.time64("ns")))
    assert sketch.quantile([0, 0.5]).tolist() == [dt.time(0, 0, 1), dt.time(0, 0, 1, 500_000)]
    assert sketch.max.value == 2 * 10**9 + 1 and sketch.rank(dt.time(0, 0, 2)) == 2 / 3
    with pytest.raises(ss.SketchError, match="without a zone"):
        sketch.update(dt.time(1, tzinfo=UTC))


def test_months_in_any_form():
    sketch = make("kll", np.array([1, "NaT"], "m8[Y]")).update(pa.MonthDayNano([3, 0, 0]))
    assert sketch.dtype == "interval year to month" and sketch.sorted_view()[0].tolist() == [3, 12]
    for unlike in (pa.MonthDayNano([1, 1, 0]), dt.timedelta(30), 3):
        with pytest.raises(ss.SketchError, match="month"):
            sketch.update(unlike)
