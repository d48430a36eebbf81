"""Tables in the verbs and in SQL, read by executors."""

import datetime as dt

import pyarrow as pa
import pytest
from frames import fails, rows

import sparksketch as ss
from sparksketch.spark import compat

deltalake = pytest.importorskip("deltalake")
sql = pytest.importorskip("pyiceberg.catalog.sql")


def events(day):
    moments = [dt.datetime(2024, 1, day, hour, tzinfo=dt.timezone.utc) for hour in range(3)]
    return pa.table({"ts": moments, "v": [1.0, 2.0, 3.0]})


@pytest.fixture
def tables(tmp_path):
    """Each format's path, and its options for the first of two commits."""
    catalog = sql.SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    table = catalog.create_table("db.t", events(1).schema)
    for day in (1, 2):
        table.append(events(day))
        deltalake.write_deltalake(tmp_path / "delta", events(day), mode="append")
    yield {
        "delta": (str(tmp_path / "delta"), {"version": 0}),
        "iceberg": (table.location(), {"snapshot_id": table.snapshots()[0].snapshot_id}),
    }
    catalog.close()


def test_verbs_take_them_and_a_vanished_file_fails_the_job(spark, settings, tables, tmp_path):
    settings({"spark.sql.files.ignoreMissingFiles": "true"})
    delta, iceberg = ss.scan_delta(spark, tables["delta"][0]), ss.scan_iceberg(spark, tables["iceberg"][0])
    for scan in (delta, iceberg):
        medians = ss.quantiles(scan.withColumn("day", "date(ts)"), "v", 0.5, "day")
        assert rows(medians) == [(dt.date(2024, 1, 1), 2.0), (dt.date(2024, 1, 2), 2.0)]
    vanished = next((tmp_path / "delta").glob("*.parquet"))
    vanished.unlink()
    with fails("cannot read", vanished.name):
        ss.collect(delta, "v")


@pytest.mark.skipif(not compat.HAS_DATA_SOURCES, reason="needs Spark 4.0")
@pytest.mark.parametrize("form", ["delta", "iceberg"])
def test_a_view_keeps_its_snapshot(spark, tables, form):
    path, first = tables[form]
    travel = "".join(f", {name} {value}" for name, value in first.items() if form == "iceberg")
    spark.sql(f"""
        CREATE OR REPLACE TEMP VIEW parts USING sketch_partials OPTIONS (format '{form}', path '{path}' {travel},
        with_columns 'date(ts) AS day, v * 2 AS w', by 'day', columns 'w', filter 'v > 1')""")
    deltalake.write_deltalake(tables["delta"][0], events(3), mode="overwrite")
    found = [(day.day, ss.from_bytes(sketch).quantile(0.0)) for day, sketch in rows(spark.table("parts"))]
    assert found == [(1, 4.0), (2, 4.0)][: 1 if travel else 2]
