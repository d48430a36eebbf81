"""A scan's filter where statistics mislead, and where it is very long or deep."""

import math
import subprocess
import sys

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from test_scan import scanned, write

import sparksketch as ss

NAN = math.nan
GROUPS = [[0, NAN], [NAN, NAN], [0, 0], [None, NAN], [0, None], [None, None], [-0.0, 1], [1, NAN]]


@pytest.fixture(params=[pa.float64(), pa.float32()], ids=str)
def rows(request, tmp_path):
    values = pa.array([value for group in GROUPS for value in group], request.param)
    columns = {"id": range(len(values)), "x": values}
    write(tmp_path / "f", {"row_group_size": 2}, **columns)
    return pa.table(columns)


def test_nan_in_a_constant_row_group_is_not_lost(spark, tmp_path):
    write(tmp_path / "f", x=[0, NAN, 0, NAN], id=[0, 1, 2, 3])
    assert ss.collect(ss.scan_parquet(spark, tmp_path, "x != 0"), "id").n == 2


def test_sql_over_nan_and_null(spark, tmp_path, rows):
    tests = [f"x {sign} {value}" for sign in ("=", "!=", "<", "<=", ">", ">=") for value in ("0", "1", "'NaN'")]
    tests += ["x IN (0)", f"x IN (0{', 2' * 500})", f"x IN (NULL{', 1' * 500})", "x BETWEEN 0 AND 1", "x IS NULL"]
    tests += [f"NOT ({test})" for test in tests]
    verdicts = spark.read.parquet(str(tmp_path)).selectExpr("id", *tests).collect()
    for position, test in enumerate(tests, 1):
        expected = sorted(row[0] for row in verdicts if row[position])
        assert scanned(ss.scan_parquet(spark, tmp_path, test), "id") == expected, test


def test_arrow_expressions_over_nan_and_null(spark, tmp_path, rows):
    x = pc.field("x")
    tests = [x != 0, x == 0, x > 0, x <= 1, x < NAN, x != x, x.is_nan(), x.is_null(nan_is_null=True), pc.is_finite(x)]
    tests += [x.isin([NAN]), x.isin([0.0, None]), x + 1 == 1, pc.if_else(x == 0, False, True), pc.xor(x == 0, x == 1)]
    for test in [*tests, *(~test for test in tests)]:
        assert scanned(ss.scan_parquet(spark, tmp_path, test), "id") == rows.filter(test)["id"].to_pylist(), str(test)


@pytest.mark.parametrize(
    ("column", "condition"),
    [
        (pa.array([1.0, None, 8, None]), "x < 5"),
        (pa.array([1.0, 1, 8, NAN]), "x != 0 AND id < 2"),
        pytest.param(pa.array([1, 2, 2**32 - 1, 2**31], pa.uint32()), f"x IN {tuple(range(999))}", id="long list"),
        (pa.array([1, 2, 8, 9]), "x IN (1, 2, 3, 4, 5, 20)"),
        (pa.array([1, 2, 8, 9]).cast(pa.decimal128(30, 2)), "x < 5"),
        (pa.array([0, 1, 10**9, 10**9], pa.timestamp("ms", "UTC")), "x < '1970-01-02'"),
        (pa.array(["a", "b", "é", "z"]).dictionary_encode(), "x < 'c'"),
        (pa.array([1, 2, None, None]), "x IS NOT NULL"),
    ],
)
def test_row_groups_are_still_skipped(spark, tmp_path, monkeypatch, column, condition):
    write(tmp_path / "f", {"row_group_size": 2}, id=range(4), x=column)
    scan, read, real = ss.scan_parquet(spark, tmp_path, condition), [], pa.parquet.ParquetFile.iter_batches

    def iter_batches(file, rows, groups, *args, **kwargs):
        read.extend(groups)
        return real(file, rows, groups, *args, **kwargs)

    monkeypatch.setattr(pa.parquet.ParquetFile, "iter_batches", iter_batches)
    assert scanned(scan, "id")[0] == 0 and read == [0]


def test_literals_that_spark_would_read_otherwise_are_refused(spark, tmp_path):
    write(tmp_path / "f", n=[1], x=[1.0], text=["2024-01-01"], at=pa.array([0], pa.timestamp("us", "UTC")))
    for condition in ("at = DATE '1970-01-01 10:00'", "text = DATE '2024-01-01'", "n = '0x1'", "x = true", "text = 1"):
        with pytest.raises(ss.SketchError, match="is not a value of column"):
            ss.scan_parquet(spark, tmp_path, condition)


def test_filters_at_the_limits_work(spark, tmp_path):
    write(tmp_path / "f", {"row_group_size": 2}, v=[1, 2, 3, 70_000])
    for condition, values in [
        ("(" * 200 + "v = 1" + ")" * 200, [1]),
        ("NOT " * 199 + "v = 1", [2, 3, 70_000]),
        (" OR ".join(f"v = {v}" for v in range(2, 2002)), [2, 3]),
        (f"v NOT IN ({', '.join(map(str, range(2, 50_000)))})", [1, 70_000]),
    ]:
        assert scanned(ss.scan_parquet(spark, tmp_path, condition), "v") == values
    deep = pc.field("v") == 1
    for _ in range(1999):
        deep = ~deep
    assert ss.collect(ss.scan_parquet(spark, tmp_path, deep), "v").n == 3


PAST_THE_LIMITS = """
import functools, operator, os, resource
import pyarrow as pa, pyarrow.compute as pc
from sparksketch.errors import SketchError
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.filters import read_filter
from sparksketch.readers.parquet.schema import ColumnType

resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
test = pc.field("v") == 1
conditions = [
    "(" * 5_000 + "v = 1" + ")" * 5_000,
    "(" * 5_000_000,
    "NOT " * 5_000 + "v = 1",
    "NOT (" * 5_000 + "v = 1" + ")" * 5_000,
    " AND ".join(["v = 1"] * 500_000),
    " OR ".join(["v = 1"] * 500_000),
    [("v", "=", 1)] * 500_000,
    [[("v", "=", 1)]] * 500_000,
    functools.reduce(operator.or_, [test] * 5_000),
    functools.reduce(lambda inner, _: ~inner, range(100_000), test),
    functools.reduce(lambda half, _: half & half, range(14), test),
]
for condition in conditions:
    try:
        read_filter(condition, ScanColumns({"v": ColumnType(pa.int64())}), None, False)
    except SketchError as error:
        print(error, flush=True)
os._exit(0)  # Arrow frees an expression by recursion too
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_filters_past_the_limits_are_refused_quickly():
    done = subprocess.run([sys.executable, "-c", PAST_THE_LIMITS], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    assert ["depth" in line for line in done.stdout.splitlines()] == [True] * 11
