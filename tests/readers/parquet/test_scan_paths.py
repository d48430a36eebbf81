"""Which files `scan_parquet` reads, and the partition values that it takes from their folders."""

import json
from types import SimpleNamespace
from urllib.parse import unquote, urlsplit

import pytest
from frames import as_text
from pyarrow import fs
from pyspark.sql import functions as F
from test_scan import scanned, write

import sparksketch as ss
from sparksketch.readers import listing, locations


def test_a_partitioned_table_counts_once_and_plain_files_as_often_as_named(spark, tmp_path):
    table, plain = tmp_path / "t", tmp_path / "plain"
    for part in range(2):
        write(table / f"p={part}" / "f", v=range(5 * part, 5 * part + 5))
        write(plain / f"f{part}", v=range(5))
    for paths, base, n in [
        ([table, table], None, 10),
        ([table, f"file://{table}//", f"{table}/p=0/.."], None, 10),
        ([table, table / "p=1"], table, 10),
        ([f"{table}/p=*", f"{table}/*/f", table / "p=0" / "f"], table, 10),
        ([plain, plain / "f0"], None, 15),
        ([f"{plain}/{{f0,f*}}"], None, 10),
    ]:
        reader = spark.read.option("basePath", str(base)) if base else spark.read
        assert len(scanned(ss.scan_parquet(spark, paths, base_path=base), "v")) == n
        assert reader.parquet(*map(str, paths)).count() == n
    with pytest.raises(ss.SketchError, match="different partition columns"):
        ss.scan_parquet(spark, [table, table / "p=1"])


def test_escapes_in_uris_and_globs(spark, tmp_path):
    folder = tmp_path / "t=2024-01-01 10%3A00%3A00"
    for value, path in enumerate([folder, tmp_path / "a b", tmp_path / "a%20c", tmp_path / "a c", tmp_path / "d[1]"]):
        write(path / "f", v=[value])
    for path, value in [
        (f"file://{folder}", 0),
        (f"file:{folder}/*", 0),
        (f"file://localhost{tmp_path}/t=*%3A00", 0),
        (folder.as_uri(), 0),
        ((tmp_path / "a b" / "f").as_uri(), 1),
        (f"file://{tmp_path}/a%20c", 2),
        (tmp_path / "d[1]", 4),
        (f"{tmp_path}/d\\[?\\]/f", 4),
    ]:
        assert scanned(ss.scan_parquet(spark, path), "v") == [value], path
    assert scanned(ss.scan_parquet(spark, f"file://{folder}", filesystem=fs.LocalFileSystem()), "v") == [0]


def test_a_wildcard_that_reaches_hidden_data_is_refused(spark, tmp_path):
    write(tmp_path / "day" / "f", v=[1])
    write(tmp_path / "_temporary" / "0" / "f", v=[2])
    assert scanned(ss.scan_parquet(spark, f"{tmp_path}/*"), "v") == [1]
    write(tmp_path / "_old" / "f", v=[3])
    for glob in ("*", "*/f"):
        with pytest.raises(ss.SketchError, match=r"_old/f.*hidden folder"):
            ss.scan_parquet(spark, f"{tmp_path}/{glob}")
    assert scanned(ss.scan_parquet(spark, f"{tmp_path}/[^_.]*"), "v") == [1]
    assert scanned(ss.scan_parquet(spark, f"{tmp_path}/{{day,_old}}"), "v") == [1, 3]


FIRST, SECOND = "part-0-tid-1-a.parquet", "part-0-tid-2-b.parquet"


@pytest.mark.parametrize(
    ("markers", "is_clean"),
    [
        ({"_started_1": "", "_started_2": "", "_committed_2": {"added": [SECOND]}}, False),
        ({"_committed_1": {"added": [FIRST]}, "_committed_2": {"added": [SECOND], "removed": [FIRST]}}, False),
        ({"_committed_1": {"added": ["another attempt"]}}, False),
        ({"_committed_vacuum3": {"added": [], "removed": [FIRST]}}, False),
        ({"_started_1": "", "_committed_1": ""}, False),
        ({"_started_1": "", "_committed_1": {"added": [FIRST]}, "_committed_2": {"added": [SECOND]}}, True),
        ({"_started_3": "", "_committed_2": {"added": [SECOND], "removed": ["gone"]}}, True),
    ],
)
def test_files_that_commit_markers_put_in_doubt_are_refused(tmp_path, markers, is_clean):
    folder = tmp_path / "p=1"
    for name in (FIRST, SECOND):
        write(folder / name, v=[1])
    for name, content in markers.items():
        (folder / name).write_text(content and json.dumps(content))
    for path in (tmp_path, folder, f"{folder}/*.parquet"):
        if is_clean:
            assert len(listing.list_files(fs.LocalFileSystem(), [str(path)], None)) == 2
            continue
        with pytest.raises(ss.SketchError, match=r"_committed_ markers.*tid-"):
            listing.list_files(fs.LocalFileSystem(), [str(path)], None)


FOLDER_VALUES = {
    "phone": ("%2B49", "1"),
    "point": ("1%2E5", "2"),
    "dashes": ("2024%2D01%2D01", "2024-01-02"),
    "bytes": ("%FF", "%FE%zz%4"),
    "twice": ("%2541", "%5F_HIVE_DEFAULT_PARTITION__"),
    "hex": ("0x1p3", "1"),
    "arabic": ("١٢", "3"),
    "years": ("0000-01-01", "+10000-01-01"),
    "zeros": ("0e5", "1."),
    "time": ("2024-03-10 02%3A30%3A00.5", "2024-01-01"),
    "a%3Ab": ("1", "2"),
}


@pytest.mark.parametrize("timestamps", ["TIMESTAMP_LTZ", "TIMESTAMP_NTZ"])
def test_escaped_and_odd_partition_values(spark, settings, tmp_path, timestamps):
    settings({"spark.sql.timestampType": timestamps, "spark.sql.session.timeZone": "America/New_York"})
    for i in range(2):
        write(tmp_path.joinpath(*(f"{name}={values[i]}" for name, values in FOLDER_VALUES.items()), "f"), x=[i])
    scan, frame = ss.scan_parquet(spark, tmp_path), spark.read.parquet(str(tmp_path))
    assert scan.schema.simpleString() == frame.schema.simpleString()
    assert scanned(scan, "phone") == ["+49", "1"]
    keys = frame.columns[1:]
    assert as_text(ss.quantiles(scan, "x", 0.5, keys)) == as_text(frame.groupBy(*keys).agg(F.max("x")))


def test_escaped_utf8_is_decoded_though_spark_garbles_it(spark, tmp_path):
    write(tmp_path / "city=K%C3%B6ln" / "f", v=[1])
    assert scanned(ss.scan_parquet(spark, tmp_path), "city") == ["Köln"]


def test_a_folder_of_empty_files_has_a_say_in_the_type(spark, tmp_path):
    write(tmp_path / "p=1" / "f", v=[1])
    (tmp_path / "p=a").mkdir()
    (tmp_path / "p=a" / "f").touch()
    assert ss.scan_parquet(spark, tmp_path).schema == spark.read.parquet(str(tmp_path)).schema


def test_partition_names_that_clash_are_refused(spark, settings, tmp_path):
    write(tmp_path / "twice" / "a=1" / "A=2" / "f", v=[1])
    with pytest.raises(ss.SketchError, match="column twice"):
        ss.scan_parquet(spark, tmp_path / "twice")
    for folder in ("a=1", "A=2"):
        write(tmp_path / "cases" / folder / "f", v=[1])
    settings({"spark.sql.caseSensitive": "true"})
    with pytest.raises(ss.SketchError, match="caseSensitive"):
        ss.scan_parquet(spark, tmp_path / "cases")


@pytest.fixture
def stand_in(tmp_path):
    """A file system on which only paths are tried."""
    return fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())


@pytest.mark.parametrize(
    ("uri", "path"),
    [
        ("hdfs://host:8020/t/d?y", "/t/d?y"),
        ("hdfs://nameservice/t", "/t"),
        ("hdfs:///t", "/t"),
        ("viewfs://cluster/t", "/t"),
        ("abfss://box@account/t", "box/t"),
        ("wasbs://box@account.blob.core.windows.net/t/", "box/t"),
        ("abfs://account.dfs.core.windows.net/box/t", "box/t"),
        ("abfs://box/t", "box/t"),
        ("s3a://my.bucket/t/d?y=1", "my.bucket/t/d?y=1"),
        ("s3://key:secret@bucket/t", "bucket/t"),
        ("gs://anonymous@bucket/t", "bucket/t"),
    ],
)
def test_a_given_file_system_gets_paths_without_hosts(stand_in, uri, path):
    assert locations.locate([uri], stand_in) == (stand_in, [path])


def test_options_in_a_uri_go_to_pyarrow(stand_in, tmp_path, monkeypatch):
    asked = []

    def from_uri(uri):
        asked.append(uri)
        parts = urlsplit(uri)
        return stand_in, unquote(parts.netloc + parts.path)

    monkeypatch.setattr(locations, "fs", SimpleNamespace(FileSystem=SimpleNamespace(from_uri=from_uri)))
    write(tmp_path / "bucket" / "t=1 10%3A00" / "f", v=[1])
    options = "?endpoint_override=http://127.0.0.1:9000&region=us-east-1"
    for given, for_arrow, path in [
        (f"s3://bucket/t{options}", f"s3://bucket/t{options}", "bucket/t"),
        (f"s3a://bucket/t/d?y=*/f{options}", f"s3://bucket/t{options}", "bucket/t/d?y=*/f"),
        (f"s3://bucket{options}", f"s3://bucket{options}", "bucket"),
        ("s3://bucket/t=1 10%3A00", "s3://bucket/t=1%2010%253A00", "bucket/t=1 10%3A00"),
    ]:
        assert locations.locate([given], None) == (stand_in, [path])
        assert asked.pop() == for_arrow
    with pytest.raises(ss.SketchError, match="set them there"):
        locations.locate([f"s3://bucket/t{options}"], stand_in)
