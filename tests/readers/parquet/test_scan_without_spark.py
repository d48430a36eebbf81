"""Scans that are given `spark=None`."""

import datetime as dt
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scans import read

import sparksketch as ss


def test_it_loads_no_pyspark(tmp_path):
    pq.write_table(pa.table({"v": [1.5]}), tmp_path / "a.parquet")
    code = """
import sys, sparksketch as ss
scan = ss.scan_parquet(spark=None, path=sys.argv[1])
print(scan, scan.sparkSession, isinstance(scan, ss.ParquetScan), "pyspark" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "ParquetScan(1 files, 1 tasks, struct<v: double>) None True False"


def test_nanoseconds_are_floored_and_times_of_day_are_read(tmp_path):
    nanos = pa.array([-1, 1999, None], pa.int64())
    columns = {"local": nanos.cast(pa.timestamp("ns")), "at": nanos.cast(pa.timestamp("ns", "Asia/Tokyo"))}
    pq.write_table(pa.table({**columns, "clock": [dt.time(1)] * 3}), tmp_path / "a.parquet", row_group_size=1)
    scan = ss.scan_parquet(None, tmp_path)
    assert scan.schema.types == [pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.time64("ns")]
    for name in columns:
        assert read(scan)[name].cast(pa.int64()).to_pylist() == [-1, 1, None]
    assert len(read(ss.scan_parquet(None, tmp_path, "at = '1970-01-01 00:00:00.000001'"))) == 1


def test_times_are_in_utc_or_the_given_zone(tmp_path):
    hours = pa.array([0, 5 * 3600], pa.timestamp("s", "UTC"))
    pq.write_table(pa.table({"at": hours, "v": [0, 5]}), tmp_path / "a.parquet")
    for zone, value in ((None, 0), ("America/New_York", 5), ("-05:00", 5)):
        assert read(ss.scan_parquet(None, tmp_path, "at = '1970-01-01'", time_zone=zone))["v"].to_pylist() == [value]
    for zone in ("Mars/Olympus", 5):
        with pytest.raises(ss.SketchError, match="Europe/Paris"):
            ss.scan_parquet(None, tmp_path, time_zone=zone)


def test_a_session_has_its_own_zone(spark, tmp_path):
    with pytest.raises(ss.SketchError, match=r"set spark\.sql\.session\.timeZone"):
        ss.scan_parquet(spark, tmp_path, time_zone="UTC")
