"""Computed columns have the types and the values that Spark gives to the same text."""

import datetime as dt
import itertools
import math
import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scans import read

import sparksketch as ss

SECOND = 10**6
# Each has an odd clock change: at midnight, of half an hour, by a whole day, back past midnight, or by 15 minutes.
CHANGES = {
    "America/New_York": ["2024-03-10 07:00", "2024-11-03 06:00", "2050-11-06 06:00", "9000-03-09 07:00"],
    "America/Sao_Paulo": ["2017-10-15 03:00", "2018-02-18 02:00"],
    "America/Havana": ["2015-11-01 05:00", "2012-04-01 05:00"],
    "Australia/Lord_Howe": ["2024-04-06 15:00", "2024-10-05 15:30"],
    "Pacific/Apia": ["2011-12-30 10:00"],
    "America/St_Johns": ["2009-11-01 02:31", "2009-03-08 03:31"],
    "America/Toronto": ["1919-03-31 04:30"],
    "Asia/Kathmandu": ["1985-12-31 18:30"],
    "-09:30": ["1970-01-01 00:00"],
}  # fmt: skip
UNITS = ["YEAR", "quarter", "mm", "week", "day", "hour", "minute", "second", "millisecond"]
PARTS = ["year", "quarter", "month", "day", "dayofweek", "weekday", "hour", "minute"]
OF_TIMES = [
    *(f"date_trunc('{unit}', ts)" for unit in UNITS),
    *(f"{part}({column})" for part in PARTS for column in ("ts", "ntz")),
    *(f"cast({c} AS {kind})" for c in ("ts", "ntz", "d") for kind in ("date", "timestamp", "timestamp_ntz")),
    *["date_trunc('hour', ntz)", "date_trunc('day', d)", "date_trunc('month', d)", "hour(d)", "to_date(e.at)"],
    *["string(d)", "bigint(ts)", "timestamp(bigint(ts) DIV 300 * 300)"],
]
DOUBLES = [0.0, -0.0, 0.1, 0.125, -2.5, 1.005, 127.9, 300.0, -3e9, 2.0**31, 2.0**63, 1e-30, 1e30, math.inf, math.nan]
COLUMNS = {
    "t": (pa.int8(), [0, 1, -1, 7, 127, -128]),
    "i": (pa.int32(), [0, -1, 3, 1000, 16_777_217, 2**31 - 1, -(2**31)]),
    "l": (pa.int64(), [0, -1, -7, 2**53 + 1, 2**63 - 1, -(2**63)]),
    "f": (pa.float32(), DOUBLES),
    "x": (pa.float64(), DOUBLES),
    "n": (pa.decimal128(7, 2), [Decimal(text) for text in ("0", "0.07", "-0.5", "3", "1.15", "99999.99")]),
    "w": (pa.decimal128(30, 6), [Decimal(text) for text in ("0", "0.000005", "-128.9", "3e9", "-9.87654321e23")]),
}
TEXTS = [
    "1",
    " -007\t",
    "+5",
    "1.9",
    "-.5",
    ".",
    "",
    "-",
    "1e3",
    "1.5D",
    "300",
    "9223372036854775808",
    "1 2",
    "٣",
    "1_0",
]
TEXTS += [
    "NaN",
    "-NaN",
    "nan",
    "-nan",
    "-inf",
    "+Infinity",
    "infd",
    "1e999",
    "2024",
    "2024-2",
    "2024-02-30",
    "24-01-01",
]
TEXTS += ["2024-02-29T10:00", " 2024-2-9 x", "2024-01-01x", "2024-01 ", "2024-01T", "-0001-01-01", "+12345-01-01", "1."]
NUMBER_TYPES = ["tinyint", "int", "bigint", "float", "double", "decimal(5,2)", "decimal(38,10)", "boolean"]
CASTS = [f"({column} AS {kind})" for column in [*COLUMNS, "b"] for kind in NUMBER_TYPES]
CASTS += [f"(s AS {kind})" for kind in ("tinyint", "bigint", "float", "double", "date")]
PAIRS = [("t", "t"), ("t", "i"), ("l", "i"), ("i", "f"), ("f", "f"), ("x", "l"), ("f", "n"), ("x", "2"), ("t", "-3")]
DECIMAL_PAIRS = [("n", "n"), ("n", "100"), ("l", "1000.0"), ("w", "n"), ("t", "w"), ("w", "w"), ("n", "0.003")]
ARITHMETIC = [f"{a} {sign} {b}" for a, b in PAIRS for sign in "+-*/%"]
ARITHMETIC += [f"{a} {sign} {b}" for a, b in DECIMAL_PAIRS for sign in "+-*/"]
ARITHMETIC += ["l DIV i", "t div 2", "-t", "-n", "abs(i)", "abs(x)", "1 + i * (2 - t) % 5", "- -2147483648", "i * 1e-3"]
ARITHMETIC += ["5L", "3000000000", "i / 2D", "string(l)", "string(b)", "'a'", "n - 1 - 1", "double(w)"]
ARITHMETIC += ["n / cast(3 AS int)", "w * int(3)", "n / (3)", "n / bigint(3L)", "n / -(3)"]


def assert_same(spark, path, expressions):
    scan = ss.scan_parquet(spark, path)
    names = [f"r{number}" for number in range(len(expressions))]
    for name, text in zip(names, expressions, strict=True):
        scan = scan.withColumn(name, text)
    frame = spark.read.parquet(str(path)).selectExpr(*map("{} AS {}".format, expressions, names))
    frame.coalesce(1).write.mode("overwrite").parquet(str(path.with_name("by_spark")))
    ours, sparks = read(scan, names), pq.read_table(path.with_name("by_spark"))
    wrong = {}
    for name, text in zip(names, expressions, strict=True):
        assert scan.schema[name].dataType == frame.schema[name].dataType, text
        pairs = enumerate(zip(spelled(ours[name]), spelled(sparks[name]), strict=True))
        wrong[text] = [(row, own, other) for row, (own, other) in pairs if own != other][:3]
    assert {text: rows for text, rows in wrong.items() if rows} == {}


def spelled(column):
    if pa.types.is_temporal(column.type):
        column = column.cast(pa.int32() if column.type == pa.date32() else pa.int64())
    return list(map(repr, column.to_pylist()))


@pytest.fixture
def compare(spark, settings):
    settings(
        {
            "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
            "spark.sql.parquet.datetimeRebaseModeInWrite": "CORRECTED",
            "spark.sql.codegen.wholeStage": "false",  # compiling takes longer than these few rows
        }
    )
    return lambda path, expressions: assert_same(spark, path, expressions)


@pytest.mark.parametrize("zone", [pytest.param(z, marks=[pytest.mark.slow] * (i > 1)) for i, z in enumerate(CHANGES)])
def test_times_across_clock_changes(compare, settings, tmp_path, zone):
    settings({"spark.sql.session.timeZone": zone})
    changes = [pa.scalar(dt.datetime.fromisoformat(text)).value for text in CHANGES[zone]]
    steps = [quarter * 900 * SECOND + nudge for quarter in range(-110, 110) for nudge in (-1, 0)]
    micros = pa.array([None, *(change + step for change in changes for step in steps)], pa.int64())
    instants, local = micros.cast(pa.timestamp("us", "UTC")), micros.cast(pa.timestamp("us"))
    event = pa.StructArray.from_arrays([instants], ["at"])
    pq.write_table(pa.table({"ts": instants, "ntz": local, "d": local.cast(pa.date32()), "e": event}), tmp_path / "t")
    compare(tmp_path / "t", OF_TIMES)


def write_numbers(path, columns):
    rng = random.Random(0)
    pq.write_table(
        pa.table({name: pa.array(rng.choices([*few, None], k=900), kind) for name, (kind, few) in columns.items()}),
        path,
    )
    return path


def test_casts_and_arithmetic_that_wrap_or_give_null(compare, settings, tmp_path):
    settings({"spark.sql.ansi.enabled": "false"})
    path = write_numbers(tmp_path / "t", COLUMNS | {"s": (pa.string(), TEXTS), "b": (pa.bool_(), [True, False])})
    compare(path, [*ARITHMETIC, *map("".join, itertools.product(["cast", "try_cast"], CASTS))])


def test_casts_and_arithmetic_in_ansi_mode(compare, settings, tmp_path):
    settings({"spark.sql.ansi.enabled": "true"})
    small = {name: (kind, [-2, 1, 3, 11]) for name, (kind, _) in COLUMNS.items()}
    path = write_numbers(tmp_path / "t", small | {"s": (pa.string(), [" 7"]), "b": (pa.bool_(), [True])})
    compare(path, [*(text for text in ARITHMETIC if "2147483648" not in text), "int(s)", "cast(x / 7 AS decimal)"])
