"""The daily job with `--scan`, held to the table that it writes without."""

import datetime as dt
from pathlib import Path

import daily_sketches
import daily_table
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sparksketch as ss

VALUE, KEY, TIME = "took.ms `x`", "the service; --", "at `'(utc).`"
# In New York the 10th has 23 hours. The 20th has no rows.
DAYS = ["2024-03-08", "2024-03-10..2024-03-11", "2024-03-20"]
SKETCHING = ["--columns", VALUE, "day", "--by", KEY, "--time", TIME, "--weight", "day_"]
UTC_MICROS = pa.timestamp("us", "UTC")
slow = pytest.mark.slow


def events(time_type=UTC_MICROS):
    """A row each half hour of March 7 to 12, with columns of its own named `day` and `day_`."""
    numbers = np.arange(6 * 48)
    times = np.datetime64("2024-03-07", "us") + numbers * np.timedelta64(30, "m")
    return pa.table(
        {
            TIME: pa.array(times).cast(time_type, safe=False),
            KEY: [("api", None)[number % 2] for number in numbers],
            VALUE: numbers / 2,
            "day": numbers,
            "day_": 1 + numbers % 3,
        }
    )


def contents(table):
    """For each day's folder: the schema of its one file, with Spark's notes, and its rows."""
    found = {}
    for folder in Path(table).glob("day=*"):
        (path,) = folder.glob("*.parquet")
        file = pq.ParquetFile(path)
        rows = [[readable(cell) for cell in row.values()] for row in file.read().to_pylist()]
        found[folder.name] = (file.schema_arrow, file.schema_arrow.metadata, sorted(rows, key=repr))
    return found


def readable(cell):
    if not isinstance(cell, bytes):
        return cell
    sketch = ss.from_bytes(cell)
    return type(sketch), sketch.k, [part.tolist() for part in sketch.sorted_view()]


def written(source, table, *options):
    assert daily_sketches.main([str(source), str(table), *DAYS, *SKETCHING, *options]) == 0
    return contents(table)


@pytest.fixture
def new_york(settings):
    settings({"spark.sql.session.timeZone": "America/New_York"})


@pytest.fixture(scope="module")
def without_scan(spark, tmp_path_factory):
    """Gives what the DataFrame route writes for `events`. Call it in New York."""
    known = {}

    def table(time_type=UTC_MICROS):
        if time_type not in known:
            folder = tmp_path_factory.mktemp("frame")
            pq.write_table(events(time_type), folder / "rows")
            known[time_type] = written(folder / "rows", folder / "table")
        return known[time_type]

    return table


@pytest.mark.parametrize(
    "time_type",
    [UTC_MICROS, pytest.param(pa.timestamp("us"), marks=slow), pytest.param(pa.date32(), marks=slow)],
    ids=str,
)
def test_parquet_gives_the_same_table(spark, new_york, without_scan, tmp_path, time_type):
    pq.write_table(events(time_type), tmp_path / "rows[1]", row_group_size=50)
    table = written(tmp_path / "rows[1]", tmp_path / "table", "--scan")
    assert table == without_scan(time_type)
    rows_a_day = {folder[-2:]: len(rows) for folder, (_, _, rows) in table.items()}
    assert rows_a_day == {"08": 2, "10": 2, "11": 2, "20": 0}


@slow
def test_delta_gives_the_same_table_at_an_old_version(spark, new_york, without_scan, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for _ in range(2):
        deltalake.write_deltalake(tmp_path / "rows", events(), mode="append")
    options = ["--scan", "--format", "delta", "--option", "versionAsOf", "0"]
    assert written(tmp_path / "rows", tmp_path / "table", *options) == without_scan()


@slow
def test_iceberg_gives_the_same_table_at_an_old_snapshot(spark, new_york, without_scan, tmp_path):
    sql = pytest.importorskip("pyiceberg.catalog.sql")
    catalog = sql.SqlCatalog("test", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
    catalog.create_namespace("test")
    source = catalog.create_table("test.rows", events().schema)
    for _ in range(2):
        source.append(events())
    options = ["--scan", "--format", "iceberg", "--option", "snapshot_id", str(source.snapshots()[0].snapshot_id)]
    assert written(source.metadata_location, tmp_path / "table", *options) == without_scan()


@slow
def test_other_days_are_not_read(spark, tmp_path, capsys):
    for day in (1, 2, 3):
        (folder := tmp_path / "rows" / f"day=2024-03-0{day}").mkdir(parents=True)
        pq.write_table(pa.table({"x": [day]}), folder / "0.parquet")
    (tmp_path / "rows/day=2024-03-02/0.parquet").write_text("not Parquet")
    job = ["--columns", "x", "--scan"]
    daily_sketches.main([f"{tmp_path}/rows", f"{tmp_path}/table", "2024-03-01", "2024-03-03", *job])
    daily_sketches.main([f"{tmp_path}/rows", f"{tmp_path}/table", "2024-03-04", *job])
    assert capsys.readouterr().out.splitlines()[-1] == "Wrote 2024-03-04; no rows on 2024-03-04"
    sketches = ss.collect(daily_table.Table.open(spark, f"{tmp_path}/table").frame, "x_sketch", by="day")
    assert {day: sketch.max for day, sketch in sketches.items()} == {dt.date(2024, 3, 1): 1, dt.date(2024, 3, 3): 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--time TEXT", "needs dates or timestamps in 'TEXT', not string"),
        ("--time x", "column 'x', which is int64"),
        ("--time typo", "typo"),
        ("--by day", "leave it out of --by"),
    ],
)
def test_what_a_scan_cannot_do_is_refused(spark, tmp_path, options, message):
    pq.write_table(pa.table({"day": [dt.date(2024, 3, 1)], "text": ["2024-3-1"], "x": [1]}), tmp_path / "rows")
    arguments = [f"{tmp_path}/rows", f"{tmp_path}/table", "2024-03-01", "--columns", "x", "--scan"]
    with pytest.raises(ss.SketchError, match=message):
        daily_sketches.main([*arguments, *options.split()])


def test_options_become_the_scans_arguments():
    options = [["TIMESTAMPASOF", "2024-03-01"], ["storage_options.AWS_REGION", "a"], ["storage_options.b.c", "d"]]
    expected = {"timestamp": "2024-03-01", "storage_options": {"AWS_REGION": "a", "b.c": "d"}}
    assert daily_sketches.scan_arguments("delta", options) == expected
    assert daily_sketches.scan_arguments("parquet", [["basePath", "7"]]) == {"base_path": "7"}
    assert daily_sketches.scan_arguments("iceberg", [["snapshot-id", "7"]]) == {"snapshot_id": 7}
