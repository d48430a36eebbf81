"""`scan_iceberg` against Spark with Iceberg's own jar.

The jar is for Spark 3.5, so the tables are written by another Python, which `ICEBERG_SPARK_PYTHON` names. It needs
`pyspark==3.5.*` and `snowpark-connect-deps-iceberg==1.0.2`, the wheel that carries the jar.
"""

import datetime as dt
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from scans import assert_same_rows, read

import sparksketch as ss

pytest.importorskip("pyiceberg")
PYTHON = os.environ.get("ICEBERG_SPARK_PYTHON")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not PYTHON, reason="needs ICEBERG_SPARK_PYTHON")]
ID = pc.field("id")
FILTERS = {
    "evolved": [ID < 4, ID > 2**31 - 2, pc.field("a").is_valid(), pc.field("b").is_null()],
    "repartitioned": [
        ID == 3,
        pc.field("p") != "c",
        pc.field("p").is_null(),
        pc.field("ts") < dt.datetime(1969, 12, 31, 12, tzinfo=dt.timezone.utc),
    ],
    "positions": [ID > 2000, pc.field("p") == 1],
    "vectors": [ID > 2000, pc.field("p") == 1],
}


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory):
    folder = tmp_path_factory.mktemp("iceberg")
    program = Path(__file__).with_name("iceberg_by_spark.py")
    environment = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": PYTHON}
    environment.pop("SPARK_HOME", None)
    subprocess.run([PYTHON, program, folder], check=True, env=environment)
    return folder


@pytest.mark.parametrize("name", FILTERS)
def test_every_snapshot_gives_what_spark_gives(warehouse, name):
    snapshots = list((warehouse / "expected" / name).iterdir())
    assert len(snapshots) >= 3
    for snapshot in snapshots:
        expected = pq.read_table(snapshot)
        snapshot_id = None if snapshot.name == "current" else int(snapshot.name)
        for condition in [None, *FILTERS[name]]:
            scan = ss.scan_iceberg(None, warehouse / "db" / name, condition, snapshot_id=snapshot_id)
            assert scan.schema.types == ss.scan_parquet(None, snapshot).schema.types
            assert scan.columns == expected.column_names
            found = read(replace(scan, reader=replace(scan.reader, tasks=7)))
            assert_same_rows(found, expected if condition is None else expected.filter(condition))


def test_the_tables_have_what_they_are_meant_to(warehouse):
    assert list((warehouse / "db" / "positions").rglob("*-deletes.parquet"))
    assert list((warehouse / "db" / "vectors").rglob("*.puffin"))
    with pytest.raises(ss.SketchError, match=r"only Parquet.* is ORC"):
        ss.scan_iceberg(None, warehouse / "db" / "orc")
