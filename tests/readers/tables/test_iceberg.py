"""`scan_iceberg`, on tables that PyIceberg writes."""

import datetime as dt
import pickle
import shutil
import sys
import uuid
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

pytest.importorskip("pyiceberg")
pytest.importorskip("sqlalchemy")

from pyiceberg import manifest, transforms, types
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.fsspec import FsspecFileIO
from pyiceberg.typedef import Record

UTC = dt.timezone.utc


@pytest.fixture
def create(tmp_path):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    yield lambda schema: catalog.create_table("db.t", schema)
    catalog.close()


def folder_of(table):
    return Path(table.location().removeprefix("file://"))


def commit_deletes(table, rows, content):
    """PyIceberg cannot write them, so a manifest of deletes takes the place of an empty commit's own."""

    class DeletesWriter(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

    path = folder_of(table) / f"{uuid.uuid4()}.parquet"
    pq.write_table(rows, path, row_group_size=2)
    sizes = {"record_count": len(rows), "file_size_in_bytes": path.stat().st_size}
    file = manifest.DataFile.from_args(
        content=content, file_path=str(path), file_format=manifest.FileFormat.PARQUET, partition=Record(), **sizes
    )
    with table.transaction() as transaction, transaction.update_snapshot().fast_append():
        pass
    snapshot, io = table.current_snapshot(), table.io
    number, identity = snapshot.sequence_number, snapshot.snapshot_id
    kept = snapshot.manifests(io)
    with DeletesWriter(table.spec(), table.schema(), io.new_output(f"{path}.avro"), identity, "null") as writer:
        writer.add(manifest.ManifestEntry.from_args(status=manifest.ManifestEntryStatus.ADDED, data_file=file))
    output = io.new_output(snapshot.manifest_list)
    with manifest.write_manifest_list(2, output, identity, None, number, "null") as listing:
        listing.add_manifests([*kept, writer.to_manifest_file()])


def test_columns_are_followed_by_id_and_an_old_snapshot_has_its_own_names(create):
    first = pa.table({"v": pa.array([1, 2], pa.int32()), "a": ["x", "y"], "s": [{"m": 1.5, "n": 1}, None]})
    table = create(first.schema)
    table.append(first)
    old = table.current_snapshot().snapshot_id
    with table.update_schema() as update:
        update.update_column("v", types.LongType()).delete_column("a").rename_column("s.m", "k").delete_column("s.n")
    with table.update_schema() as update:
        update.rename_column("v", "w").add_column("a", types.StringType())
    table.update_schema().add_column("v", types.DoubleType()).commit()
    second = pa.table({"w": [2**40], "s": [{"k": 2.5}], "a": ["new"], "v": [0.5]})
    table.append(second)
    then = pa.table({"w": [1, 2], "s": [{"k": 1.5}, None], "a": pa.nulls(2, "string"), "v": pa.nulls(2, "double")})
    assert_same_rows(read(ss.scan_iceberg(None, table)), pa.concat_tables([then, second]))
    assert values(ss.scan_iceberg(None, table).withColumn("k", "s.k"), "k") == [1.5, 2.5, None]
    assert values(ss.scan_iceberg(None, table, "a IS NULL AND w > 1"), "w") == [2]
    assert_same_rows(read(ss.scan_iceberg(None, table, "v = 2 AND a = 'y'", snapshot_id=old)), first[1:])


def test_every_type(create):
    columns = {"b": [True], "d": [Decimal("1.50")], "day": [dt.date(1000, 1, 1)], "clock": [dt.time(1, 2)]}
    columns |= {"local": [dt.datetime(2024, 1, 1)], "at": [dt.datetime(1000, 1, 1, tzinfo=UTC)], "list": [["a", None]]}
    columns |= {"bytes": [b"\0"], "fixed": pa.array([b"ab"], pa.binary(2))}
    rows = pa.table(columns | {"map": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int64()))})
    table = create(rows.schema)
    assert read(ss.scan_iceberg(None, table)).shape == (0, len(columns))
    table.append(rows)
    condition = "b AND d = 1.5 AND day < '1001-01-01' AND clock = '01:02' AND local = '2024-01-01' AND bytes != 'a'"
    scan = ss.scan_iceberg(None, table, condition + " AND fixed = 'ab' AND at IS NOT NULL AND list IS NOT NULL")
    assert_same_rows(read(scan), rows)
    with pytest.raises(ss.SketchError, match="map<string, long>"):
        read(scan, ["map"])


def test_hidden_and_changed_partitioning_skips_files(create):
    pytest.importorskip("pyiceberg_core")
    days = [dt.datetime(2024, 1, day, tzinfo=UTC) for day in (1, 2, 3)]
    rows = pa.table({"v": [1, 2, 3], "at": days, "gone": ["a", "a", "b"], "f": [1.0, float("nan"), 1.0]})
    table = create(rows.schema)
    with table.transaction() as transaction:
        transaction.set_properties({"write.metadata.metrics.default": "none"})
    table.update_spec().add_identity("gone").commit()
    table.append(rows)
    table.update_spec().remove_field("gone").add_field("at", transforms.DayTransform()).commit()
    table.update_schema().delete_column("gone").commit()
    table.append(rows.drop_columns("gone"))
    for condition, files, found in [
        ("at >= '2024-01-03'", 3, [3, 3]),
        ("NOT at >= '2024-01-02' OR at IS NULL", 3, [1, 1]),
        ("f > 5", 5, [2, 2]),
        (" OR ".join(f"v = {v}" for v in range(3, 500)), 5, [3, 3]),
        (pc.field("at").isin([days[1]]), 3, [2, 2]),
    ]:
        scan = ss.scan_iceberg(None, table, condition)
        assert (scan.num_files, values(scan)) == (files, found), condition


def test_files_without_ids_take_the_name_mapping_and_their_partition(create, tmp_path):
    rows = pa.table({"v": [1], "s": [{"m": 2}], "day": [dt.date(2024, 1, 1)]})
    table = create(rows.schema)
    table.update_spec().add_identity("day").commit()
    pq.write_table(rows, tmp_path / "a.parquet")
    table.add_files([str(tmp_path / "a.parquet")])
    pq.write_table(rows.drop_columns("day"), tmp_path / "a.parquet")  # as in a table that came from Hive
    table.update_schema().rename_column("v", "w").rename_column("s.m", "n").commit()
    assert read(ss.scan_iceberg(None, table)).to_pylist() == [{"w": 1, "s": {"n": 2}, "day": dt.date(2024, 1, 1)}]
    with table.transaction() as transaction:
        transaction.remove_properties("schema.name-mapping.default")
    with pytest.raises(ss.SketchError, match="no field ids"):
        read(ss.scan_iceberg(None, table))


def test_a_default_value_fills_the_files_that_are_older_than_its_column(create):
    table = create(pa.schema({"v": pa.int64()}))
    table.append(pa.table({"v": [1]}))
    table.update_schema().add_column("day", types.DateType(), default_value=dt.date(2024, 1, 1)).commit()
    table.append(pa.table({"v": [2], "day": pa.nulls(1, pa.date32())}))
    assert values(ss.scan_iceberg(None, table, "day = '2024-01-01'")) == [1]
    assert values(ss.scan_iceberg(None, table, "day IS NULL")) == [2]


def test_position_deletes_are_honoured_and_equality_deletes_refused(create):
    table = create(pa.schema({"v": pa.int64()}))
    table.append(pa.table({"v": range(10)}))
    before = table.current_snapshot().snapshot_id
    (path,) = ss.scan_iceberg(None, table).reader.paths.to_pylist()
    deletes = pa.table({"file_path": ["a", "a", "a", path, path], "pos": [1, 2, 3, 0, 9]})
    commit_deletes(table, deletes, manifest.DataFileContent.POSITION_DELETES)
    assert values(ss.scan_iceberg(None, table)) == list(range(1, 9))
    commit_deletes(table, pa.table({"v": [4]}), manifest.DataFileContent.EQUALITY_DELETES)
    with pytest.raises(ss.SketchError, match="cannot honour equality deletes"):
        ss.scan_iceberg(None, table, "v > 5")
    assert values(ss.scan_iceberg(None, table, snapshot_id=before)) == list(range(10))


def test_later_commits_change_nothing_and_a_vanished_file_fails(create, monkeypatch):
    table = create(pa.schema({"v": pa.int64()}))
    table.append(pa.table({"v": [1, 2]}))
    scans = [ss.scan_iceberg(None, table)]
    with monkeypatch.context() as patch:
        patch.setattr(table, "io", FsspecFileIO({}))
        scans.append(ss.scan_iceberg(None, table))
    table.overwrite(pa.table({"v": [3]}))
    for scan in scans:
        assert values(replace(scan, reader=pickle.loads(pickle.dumps(scan.reader)))) == [1, 2]
    shutil.rmtree(folder_of(table) / "data")
    for scan in scans:
        with pytest.raises(ss.SketchError, match=r"cannot (read|open) .*\.parquet"):
            read(scan)


def test_a_folder_is_taken_where_its_current_metadata_is_plain(create):
    table = create(pa.schema({"v": pa.int64()}))
    table.append(pa.table({"v": [1]}))
    older = Path(table.metadata_location.removeprefix("file://"))
    table.append(pa.table({"v": [2]}))
    folder, hint = folder_of(table), older.with_name("version-hint.text")
    assert {table_format(fs.LocalFileSystem(), str(path)) for path in (folder, older)} == {"iceberg"}
    for spelling in (folder, table.location(), table.metadata_location):
        assert values(ss.scan_iceberg(None, spelling)) == [1, 2]
    assert values(ss.scan_iceberg(None, older)) == [1]
    for rival in ("00002-rival.metadata.json", "00000-dropped.metadata.json"):
        shutil.copy(older, older.with_name(rival))
        with pytest.raises(ss.SketchError, match="which metadata is current"):
            ss.scan_iceberg(None, folder)
        older.with_name(rival).unlink()
    hint.write_text("1\n")
    assert values(ss.scan_iceberg(None, folder)) == [1]
    shutil.move(table.metadata_location.removeprefix("file://"), older.with_name("v2.metadata.json"))
    assert values(ss.scan_iceberg(None, folder)) == [1, 2]  # the hint lags behind


def test_mistakes(create, tmp_path, monkeypatch):
    table = create(pa.schema({"v": pa.int64()}))
    (tmp_path / "bad.metadata.json").write_text("{")
    for call, message in [
        (lambda: ss.scan_parquet(None, folder_of(table)), "with scan_iceberg"),
        (lambda: ss.scan_iceberg(None, tmp_path), "not an Iceberg table"),
        (lambda: ss.scan_iceberg(None, "db.t"), "load_table"),
        (lambda: ss.scan_iceberg(None, tmp_path / "bad.metadata.json"), "cannot read the Iceberg table"),
        (lambda: ss.scan_iceberg(None, 5), "not int"),
        (lambda: ss.scan_iceberg(None, table, snapshot_id=5), "no snapshot 5"),
        (lambda: ss.scan_iceberg(None, table, storage_options={}), "for a path"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            call()
    monkeypatch.setitem(sys.modules, "pyiceberg", None)
    with pytest.raises(ss.MissingDependencyError, match=r"on the driver.*pip install pyiceberg.*\.\[iceberg\]"):
        ss.scan_iceberg(None, tmp_path)
