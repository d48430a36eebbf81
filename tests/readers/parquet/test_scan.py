"""`scan_parquet` against `spark.read.parquet`."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from frames import as_text, fails, plan, rows
from pyarrow import fs
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch.plans.scan import select_columns


def write(path, options=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **(options or {}))


def assert_same(scan, frame, columns, by=None):
    ours, sparks = (ss.build(data, columns, by) for data in (scan, frame))
    assert ours.dtypes == sparks.dtypes and as_text(ours) == as_text(sparks)


def scanned(scan, column):
    """A column's values, read on the driver by the code that the executors run."""
    reader = select_columns(scan, [column]).reader
    return sorted(v for task in range(scan.num_tasks) for batch in reader.read(task) for v in batch[0].to_pylist())


@pytest.mark.parametrize("timestamps", ["INT96", "TIMESTAMP_MILLIS"])
def test_what_spark_writes(spark, settings, tmp_path, timestamps):
    settings({"spark.sql.session.timeZone": "America/New_York", "spark.sql.parquet.outputTimestampType": timestamps})
    data = spark.range(0, 60, 1, 2).selectExpr(
        "nullif(id % 3, 0) AS p",
        "array('a/b=c', 'é %41+', null)[int(id % 3)] AS q",
        "timestamp_seconds(1730611800 + id % 2 * 3600) AS at",
        "timestamp_seconds(id * 1000000000) AS far",
        "timestamp_ntz'2024-03-10 02:30:00' AS local",
        "cast(id / 7 AS decimal(9,3)) AS small",
        "cast(id % 2 AS decimal(30,3)) AS wide",
        "tinyint(id) AS tiny",
        "float(id) AS f",
        "date_add(date'2020-01-01', int(id)) AS day",
        "make_dt_interval(0, 0, 0, id) AS span",
        "named_struct('a', array(id % 2)) AS nested",
    )
    data.write.partitionBy("p", "q").parquet(str(tmp_path / "t"))
    scan, frame = ss.scan_parquet(spark, tmp_path / "t"), spark.read.parquet(str(tmp_path / "t"))
    assert scan.schema.simpleString() == frame.schema.simpleString()
    assert_same(
        scan, frame, ["far", "LOCAL", "small", "tiny", "f", "day", "span", "q"], ["p", "q", "at", "wide", "nested"]
    )
    assert "FileScan" not in plan(ss.build(scan, "f"))


def test_what_others_write(spark, tmp_path):
    common = {
        "k": pa.array(["a", "b"]).dictionary_encode(),
        "u": pa.array([1, 2**32 - 1], pa.uint32()),
        "d": pa.array([Decimal("1.5"), None], pa.decimal128(5, 1)),
        "took": pa.array([1, 2], pa.duration("s")),
        "at": pa.array([0, 1], pa.timestamp("ms", "Asia/Tokyo")),
        "text": pa.array(["x", None], pa.large_string()),
    }
    write(tmp_path / "a.parquet", **common, Value=[1.0, 2.0])
    write(tmp_path / "b.snappy", **common, vALUE=[3.0, 4.0], extra=[1, 2])
    write(tmp_path / "c.parquet", k=["a"])
    write(tmp_path / "d.parquet", other=[1, 2, 3])
    write(tmp_path / "e.parquet", k=pa.array([], pa.string()))
    for junk in ("_SUCCESS", ".hidden.parquet", "_temporary/0/part.parquet", "f.parquet._COPYING_"):
        (tmp_path / junk).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / junk).write_text("junk")
    (tmp_path / "zero.parquet").touch()
    scan, frame = ss.scan_parquet(spark, f"file://{tmp_path}/"), spark.read.parquet(str(tmp_path))
    assert scan.schema.simpleString() == frame.schema.simpleString()
    assert_same(scan, frame, ["value", "u", "d", "took", "at", "text"], "k")


def test_partition_values_get_sparks_types(spark, settings, tmp_path):
    settings({"spark.sql.session.timeZone": "America/New_York"})
    columns = {
        "int": ("007", "-1"),
        "long": ("1", "3000000000"),
        "decimal": ("1", "92233720368547758080"),
        "double": ("1", "2.5"),
        "odd": ("1d", "NaN"),
        "lossy": ("3000000000", "2.5"),
        "date": ("2024-02-29", "__HIVE_DEFAULT_PARTITION__"),
        "nodate": ("2023-02-29", "2023-02-28"),
        "time": ("2024-11-03 01%3A30%3A00", "2024-01-01"),
        "flag": ("true", "false"),
        "v": ("5", "6"),
    }
    for i in range(2):
        write(tmp_path.joinpath(*(f"{name}={values[i]}" for name, values in columns.items()), "f"), x=[i], v=[0])
    scan, frame = ss.scan_parquet(spark, str(tmp_path)), spark.read.parquet(str(tmp_path))
    assert sorted(f.simpleString() for f in scan.schema) == sorted(f.simpleString() for f in frame.schema)
    assert_same(scan, frame, "x", list(columns))


@pytest.fixture
def table(tmp_path):
    for day in range(1, 4):
        ids = np.arange(100) + 100 * day
        write(
            tmp_path / "t" / f"day=2024-01-0{day}" / "part.parquet",
            {"row_group_size": 25},
            id=ids,
            x=np.where(ids % 10 == 0, np.nan, ids / 2),
            name=pa.array([[None, "it's", "b"][i % 3] for i in ids]),
            price=pa.array([Decimal(int(i)) / 100 for i in ids], pa.decimal128(6, 2)),
            at=pa.array(ids * 3600 * 10**6, pa.timestamp("us", "UTC")),
            ok=ids % 2 == 0,
        )
    return tmp_path / "t"


def test_filters_select_what_spark_selects(spark, settings, table):
    settings({"spark.sql.session.timeZone": "Asia/Tokyo"})
    filters = [
        "day = '2024-01-02'",
        "DAY >= DATE '2024-01-02' and not (id between 210 and 350 or `name` is null)",
        "day > '2030-01-01'",
        "day = '2024-01-01' OR id = 333",
        "x > 190",
        "x <> 50.5 AND x <= 60",
        "not x < 199",
        "x = 'NaN' or (x < 'NaN' and id < 103)",
        "name IN ('it\\'s', 'c') AND ok",
        "name NOT IN ('b', null)",
        "id < 102.5 or id >= 397.5 or id = 200.5",
        "price > 3.955 and ok = false",
        "price < 1e9 and price <> 1.005 and id > -1e30 and price <= 1.03",
        "at < '1970-01-05 15:00:00'",
    ]
    frame = spark.read.parquet(str(table))
    expected = frame.agg(*(F.sort_array(F.collect_list(F.when(F.expr(f), F.col("id")))) for f in filters)).collect()[0]
    assert {f: scanned(ss.scan_parquet(spark, table, f), "id") for f in filters} == dict(
        zip(filters, expected, strict=True)
    )
    for condition in ((pc.field("id") > 397) & (pc.field("day") > dt.date(2024, 1, 1)), [("id", ">", 397)]):
        assert scanned(ss.scan_parquet(spark, table, condition), "id") == [398, 399]
    assert ss.collect(ss.scan_parquet(spark, table, filters[2]), "id").n == 0


def test_filters_prune_partitions_and_row_groups(spark, table):
    (table / "day=2024-01-03" / "part.parquet").write_text("never opened")
    path = table / "day=2024-01-02" / "part.parquet"
    data, chunk = bytearray(path.read_bytes()), pq.read_metadata(path).row_group(3).column(0)
    start = chunk.dictionary_page_offset
    data[start : start + 20] = b"\xff" * 20
    path.write_bytes(data)
    scan = ss.scan_parquet(spark, table, "day < '2024-01-03' AND id < 260")
    assert scan.num_files == 2 and ss.collect(scan, "id").n == 160
    with fails("cannot read", "day=2024-01-02"):
        ss.collect(ss.scan_parquet(spark, table, "day = '2024-01-02'"), "id")


def test_paths_globs_and_file_systems(spark, table):
    for path, first, last in [
        (f"{table}/day=*-0[23]", 200, 399),
        (f"{table}/day=2024-01-0{{1,2}}/*.parque?", 100, 299),
        ([table / "day=2024-01-01" / "part.parquet", table / "day=2024-01-02"], 100, 299),
    ]:
        scan = ss.scan_parquet(spark, path)
        assert "day" not in scan.columns and scanned(scan, "id") == list(range(first, last + 1))
    assert len(set(scanned(ss.scan_parquet(spark, f"{table}/day=*", base_path=table), "day"))) == 3
    elsewhere = fs.SubTreeFileSystem(str(table.parent), fs.LocalFileSystem())
    assert ss.collect(ss.scan_parquet(spark, "t", filesystem=elsewhere), "id", "day")[dt.date(2024, 1, 2)].min == 200


@pytest.mark.parametrize("files", [1, 300])
def test_tasks_share_the_rows_evenly_and_the_driver_reads_one_footer(spark, tmp_path, monkeypatch, files):
    for i, part in enumerate(np.split(np.random.default_rng(0).random(900_000), files)):
        write(tmp_path / f"{i}.parquet", {"row_group_size": 30_000}, v=part)
    opened, real = [], pq.ParquetFile
    monkeypatch.setattr(pq, "ParquetFile", lambda *args, **kwargs: opened.append(1) or real(*args, **kwargs))
    scan = ss.scan_parquet(spark, tmp_path)
    assert len(opened) == 1 and scan.num_tasks >= 2
    shares = [sum(batch.num_rows for batch in scan.reader.read(task)) for task in range(scan.num_tasks)]
    assert sum(shares) == 900_000 and max(shares) < 1.2 * min(shares)


def test_stored_sketches_can_be_scanned(spark, table, tmp_path):
    ss.build(ss.scan_parquet(spark, table), "id", "day").write.partitionBy("day").parquet(str(tmp_path / "s"))
    result = ss.quantiles(ss.scan_parquet(spark, tmp_path / "s", "day < '2024-01-03'"), "id_sketch", 0.5)
    assert result.dtypes == [("p50", "bigint")] and result.collect()[0][0] == 199


@pytest.mark.parametrize(
    ("mark", "what"),
    [("_delta_log/0.json", "Delta"), (".hoodie/hoodie.properties", "Hudi"), ("_spark_metadata/0", "streaming"),
     ("metadata/v1.metadata.json", "Iceberg")],
)  # fmt: skip
def test_table_formats_are_refused(spark, table, mark, what):
    (table / mark).parent.mkdir()
    (table / mark).write_text("{}")
    for path in (table, table.parent, table / "day=2024-01-01", f"{table}/*/*.parquet"):
        with pytest.raises(ss.SketchError, match=what):
            ss.scan_parquet(spark, path)


def test_refusals_give_the_reason(spark, table, tmp_path):
    write(tmp_path / "odd" / "a", at=pa.array([1], pa.timestamp("ns")), v=[1])
    write(tmp_path / "odd" / "b", v=["text"])
    write(tmp_path / "uneven" / "a=1" / "f", v=[1])
    write(tmp_path / "uneven" / "b=1" / "f", v=[1])
    (tmp_path / "empty").mkdir()
    (tmp_path / "data.csv").write_text("a,b\n1,2\n")
    for attempt, message in [
        (lambda: ss.scan_parquet(spark, tmp_path / "nowhere"), "does not exist"),
        (lambda: ss.scan_parquet(spark, tmp_path / "empty"), "no data files"),
        (lambda: ss.scan_parquet(spark, tmp_path / "data.csv"), "data.csv.*Parquet"),
        (lambda: ss.scan_parquet(spark, tmp_path), "not named column=value"),
        (lambda: ss.scan_parquet(spark, tmp_path / "uneven"), "different partition columns"),
        (lambda: ss.scan_parquet(spark, table, "length(name) > 1"), "no column 'length'"),
        (lambda: ss.scan_parquet(spark, table, "id + 1 > 2"), "unexpected '\\+ 1"),
        (lambda: ss.scan_parquet(spark, table, "day = 'soon'"), "'soon' is not a value of column 'day'"),
        (lambda: ss.scan_parquet(spark, table, F.col("id") > 1), "SQL text"),
        (lambda: ss.build(ss.scan_parquet(spark, table), F.col("id") + 1), "names, not the expression"),
        (lambda: ss.build(ss.scan_parquet(spark, table), "nope"), "no column 'nope'"),
        (lambda: ss.build(ss.scan_parquet(spark, tmp_path / "odd"), "at"), "nanoseconds"),
        (lambda: scanned(ss.scan_parquet(spark, tmp_path / "odd"), "v"), "odd/b.*string there, but int64"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            attempt()


def test_early_dates_in_the_old_calendar_are_refused(spark, settings, tmp_path):
    settings({"spark.sql.parquet.datetimeRebaseModeInWrite": "LEGACY"})
    spark.sql("SELECT date'1000-01-01' AS early, date'2000-01-01' AS late").write.parquet(str(tmp_path / "t"))
    scan = ss.scan_parquet(spark, tmp_path / "t")
    assert scanned(scan, "late") == [dt.date(2000, 1, 1)]
    with pytest.raises(ss.SketchError, match="calendar"):
        scanned(scan, "early")


def test_a_wide_table_is_read_in_passes_that_lose_nothing(spark, tmp_path):
    names = [f"v{i}" for i in range(23)]
    values = (f"if(id % 23 = {i}, NULL, id * {i + 1}) AS {name}" for i, name in enumerate(names))
    spark.range(0, 150, 1, 1).selectExpr("id % 7 AS k", "id % 3 AS w", *values).write.parquet(str(tmp_path / "t"))
    scan, frame = ss.scan_parquet(spark, tmp_path / "t", "v22 > 0"), spark.read.parquet(str(tmp_path / "t"))
    for weight in (None, "w"):
        built = ss.build(frame.where("v22 > 0"), names, "k", weight=weight)
        assert rows(ss.build(scan, names, "k", weight=weight)) == rows(built)
    built.write.parquet(str(tmp_path / "s"))
    stored = ss.scan_parquet(spark, tmp_path / "s")
    assert rows(ss.merge(stored, built.columns[1:])) == rows(ss.merge(built, built.columns[1:]))


def test_long_sketches_are_read_a_few_megabytes_at_a_time(spark, tmp_path):
    sketches = [ss.KllSketch(5000).update(np.arange(4000) + i).to_bytes() for i in range(500)]
    pq.write_table(pa.table({"s": [None, ss.KllSketch().to_bytes(), *sketches]}), tmp_path / "s.parquet")
    scan = ss.scan_parquet(spark, tmp_path / "s.parquet")
    sizes = [batch.nbytes for task in range(scan.num_tasks) for batch in scan.reader.read(task)]
    assert sum(sizes) > 15 << 20 and max(sizes) < 5 << 20
    assert ss.quantiles(scan, "s", 1).dtypes == [("p100", "bigint")]
