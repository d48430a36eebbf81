"""The types, calendars and settings with which `scan_parquet` reads a file."""

import datetime as dt
import json
import re
import struct

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from frames import as_text
from pyspark.sql import functions as F
from pyspark.sql import types as T
from test_scan import scanned, write

import sparksketch as ss
from sparksketch.readers.parquet.schema import SPARK_SCHEMA

needs_time = pytest.mark.skipif(not hasattr(T, "TimeType"), reason="needs Spark 4.1")


def both(spark, path):
    scan, frame = ss.scan_parquet(spark, path), spark.read.parquet(str(path))
    assert scan.schema.simpleString() == frame.schema.simpleString()
    return scan, frame


def write_noted(path, table, notes, **options):
    path.parent.mkdir(exist_ok=True)
    pq.write_table(table.replace_schema_metadata(notes), path, **options)


def spark_note(metadata=None, **types):
    fields = [{"name": n, "type": kind, "nullable": True, "metadata": metadata or {}} for n, kind in types.items()]
    return {SPARK_SCHEMA: json.dumps({"type": "struct", "fields": fields})}


def write_annotated(path, column, converted_type, logical_type):
    """PyArrow writes few annotations, so change those of a string column in the footer's Thrift."""
    write(path, {"store_schema": False}, c=column)
    as_string = b"\x25\x00\x4c\x1c\x00\x00"
    annotated = bytes([0x25, 2 * converted_type, 0x4C, logical_type << 4 | 0x0C, 0, 0])
    assert path.read_bytes().count(as_string) == 1
    path.write_bytes(path.read_bytes().replace(as_string, annotated))


@pytest.mark.parametrize(
    ("codes", "kind", "value"),
    [((4, 4), "string", "1"), ((19, 12), "string", "1"), ((20, 13), "binary", b"1")],
    ids=["ENUM", "JSON", "BSON"],
)
def test_annotated_bytes(spark, settings, tmp_path, codes, kind, value):
    write_annotated(tmp_path / "plain", ["1"], *codes)
    write_annotated(tmp_path / "nested", [{"a": ["1"]}], *codes)
    for as_string in ("false", "true"):
        settings({"spark.sql.parquet.binaryAsString": as_string})
        scan, frame = both(spark, tmp_path / "plain")
        assert frame.dtypes == [("c", kind)] and scanned(scan, "c") == [value]
        assert scanned(both(spark, tmp_path / "nested")[0], "c") == [{"a": [value]}]


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="needs a PyArrow that writes UUID")
def test_annotations_that_spark_rejects_are_refused(spark, tmp_path):
    odd = {"id": pa.array([b"x" * 16], pa.uuid()), "half": pa.array([1.0]).cast(pa.float16())}
    write(tmp_path / "f", **odd, millis=pa.array([1], pa.time32("ms")), v=[1])
    scan = ss.scan_parquet(spark, tmp_path)
    assert scan.schema.names == ["v"] and "halffloat" in scan.reader.columns.refused["half"]
    with pytest.raises(ss.SketchError, match="uuid"):
        ss.build(scan, "v", "id")


def test_binary_as_string_yields_to_sparks_note(spark, settings, tmp_path):
    settings({"spark.sql.parquet.binaryAsString": "true"})
    write(tmp_path / "bare", b=[b"x"], fixed=pa.array([b"x"], pa.binary(1)))
    write_noted(tmp_path / "noted", pa.table({"b": [b"x"]}), spark_note(b="binary"))
    assert scanned(both(spark, tmp_path / "bare")[0], "b") == ["x"]
    assert scanned(both(spark, tmp_path / "noted")[0], "b") == [b"x"]


def test_sparks_note_decides_in_a_rewritten_file(spark, tmp_path):
    table = pa.table({"at": pa.array([0], pa.timestamp("us")), "n": [1.5]})
    write_noted(tmp_path / "f", table, spark_note(at="timestamp", n="long"))
    scan = ss.scan_parquet(spark, tmp_path)
    assert scan.schema["at"] == spark.read.parquet(str(tmp_path)).schema["at"]
    assert scanned(scan, "at") == [dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)]
    assert "stored as double" in scan.reader.columns.refused["n"]


def test_a_summary_file_gives_the_schema(spark, tmp_path):
    write(tmp_path / "a", x=[1])
    write(tmp_path / "b", x=[2], y=[5])
    pq.write_metadata(pq.read_schema(tmp_path / "b"), tmp_path / "_common_metadata")
    assert ss.collect(both(spark, tmp_path)[0], "y").n == 1


@pytest.mark.parametrize(("by_id", "values"), [("true", [1, 2]), ("false", [1, 30])])
def test_field_ids_follow_a_renamed_column(spark, settings, tmp_path, by_id, values):
    def with_id(name, number):
        return pa.field(name, pa.int64(), metadata={"PARQUET:field_id": str(number)})

    settings({"spark.sql.parquet.fieldId.read.enabled": by_id})
    first = pa.table([[1]], pa.schema([with_id("v", 1)]))
    write_noted(tmp_path / "a", first, spark_note({"parquet.field.id": 1}, v="long"))
    pq.write_table(pa.table([[30], [2]], pa.schema([with_id("v", 7), with_id("renamed", 1)])), tmp_path / "b")
    scan, frame = both(spark, tmp_path)
    assert scanned(scan, "v") == sorted(row.v for row in frame.collect()) == values
    assert scanned(ss.scan_parquet(spark, tmp_path, "v < 10"), "v") == [v for v in values if v < 10]

    pq.write_table(first, tmp_path / "a")  # without Spark's note, its schema has no ids
    scan, frame = both(spark, tmp_path)
    assert scanned(scan, "v") == sorted(row.v for row in frame.collect()) == [1, 30]


EARLY, LATE = dt.datetime(1000, 1, 1), dt.datetime(1900, 1, 1)
VERSION = "org.apache.spark.version"


@pytest.mark.parametrize(
    ("notes", "mode", "refused"),
    [
        ({VERSION: "2.4.8"}, None, {"day", "days", "int64", "int96"}),
        ({VERSION: "3.0.3"}, None, {"int96"}),
        ({VERSION: "3.1.1"}, "int96", set()),
        ({VERSION: "3.1.1", "org.apache.spark.legacyINT96": ""}, None, {"int96"}),
        ({VERSION: "4.0.0", "org.apache.spark.legacyDateTime": ""}, None, {"day", "days", "int64"}),
        ({}, None, set()),
        ({}, "int96", {"int96"}),
        ({}, "datetime", {"day", "days", "int64"}),
    ],
)
def test_early_values_are_refused_just_where_spark_rebases_them(spark, settings, tmp_path, notes, mode, refused):
    for name in ("datetime", "int96"):
        settings({f"spark.sql.parquet.{name}RebaseModeInRead": "LEGACY" if name == mode else "CORRECTED"})
    instants = pa.array([EARLY, LATE], pa.timestamp("us", "UTC"))
    days = [EARLY.date(), LATE.date()]
    columns = {"day": days, "days": [[day] for day in days], "int64": instants, "local": [EARLY, LATE], "id": [0, 1]}
    write_noted(tmp_path / "a", pa.table(columns), notes, row_group_size=1)
    int96 = pa.table({"int96": instants, "id": [0, 1]})
    write_noted(tmp_path / "b", int96, notes, row_group_size=1, use_deprecated_int96_timestamps=True)
    for file in ("a", "b"):
        scan, frame = both(spark, tmp_path / file)
        for name, text in zip(frame.columns[:-1], as_text(frame.where("id = 0"))[0], strict=False):
            assert ("1000-01-01" not in text) == (name in refused)
            assert "1900" in str(scanned(ss.scan_parquet(spark, tmp_path / file, "id = 1"), name))
            if name in refused:
                with pytest.raises(ss.SketchError, match="calendar"):
                    scanned(scan, name)
            else:
                assert "1000, 1, 1" in str(scanned(scan, name))
    if "day" in refused:  # statistics are in the old calendar too, so they must not rule the row out
        with pytest.raises(ss.SketchError, match="calendar"):
            scanned(ss.scan_parquet(spark, tmp_path / "a", "day = '0999-12-27'"), "id")


@pytest.mark.parametrize(
    ("day", "nanosecond", "expected"),
    [
        (0, -(10**9), None),
        (0, -1, None),
        (-171_663, -3600 * 10**9, None),  # in 1500, which Arrow would read as 2084
        (-1, 86_399 * 10**9, "1969-12-31 23:59:59"),
        (1, 1_001, "1970-01-02 00:00:00.000001"),
        (2_932_896, 10**9, "9999-12-31 00:00:01"),
    ],
)
def test_int96_with_a_negative_time_of_day_is_refused(spark, tmp_path, day, nanosecond, expected):
    """Arrow wrote such values before its release 23."""
    options = {"use_deprecated_int96_timestamps": True, "compression": "none", "use_dictionary": False}
    write(tmp_path / "f", options, at=[dt.datetime(1970, 1, 1, 0, 0, 7)])
    written, wanted = (struct.pack("<qi", n, d + 2_440_588) for d, n in [(0, 7 * 10**9), (day, nanosecond)])
    data = (tmp_path / "f").read_bytes().replace(written, wanted)
    (tmp_path / "f").write_bytes(re.sub(rb"arrow version \d\d", b"arrow version 14", data))
    scan = ss.scan_parquet(spark, tmp_path)
    if expected is None:
        with pytest.raises(ss.SketchError, match="before 1970"):
            scanned(scan, "at")
    else:
        assert str(scanned(scan, "at")[0]) == f"{expected}+00:00"


def test_the_exception_mode_refuses_early_dates_of_an_unknown_writer(spark, settings, tmp_path):
    settings({"spark.sql.parquet.datetimeRebaseModeInRead": "EXCEPTION"})
    write(tmp_path / "f", day=[EARLY.date()])
    (tmp_path / "f").write_bytes((tmp_path / "f").read_bytes().replace(b"parquet-cpp", b"parquet-xyz"))
    with pytest.raises(ss.SketchError, match="datetimeRebaseModeInRead is EXCEPTION"):
        scanned(ss.scan_parquet(spark, tmp_path), "day")


@pytest.mark.parametrize(
    ("setting", "value", "condition"),
    [
        ("parquet.mergeSchema", "true", None),
        ("parquet.int96AsTimestamp", "false", None),
        ("parquet.int96TimestampConversion", "true", None),
        ("legacy.timeParserPolicy", "LEGACY", None),
        ("files.ignoreCorruptFiles", "true", None),
        ("parser.escapedStringLiterals", "true", r"p = 'a\\b'"),
        ("ansi.doubleQuotedIdentifiers", "true", 'p = "a"'),
    ],
)
def test_settings_that_are_not_honoured_are_refused_by_name(spark, settings, tmp_path, setting, value, condition):
    write(tmp_path / "p=2024-1-1" / "a", {"use_deprecated_int96_timestamps": True}, at=[LATE])
    (tmp_path / "p=2024-1-1" / "b").write_text("damaged")
    settings({f"spark.sql.{setting}": value})
    with pytest.raises(ss.SketchError, match=setting):
        scanned(ss.scan_parquet(spark, tmp_path, condition), "at")


def test_padded_text_is_not_compared(spark, tmp_path):
    note = spark_note({"__CHAR_VARCHAR_TYPE_STRING": "char(3)"}, c="string")
    write_noted(tmp_path / "f", pa.table({"c": ["a  "]}), note)
    assert scanned(ss.scan_parquet(spark, tmp_path), "c") == ["a  "]
    with pytest.raises(ss.SketchError, match=r"char\(3\)"):
        ss.scan_parquet(spark, tmp_path, "c = 'a'")


def assert_keys_and_values(scan, frame, names):
    for name in names:
        ours = ss.quantiles(scan, name, 1.0, [key for key in frame.columns if key != name])
        sparks = frame.groupBy(*ours.columns[:-1]).agg(F.max(name).alias("p100"))
        assert ours.dtypes == sparks.dtypes and as_text(ours) == as_text(sparks)


def test_intervals_keep_their_fields(spark, tmp_path):
    spark.range(4).selectExpr(
        "make_ym_interval(int(id), -3) AS months",
        "cast(nullif(id % 2, 1) AS interval year) AS years",
        "cast(id % 2 AS interval hour) AS hours",
    ).write.parquet(str(tmp_path / "t"))
    scan, frame = both(spark, tmp_path / "t")
    assert scanned(scan, "months") == [-3, 9, 21, 33]
    with pytest.raises(ss.SketchError, match="interval year"):
        ss.scan_parquet(spark, tmp_path / "t", "years = '3'")
    assert_keys_and_values(scan, frame, ["months", "years"])


@needs_time
def test_times_of_day(spark, settings, tmp_path):
    settings({"spark.sql.timeType.enabled": "true"})
    spark.range(4).selectExpr(
        "make_time(int(id), 0, 1.25) AS fine",
        "cast(make_time(int(id % 2), 0, 1.25) AS time(2)) AS coarse",
        "make_time(int(id % 2), 30, 0) AS folder",
    ).write.partitionBy("folder").parquet(str(tmp_path / "t"))
    scan, frame = both(spark, tmp_path / "t")
    chosen = ss.scan_parquet(spark, tmp_path / "t", "fine > TIME '01:00:01.25' AND folder = '01:30:00'")
    assert scanned(chosen, "fine") == [dt.time(3, 0, 1, 250_000)]
    assert_keys_and_values(scan, frame, ["fine", "coarse", "folder"])
    settings({"spark.sql.timeType.enabled": "false"})
    with pytest.raises(ss.SketchError, match=r"timeType\.enabled"):
        ss.build(ss.scan_parquet(spark, tmp_path / "t"), "fine")
