"""The command line on Parquet and on other platforms: which files it reads, and which columns it takes."""

import json
import os
import sys
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

from sparksketch import SketchError
from sparksketch.cli import inputs, main, spark_paths
from sparksketch.cli.outputs import OutputFile
from sparksketch.readers import locations
from sparksketch.readers.files import FoundFiles
from sparksketch.spark import compat


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """A command's rows, and its lines on standard error."""

    def command(*arguments, spark=None):
        status = main([*arguments, "-r", "1", "--format", "json"], spark=spark)
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else None, err.splitlines()

    return command


def write(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), os.path.abspath(path), filesystem=fs.LocalFileSystem(), version="2.6")


def found(*paths):
    return inputs.find(paths, None, Path.cwd())


def test_a_name_that_exists_is_no_glob(run, engine):
    write("data1.parquet", v=[100])
    write("data[1].parquet", v=[7])
    assert run("quantiles", "data[1].parquet", "-c", "v", "--type", "v=double", spark=engine.spark) == (
        [{"p100": 7}],
        [],
    )


def test_spark_reads_the_files_that_were_listed(spark):
    names = ["d[1]", "d{1,2}", "d*", "d?", "d\\1", "d%31", "d #1"]
    write("d1/k=a/d1.parquet", v=[-1])
    for value, name in enumerate(names):
        write(f"{name}/k=a/{name}.parquet", v=[value])
    rows = spark_paths.read_parquet(spark, found(*names), None).collect()
    assert sorted(map(tuple, rows)) == [(value, "a") for value in range(len(names))]


def test_a_local_path_stays_local_whatever_sparks_default(spark, settings):
    write("rows.parquet", v=[7])
    settings({"fs.defaultFS": "elsewhere:///"})
    assert spark_paths.read_parquet(spark, found("rows.parquet"), None).collect()[0][0] == 7


@pytest.mark.parametrize("name", ["run[1]", "run{1,2}", "run?"])
def test_a_glob_below_a_folder_that_looks_like_one(monkeypatch, name):
    write("run1/a/x.parquet", v=[100])
    write(f"{name}/a/x.parquet", v=[7])
    wanted = [os.path.abspath(f"{name}/a/x.parquet")]
    assert [file.path for file in found(f"{name}/*/*.parquet").files] == wanted
    monkeypatch.chdir(name)
    assert [file.path for file in found("*").files] == wanted
    with pytest.raises(SketchError, match="matches nothing"):
        found("*.csv")


@pytest.mark.parametrize(
    ("given", "located", "uri"),
    [
        ("s3a://bucket/t/*", "bucket/t/*", "s3a://bucket/t/x[1]"),
        ("hdfs://host:8020/t/", "/t", "hdfs://host:8020/t/x[1]"),
        ("abfss://box@account/t", "box/t", "abfss://box@account/t/x[1]"),
        ("file:///t", "/t", "file:///t/x[1]"),
    ],
)
def test_a_listed_file_keeps_its_scheme_and_host(given, located, uri):
    listed = FoundFiles([given], {given: located}, fs.LocalFileSystem(), [], [], {}, "parquet")
    assert spark_paths.uri_of(listed, located.removesuffix("/*") + "/x[1]") == uri


def test_describe_takes_or_names_each_column_that_looks_numeric(run):
    write(
        "rows.parquet",
        wide=pa.array([Decimal("1.25")], pa.decimal128(20, 2)),
        huge=pa.array([Decimal(1)], pa.decimal256(50, 0)),
        request=[{"ms": 7, "path": "/"}],
        samples=[[1.5]],
        price=["12.50"],
        name=["web1"],
    )
    rows, notes = run("describe", "rows.parquet")
    assert rows == [{"column": "wide", "count": 1, "min": 1.25, "p100": 1.25, "max": 1.25}]
    assert all(note.startswith("sparksketch: column ") and " is left out: " in note for note in notes)
    assert [note.split("'")[1] for note in notes] == ["huge", "request.ms", "samples", "price"]


def test_describe_names_what_it_leaves_out_of_text(run):
    Path("rows.csv").write_text("n,took\n5,12ms\n")
    rows, (note,) = run("describe", "rows.csv")
    assert [row["column"] for row in rows] == ["n"]
    assert note.startswith("sparksketch: column 'took' is left out") and "--unit='ms'" in note


def test_intervals_and_times_of_day_are_printed_as_spark_spells_them(run, spark, engine):
    run = partial(run, spark=engine.spark)
    spark.sql("SELECT INTERVAL '1-2' YEAR TO MONTH AS age").write.parquet(os.path.abspath("ages"))
    assert run("quantiles", "ages", "-c", "age") == ([{"p100": "INTERVAL '1-2' YEAR TO MONTH"}], [])
    if compat.HAS_TIME and compat.is_enabled(spark, "spark.sql.timeType.enabled", True):
        write("times.parquet", at=pa.array(np.array([34_200_500_000]), pa.time64("us")))
        assert run("quantiles", "times.parquet", "-c", "at", "-b", "at") == (
            [{"at": "09:30:00.5", "p100": "09:30:00.5"}],
            [],
        )


def test_a_platform_that_locks_its_settings(run, spark, monkeypatch):
    def locked(real):
        def call(*arguments):
            if sys._getframe(1).f_globals["__name__"].startswith("sparksketch"):  # PySpark's own calls are answered
                raise RuntimeError("[CONFIG_NOT_AVAILABLE] Configuration is not available.")
            return real(*arguments)

        return call

    run = partial(run, spark=spark)
    write("rows.parquet", v=[7], at=pa.array([1], pa.timestamp("ns")))
    for method in ("get", "set"):
        monkeypatch.setattr(type(spark.conf), method, locked(getattr(type(spark.conf), method)))
    assert run("quantiles", "rows.parquet", "-c", "v", "--type", "v=double") == ([{"p100": 7}], [])
    rows, (refusal,) = run("quantiles", "rows.parquet", "-c", "at")
    assert rows is None and "does not allow spark.sql.legacy.parquet.nanosAsLong" in refusal


class FlatStore(fs.SubTreeFileSystem):
    """Like Azure without a hierarchical namespace."""

    def move(self, source, target):
        raise pa.ArrowNotImplementedError("Move is not implemented without hierarchical namespace support")


def test_output_on_a_store_that_cannot_rename(monkeypatch, tmp_path):
    write("rows.parquet", v=[7])
    source, box = found("rows.parquet"), tmp_path / "box"
    box.mkdir()
    (box / "out.csv").write_text("old")
    store = FlatStore(str(tmp_path), fs.LocalFileSystem())
    monkeypatch.setattr(locations, "locate", lambda *_: (store, ["box/out.csv"]))
    with OutputFile("abfs://box/out.csv", source, overwrite=True).replacing() as stream:
        stream.write(b"new")
    assert {path.name: path.read_text() for path in box.iterdir()} == {"out.csv": "new"}
