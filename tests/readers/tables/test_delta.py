"""`scan_delta`, on tables that Spark wrote, that `deltalake` writes, and whose log is spelled out here."""

import datetime as dt
import json
import os
import pickle
import shutil
import sys
import tarfile
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from scans import assert_same_rows, read, values

import sparksketch as ss
from sparksketch.readers.marks import table_format
from sparksketch.readers.parquet import reader
from sparksketch.readers.tables.deletes import DeletionVectors, packed_deletes
from sparksketch.readers.tables.delta_store import DeltaStore

deltalake = pytest.importorskip("deltalake")
GOLDEN = Path(__file__).parents[4] / "shared" / "delta"
# In which Spark made the expected rows, where that matters.
ZONES = {"data-reader-partition-values": "America/Los_Angeles"}
UTC = dt.timezone.utc


def golden(name, folder):
    if not GOLDEN.is_dir():
        pytest.skip("the Delta tables that Spark wrote are not here")
    with tarfile.open(fileobj=pa.input_stream(GOLDEN / f"{name}.tar.zst", compression="zstd"), mode="r|") as archive:
        archive.extractall(folder, filter="data")
    expected = pq.read_table(folder / name / "expected", coerce_int96_timestamp_unit="us")
    return folder / name / "delta", expected


def append(path, partition_by=None, **columns):
    deltalake.write_deltalake(path, pa.table(columns), mode="append", partition_by=partition_by, schema_mode="merge")


def field(name, kind, number=None, physical=None, **notes):
    if number is not None:
        notes |= {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": physical or f"col-{number}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": notes}


def struct(*fields):
    return {"type": "struct", "fields": list(fields)}


def commit(path, version, *actions):
    (path / "_delta_log").mkdir(parents=True, exist_ok=True)
    (path / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def start(fields, features=(), partition_by=(), writer_features=(), **configuration):
    """The actions that begin a table."""
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": list(features)}
    metadata = {"id": "t", "format": {"provider": "parquet", "options": {}}, "partitionColumns": list(partition_by)}
    metadata["configuration"] = {f"delta.{name.replace('_', '.')}": value for name, value in configuration.items()}
    return (
        {"protocol": protocol | {"writerFeatures": [*features, *writer_features]}},
        {"metaData": metadata | {"schemaString": json.dumps(struct(*fields))}},
    )


def add(file, rows, logged=None, **partition):
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(rows, file)
    action = {"path": logged or file.name, "size": file.stat().st_size, "modificationTime": 0, "dataChange": True}
    return {"add": action | {"partitionValues": {name.replace("_", "-"): text for name, text in partition.items()}}}


@pytest.mark.parametrize("name", sorted(path.name.removesuffix(".tar.zst") for path in GOLDEN.glob("*.tar.zst")))
def test_tables_that_spark_wrote(name, tmp_path):
    path, expected = golden(name, tmp_path / "a b#é")
    (tmp_path / "link").symlink_to(path)
    for spelling in (path, tmp_path / "link", path.as_uri()):
        scan = ss.scan_delta(None, spelling, time_zone=ZONES.get(name))
        assert sorted(scan.columns) == sorted(expected.column_names)
        assert all("map" in str(expected[column].type) for column in scan.reader.columns.refused)
        assert_same_rows(read(scan), expected)


def test_deleted_rows_stay_out_of_filters_and_of_partition_columns(tmp_path):
    path, expected = golden("dv-partitioned-with-checkpoint", tmp_path)
    assert values(ss.scan_delta(None, path), "part") == sorted(expected["part"].to_pylist())
    some = ss.scan_delta(None, path, "part >= 6 AND col1 < 30")
    assert_same_rows(read(some), expected.filter((pc.field("part") >= 6) & (pc.field("col1") < 30)))
    assert len(read(ss.scan_delta(None, path, version=0))) > len(expected)
    for vector in path.glob("deletion_vector_*.bin"):
        vector.unlink()
    with pytest.raises(ss.SketchError, match="deletion_vector_"):
        ss.scan_delta(None, path)


def test_a_deletion_vector_finds_its_file_under_an_escaped_name(tmp_path):
    path, _ = golden("dv-partitioned-with-checkpoint", tmp_path)
    actions = map(json.loads, (path / "_delta_log" / f"{15:020}.json").read_text().splitlines())
    action = next(action["add"] for action in actions if "deletionVector" in action.get("add", {}))
    stored = pq.ParquetFile(path / action["path"]).read()
    moved = add(path / "a%3Ab é+" / "c", stored, "a%253Ab%20é+/c")["add"]
    shutil.rmtree(path / "_delta_log")
    commit(path, 0, *start([field("col1", "integer")], ["deletionVectors"]), {"add": action | moved})
    assert len(read(ss.scan_delta(None, path))) == len(stored) - action["deletionVector"]["cardinality"]


def test_deletes_keep_their_places_across_tasks_batches_and_skipped_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_VALUES", 1)
    pq.write_table(pa.table({"v": range(20_000)}), tmp_path / "a.parquet", row_group_size=1501)
    scan = ss.scan_parquet(None, tmp_path, "v < 2000 OR v > 9000")
    live = pa.array([v % 7 > 0 for v in range(15_000)])  # a vector may stop short of the file's end
    deletes = DeletionVectors({str(tmp_path / "a.parquet"): packed_deletes(live)})
    scan = replace(scan, reader=replace(scan.reader, deletes=deletes, tasks=3))
    assert values(scan) == [v for v in range(20_000) if (v % 7 or v >= 15_000) and not 2000 <= v <= 9000]


def test_time_travel(tmp_path):
    for day in (1, 2, 3):
        append(tmp_path, v=[day], **({"later": [1]} if day == 3 else {}))
        noon = dt.datetime(2024, 1, day, 12, tzinfo=UTC).timestamp()
        os.utime(tmp_path / "_delta_log" / f"{day - 1:020}.json", (noon, noon))
    assert ss.scan_delta(None, tmp_path, version=1).columns == ["v"]
    assert values(ss.scan_delta(None, tmp_path), "later") == [1, None, None]
    for when, found in [
        ({"version": 0}, [1]),
        ({"timestamp": "2024-01-01 12:00:00"}, [1]),
        ({"timestamp": dt.date(2024, 1, 3)}, [1, 2]),
        ({"timestamp": dt.datetime(2024, 1, 2, 12, tzinfo=UTC), "time_zone": "Asia/Tokyo"}, [1, 2]),
        ({"timestamp": dt.datetime(2024, 1, 2, 12), "time_zone": "Asia/Tokyo"}, [1]),
        ({"timestamp": "2030-01-01"}, [1, 2, 3]),
    ]:
        assert values(ss.scan_delta(None, tmp_path, **when)) == found, when
    for when, message in [
        ({"timestamp": "2024-01-01 11:59:59.999"}, "before the first commit"),
        ({"timestamp": "yesterday"}, "not a timestamp"),
        ({"timestamp": 5}, "must be a datetime"),
        ({"version": 3}, "version"),
        ({"version": -1}, "whole number"),
        ({"version": 1, "timestamp": "2030-01-01"}, "not both"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            ss.scan_delta(None, tmp_path, **when)


def test_in_commit_timestamps_count_in_place_of_the_files_times(tmp_path):
    first = start([field("v", "long")], writer_features=["inCommitTimestamp"], enableInCommitTimestamps="true")
    for version in range(3):
        info = {"commitInfo": {"inCommitTimestamp": (version + 1) * 86_400_000}}
        commit(tmp_path, version, info, *first[version * 2 :], add(tmp_path / f"{version}", pa.table({"v": [version]})))
    assert values(ss.scan_delta(None, tmp_path, timestamp="1970-01-03 05:00")) == [0, 1]
    with pytest.raises(ss.SketchError, match="before the first commit"):
        ss.scan_delta(None, tmp_path, timestamp="1970-01-01")


def test_later_commits_change_nothing_and_a_vanished_file_fails(tmp_path):
    append(tmp_path, v=[1, 2])
    scan = ss.scan_delta(None, tmp_path)
    deltalake.write_deltalake(tmp_path, pa.table({"v": [3]}), mode="overwrite")
    assert values(replace(scan, reader=pickle.loads(pickle.dumps(scan.reader)))) == [1, 2]
    deltalake.DeltaTable(tmp_path).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(ss.SketchError, match=r"cannot read .*\.parquet"):
        read(scan)


def test_partitions_and_statistics_skip_files(tmp_path):
    for day in range(4):
        moment = dt.datetime(2024, 1, day + 1, microsecond=999, tzinfo=UTC)
        texts = pa.array([f"{day}/é %41" if day else None] * 2, pa.string())
        append(tmp_path, ["p"], p=texts, v=[day * 10, day * 10 + 5], at=[moment] * 2)
    for condition, files, found in [
        ("p = '2/é %41'", 1, [20, 25]),
        ("p IS NULL", 1, [0, 5]),
        ("NOT (v < 25) OR v IN (0, 7)", 3, [0, 25, 30, 35]),
        (pc.field("v").isin([5, 99]), 1, [5]),
        (pc.scalar(10) > pc.field("v"), 1, [0, 5]),
        (pc.field("v") > 34.5, 4, [35]),
        ("at > '2024-01-04 00:00:00.0005'", 1, [30, 35]),
        ("v > 100", 0, []),
        (" OR ".join(f"v = {v}" for v in range(35, 2035)), 1, [35]),
    ]:
        scan = ss.scan_delta(None, tmp_path, condition)
        assert (scan.num_files, values(scan)) == (files, found), condition


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping_follows_renames_at_every_depth(mode, tmp_path):
    def stored(number, kind):
        name = f"col-{number}" if mode == "name" else f"any-{number}"
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    member = pa.struct([stored(5, pa.int32()), stored(9, pa.string())])
    schema = pa.schema(
        [stored(2, pa.int64()), stored(1, pa.int64()), stored(3, pa.list_(member)), stored(8, pa.int8())]
    )
    rows = pa.table([[1, 2, 3], [4, 5, 6], [[(7, "x"), None], None, []], [0, 0, 0]], schema=schema)
    items = {
        "type": "array",
        "containsNull": True,
        "elementType": struct(field("n", "string", 6), field("m", "integer", 5)),
    }
    fields = [field("col-2", "long", 1), field("col-1", "long", 2), field("items", items, 3)]
    fields += [field("col-8", "byte", 10), field("p", "date", 4)]
    file = add(tmp_path / "a", rows, col_4="2024-02-29")
    file["add"]["stats"] = json.dumps(
        {"minValues": {"col-1": 4, "col-2": 1}, "maxValues": {"col-1": 6, "col-2": 3}, "numRecords": 3}
    )
    commit(tmp_path, 0, *start(fields, ["columnMapping"], ["p"], columnMapping_mode=mode), file)
    assert read(ss.scan_delta(None, tmp_path, "p = '2024-02-29' AND `col-2` >= 4")).to_pydict() == {
        "col-2": [4, 5, 6],
        "col-1": [1, 2, 3],
        "items": [[{"n": None, "m": 7}, None], None, []],
        "col-8": [None] * 3,
        "p": [dt.date(2024, 2, 29)] * 3,
    }


def test_widened_types(tmp_path):
    narrow = {"i": pa.array([1], pa.int8()), "f": pa.array([0.5], pa.float32()), "n": pa.array([7], pa.int32())}
    narrow |= {"d": [Decimal("1.5")], "day": [dt.date(2024, 1, 1)], "s": [{"x": 1}]}
    wide = {"i": "long", "f": "double", "n": "decimal(12,2)", "d": "decimal(20,3)", "day": "timestamp_ntz"}
    fields = [*(field(name, kind) for name, kind in wide.items()), field("s", struct(field("x", "decimal(22,1)")))]
    commit(tmp_path, 0, *start(fields, ["typeWidening", "timestampNtz"]), add(tmp_path / "a", pa.table(narrow)))
    row = read(ss.scan_delta(None, tmp_path, "day >= '2024-01-01' AND n = 7")).to_pylist()[0]
    assert list(row.values()) == [1, 0.5, Decimal(7), Decimal("1.5"), dt.datetime(2024, 1, 1), {"x": Decimal(1)}]


def test_absolute_paths_and_empty_partition_values(tmp_path):
    elsewhere = tmp_path / "else where%" / "a"
    rows = pa.table({"V": [1]})
    adds = [add(elsewhere, rows, elsewhere.as_uri(), p=""), add(tmp_path / "t" / "b", rows, p="x")]
    commit(tmp_path / "t", 0, *start([field("v", "long"), field("p", "string")], partition_by=["p"]), *adds)
    assert_same_rows(read(ss.scan_delta(None, tmp_path / "t")), pa.table({"v": [1, 1], "p": [None, "x"]}))


def test_a_partition_without_a_zone_is_in_the_sessions(tmp_path):
    texts = ["2024-01-01 09:00:00", "2024-01-01T09:00:00.000000Z", None]
    adds = [add(tmp_path / f"{v}", pa.table({"v": [v]}), at=text) for v, text in enumerate(texts)]
    commit(tmp_path, 0, *start([field("v", "long"), field("at", "timestamp")], partition_by=["at"]), *adds)
    for _ in ("from the commit", "from a checkpoint"):
        scan = ss.scan_delta(None, tmp_path, time_zone="Asia/Tokyo")
        assert [at and at.hour for at in read(scan)["at"].to_pylist()] == [0, 9, None]
        assert values(ss.scan_delta(None, tmp_path, "at < '2024-01-01 10:00'", time_zone="Asia/Tokyo")) == [0]
        deltalake.DeltaTable(tmp_path).create_checkpoint()
        (tmp_path / "_delta_log" / f"{0:020}.json").unlink(missing_ok=True)


def test_a_table_without_files(tmp_path):
    commit(tmp_path, 0, *start([field("v", "long"), field("p", "string")], ["deletionVectors"], ["p"]))
    for condition in (None, "p = 'a' AND v > 1"):
        scan = ss.scan_delta(None, tmp_path, condition)
        assert (scan.columns, scan.num_files, values(scan)) == (["v", "p"], 0, [])


def test_what_cannot_be_honoured_is_named(tmp_path):
    for feature in ("catalogManaged", "somethingNew"):
        commit(tmp_path / feature, 0, *start([field("v", "long")], [feature]))
        with pytest.raises(ss.SketchError, match=f"(?i)table.*({feature}|catalog.managed)"):
            ss.scan_delta(None, shutil.move(tmp_path / feature, tmp_path / feature[:3]))
    fields = [field("v", "long"), field("c", "string", __COLLATIONS={"c": "icu.de"}), field("w", "variant")]
    commit(tmp_path, 0, *start(fields, ["variantType"]), add(tmp_path / "a", pa.table({"v": ["text"]})))
    for column, message in (("v", "string there, but int64 in the table"), ("c", "collation"), ("w", "variant")):
        with pytest.raises(ss.SketchError, match=message):
            values(ss.scan_delta(None, tmp_path), column)


def test_mistakes(tmp_path, monkeypatch):
    append(tmp_path / "t", v=[1])
    assert [table_format(fs.LocalFileSystem(), str(path)) for path in (tmp_path / "t", tmp_path)] == ["delta", None]
    for call, message in [
        (lambda: ss.scan_parquet(None, tmp_path / "t"), "with scan_delta"),
        (lambda: ss.scan_delta(None, tmp_path), "cannot read the Delta table"),
        (lambda: ss.scan_delta(None, tmp_path / "none"), "none"),
        (lambda: ss.scan_delta(None, tmp_path / "%74"), "would take the folder"),
        (lambda: ss.scan_delta(None, [tmp_path]), "a string or a Path"),
        (lambda: ss.scan_delta(None, tmp_path / "t", storage_options={"a": 1}), "values are text"),
        (lambda: ss.scan_delta(None, tmp_path / "t", "nope = 1"), "no column 'nope'"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            call()
    assert not (tmp_path / "none").exists()
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ss.MissingDependencyError, match=r"on the driver.*pip install deltalake.*\.\[delta\]"):
        ss.scan_delta(None, tmp_path / "t")
    with pytest.raises(ss.MissingDependencyError, match="on every executor"):
        DeltaStore.of("memory://t", {}).open_input_file("memory://t/a")
