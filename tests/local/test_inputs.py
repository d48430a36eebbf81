"""The kinds of table that run in this process, and what comes back."""

import datetime as dt
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparksketch as ss

N = 30_000
TABLE = pa.table(
    {"k": np.array(["b", "a", "c"])[np.arange(N) % 3], "v": np.arange(N)[::-1].copy(), "other": [None] * N}
)
MEDIANS = {"k": ["a", "b", "c"], "p50": [14_998, 14_999, 14_997]}


class OnlyAStream:
    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


def in_polars(lazy):
    frame = pytest.importorskip("polars").from_arrow(TABLE)
    return frame.lazy() if lazy else frame


INPUTS = {
    "table": lambda: TABLE,
    "batch": lambda: TABLE.to_batches()[0],
    "reader": lambda: TABLE.to_reader(1000),
    "capsule": OnlyAStream,
    "pandas": TABLE.to_pandas,
    "polars": lambda: in_polars(False),
    "lazy polars": lambda: in_polars(True),
    "duckdb": lambda: pytest.importorskip("duckdb").connect().from_arrow(TABLE),
}


def as_dict(result):
    return pa.table(result).to_pydict()


@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_input(kind):
    make = INPUTS[kind]
    found = ss.quantiles(make(), "V", 0.5, "k", error=0)
    assert type(found).__module__.split(".")[0] == (
        kind.split()[-1] if kind.endswith(("pandas", "polars")) else "pyarrow"
    )
    assert as_dict(found) == MEDIANS
    assert as_dict(ss.describe(make()))["count"] == [N]
    assert as_dict(ss.compare(make(), make(), "v", "k"))["distance"] == [0] * 3
    ranked = as_dict(ss.with_rank(make(), "v", "k"))
    assert list(ranked) == ["k", "v", "other", "rank"] and ranked["v"] == TABLE["v"].to_pylist()
    assert np.abs(np.array(ranked["rank"]) - (TABLE["v"].to_numpy() // 3 + 1) / (N / 3)).max() <= 0.001
    stored = ss.build(make(), "v", "k", ss.KllSketch(20_000))
    assert as_dict(ss.quantiles(stored, "v_sketch", 0.5, "k")) == MEDIANS


def test_a_stream_of_sketches_loses_none_to_the_look_at_its_type():
    stored = [None] * 3 + [ss.KllSketch().update([i]).to_bytes() for i in range(5)]
    assert as_dict(ss.describe(pa.table({"s": stored}).to_reader(2), "s", ranks=0.5))["count"] == [5]


def test_pandas_keeps_its_types_and_its_index():
    times = pd.to_datetime([1_999, 5_000, None, -1], utc=True).as_unit("ns").tz_convert("Asia/Kolkata")
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["L", "S", None, "L"], ["S", "M", "L"], ordered=True),
            "id": pd.array([2**53 + 1, None, 3, 2**53 + 1], "Int64"),
            "flag": pd.array([True, None, False, True], "boolean"),
            "text": pd.array(["x", None, "y", "x"], "string"),
            "at": times,
            "took": pd.to_timedelta([1_500, 2_000, 3_000, None]),
            "mixed": [1, "a", None, 2.5],
            7: np.array([1, 2, 3, 4], np.uint8),
        },
        index=pd.Index([9, 9, 2, 5], name="row"),
    )
    keys = ["size", "id", "flag", "text", "at"]
    found = ss.quantiles(frame, "id", 1, keys)
    assert found[keys].dtypes.tolist() == frame[keys].dtypes.tolist()
    assert found["size"].tolist()[:3] == ["L", "L", "S"] and found["at"].tolist()[:2] == [times[3], times[0]]
    assert found["p100"].tolist() == [2**53 + 1, 2**53 + 1, pd.NA, 3]
    assert [time.value for time in ss.quantiles(frame, "at", [0, 0.5]).iloc[0]] == [-1000, 1000]
    assert ss.collect(frame, "took").min == dt.timedelta(microseconds=1)
    assert ss.describe(frame)["column"].tolist() == ["id", "7"]
    before = frame.copy()
    ranked = ss.with_bucket(ss.with_rank(frame, "at"), "7", 2, "size")
    pd.testing.assert_frame_equal(ranked.drop(columns=["rank", "bucket"]), before)
    pd.testing.assert_frame_equal(frame, before)
    assert ranked["rank"].fillna(-1).tolist() == [2 / 3, 1, -1, 1 / 3] and ranked["bucket"].tolist() == [1, 1, 1, 2]
    with pytest.raises(ss.SketchError, match="'mixed' has no one type"):
        ss.build(frame, "mixed")


def test_polars_keeps_its_types():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(
        {
            "size": pl.Series(["L", "S"], dtype=pl.Enum(["S", "L"])),
            "^k.*$": pl.Series(["x", None], dtype=pl.Categorical),
            "n": pl.Series([1, 2], dtype=pl.UInt32),
            "tags": [["a"], []],
            "at": [dt.time(1), dt.time(2)],
        }
    )
    keys = frame.columns[:4]
    for data in (frame, frame.lazy()):
        found = ss.quantiles(data, "at", 1, keys)
        assert found.dtypes == frame.dtypes and found.rows() == frame.rows()


def test_two_relations_of_one_duckdb_connection():
    db = pytest.importorskip("duckdb").connect()
    query = 'SELECT range % 2 AS "a""b", to_seconds(range * 500 + {}) AS took, range AS v FROM range(200000)'
    before, after = (db.sql(query.format(shift)) for shift in (0, 10**8))
    assert as_dict(ss.compare(before, after, "took", 'a"b'))["distance"] == [1, 1]
    assert ss.collect(before, "took").max == dt.timedelta(seconds=199_999 * 500)
    with pytest.raises(ss.SketchError, match="no fixed length"):
        ss.collect(db.sql("SELECT INTERVAL 1 MONTH AS v"), "v")


def test_arrows_other_types():
    table = pa.table(
        {
            "k": pa.array(["a", "a", None], pa.large_string()).dictionary_encode(),
            "request": [{"ms": 1, "at": {"x": 5}}, None, {"ms": 3, "at": {"x": 6}}],
            "half": np.array([1, 2, 3], np.float16),
            "age": pa.array([(14, 0, 0), (2, 0, 0), None], pa.month_day_nano_interval()),
            "clock": pa.array([1, 2, 3], pa.time64("ns")),
            "huge": pa.array([1, 2, 2**63], pa.uint64()),
            "tags": pa.array([[(1, 2)]] * 3, pa.map_("i1", "i1")),
        }
    )
    assert as_dict(ss.quantiles(table, "request.MS", 1, ["k", "request.at.x"])) == {
        "k": ["a", "a", None], "x": [5, None, 6], "p100": [1, None, 3],
    }  # fmt: skip
    assert [as_dict(ss.quantiles(table, name, 1))["p100"] for name in ("half", "age")] == [[3], [14]]
    assert as_dict(ss.with_rank(table, "age"))["rank"] == [1, 0.5, None]
    assert ss.quantiles(table, "clock", 1)["p100"].cast(pa.int64()).to_pylist() == [3]
    assert as_dict(ss.quantiles(table, "half", 1, "huge"))["huge"] == [1, 2, 2**63]
    for call, message in [
        (lambda: ss.build(table, "huge"), "'huge'.*does not fit in bigint"),
        (lambda: ss.build(table, "half", "tags"), "'tags'.*cannot be grouped"),
        (lambda: ss.build(table["half"], "half"), "must be a"),
        (lambda: ss.compare(table, table.set_column(0, "k", [[1, 2, 3]]), "half", "k"), "string on one side"),
        (lambda: ss.with_rank(table, "half", "huge", {1.5: ss.KllSketch()}), "keys of against"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            call()


def test_the_engines_do_not_mix_in_one_call(spark):
    from pyspark.sql import functions as F

    with pytest.raises(ss.SketchError, match="one table is on Spark"):
        ss.compare(TABLE, spark.range(1).toDF("v"), "v")
    with pytest.raises(ss.SketchError, match="compute it in the frame"):
        ss.build(TABLE, F.col("v") + 1)


def test_sketches_pass_between_the_engines(spark, tmp_path):
    built = ss.build(TABLE, "v", "k", ss.ReqSketch(50))
    pq.write_table(built, tmp_path / "here.parquet")
    ss.build(spark.range(N, 2 * N).selectExpr("'a' AS k", "id AS v"), "v", "k", ss.ReqSketch(50)).write.parquet(
        str(tmp_path / "there")
    )
    paths = [str(tmp_path / "here.parquet"), str(tmp_path / "there")]
    on_spark, here = (
        ss.collect(data, "v_sketch", "k") for data in (spark.read.parquet(*paths), ss.scan_parquet(None, paths))
    )
    assert on_spark == here and (here["a"].n, here["a"].max) == (N + N // 3, 2 * N - 1)


WITHOUT_PYSPARK = """
import sys
sys.modules["pyspark"] = None
import sparksketch as ss
table = sys.argv[1]
early, late = (ss.scan_parquet(None, table, f"day {test} '2024-03-02'") for test in ("<", ">="))
print(ss.describe(ss.scan_parquet(None, table), "v_sketch", "k", ranks=0.5)["count"].to_pylist())
print(ss.compare(early, late, "v", "k")["differs"].to_pylist())
print(ss.rolling(late, "v_sketch", "day", 7).num_rows)
if sys.argv[2:]:
    from sparksketch import plot
    plot.cdf(ss.collect(late, "v_sketch", "k")).figure.savefig(sys.argv[2])
"""


def test_the_daily_jobs_table_needs_no_pyspark(spark, tmp_path):
    import daily_sketches

    rows = spark.range(900).selectExpr("date_add(date'2024-03-01', int(id div 300)) AS day", "id % 2 AS k", "id AS v")
    rows.write.parquet(str(tmp_path / "rows"))
    daily_sketches.main(
        [str(tmp_path / "rows"), str(tmp_path / "t"), "2024-03-01..2024-03-04", "--columns", "v", "--by", "k"]
    )
    pictures = [tmp_path / "cdf.png"] if importlib.util.find_spec("matplotlib") else []
    command = [sys.executable, "-c", WITHOUT_PYSPARK, tmp_path / "t", *pictures]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(ss.__file__).parents[1])
    assert done.stdout.splitlines() == ["[450.0, 450.0]", "[True, True]", "2"], done.stderr
    assert all(picture.stat().st_size > 5000 for picture in pictures)
