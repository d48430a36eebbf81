"""Planning a scan of a Delta table: its live files at one version, their partition values and deletion vectors."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.parquet.filters import Condition, read_filter
from sparksketch.readers.parquet.planning import PathLike, refuse_declared_text
from sparksketch.readers.parquet.reader import ScanReader
from sparksketch.readers.parquet.schema import ColumnType
from sparksketch.readers.parquet.settings import FileSettings, Session
from sparksketch.readers.tables.deletes import DeletionVectors, packed_deletes
from sparksketch.readers.tables.delta_log import open_table
from sparksketch.readers.tables.delta_pruning import may_match
from sparksketch.readers.tables.delta_schema import delta_fields
from sparksketch.readers.tables.delta_store import DeltaStore
from sparksketch.readers.tables.delta_zones import in_session_zone
from sparksketch.readers.tables.fields import TableColumnFinder, TableField, columns_of
from sparksketch.readers.tables.libraries import checked_options, library_errors, require_library
from sparksketch.readers.tables.requirements import requirement_of

if TYPE_CHECKING:
    from deltalake import DeltaTable

_LOCAL_URI = re.compile(r"file:(//(localhost)?)?(?=/)")
_ABSOLUTE = re.compile(r"/|[a-zA-Z][\w+.-]*:/")


def plan_delta(
    session: Session,
    path: PathLike,
    condition: Condition | None,
    version: int | None,
    timestamp: str | date | None,
    storage_options: Mapping[str, str] | None,
) -> ScanReader:
    """A reader of every column that can be read, as a single task."""
    require_library(
        "deltalake", "scan_delta", "on the driver, and on the executors too for storage other than S3 or a local path"
    )
    store = DeltaStore.of(path, checked_options(storage_options))
    with library_errors(f"read the Delta table {store.root!r}"):
        table = open_table(store, session, version, timestamp)
        return _reader(table, store, session, condition)


def _reader(table: DeltaTable, store: DeltaStore, session: Session, condition: Condition | None) -> ScanReader:
    settings, metadata = FileSettings.of(session), table.metadata()
    mapping_mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    fields = delta_fields(table.schema().to_json(), mapping_mode)
    columns = columns_of(fields)
    refuse_declared_text(columns, session)
    row_filter = None if condition is None else read_filter(condition, columns, session, settings.case_sensitive)

    adds = pa.table(table.get_add_actions(flatten=False))
    vectors = _deletion_vectors(table, store.root, adds["path"].to_pylist())
    partitioned_by = {name.lower() for name in metadata.partition_columns}
    partition_fields = [field for field in fields if field.name.lower() in partitioned_by]
    log_names = {field.name: field.log_name for field in fields}
    adds = adds.filter(pa.array(may_match(requirement_of(row_filter), adds, log_names)))
    adds = adds.sort_by("path")  # the library's order varies, and the order of rows decides a sketch's bytes
    partition = _partition_values(adds, partition_fields, store, session)
    if row_filter is not None and partition.num_columns:
        possible = pa.array(row_filter.possible_files(partition, len(adds)), pa.int64())
        adds, partition = adds.take(possible), partition.take(possible)
    paths = [_absolute(store.root, path) for path in adds["path"].to_pylist()]
    return ScanReader(
        system=store,
        paths=pa.array(paths, pa.large_string()),
        sizes=np.array(adds["size_bytes"], np.int64),
        partition=partition,
        sources=columns,
        columns=columns,
        wanted=list(columns.types),
        filter=row_filter,
        settings=settings,
        remark="",
        tasks=1,
        find_columns=TableColumnFinder(fields, follows_spark_calendars=True),
        deletes=DeletionVectors({path: vectors[path] for path in paths if path in vectors}),
        other_reader="spark.read",
    )


def _absolute(root: str, logged: str) -> str:
    """A path in the log is a URI, which may be relative to the table."""
    if not _ABSOLUTE.match(logged):
        return f"{root}/{unquote(logged)}"
    if logged.startswith("/") and "://" in root:
        return "/".join(root.split("/")[:3]) + unquote(logged)
    return unquote(_LOCAL_URI.sub("", logged, count=1))


def _partition_values(adds: pa.Table, fields: Sequence[TableField], store: DeltaStore, session: Session) -> pa.Table:
    values = {}
    for field in fields:
        if not isinstance(field.kind, ColumnType):
            continue
        if not len(adds):
            values[field.name] = pa.array([], field.kind.arrow)
            continue
        position = adds["partition"].type.get_field_index(field.name)
        if position < 0:
            raise SketchError(f"deltalake gives no values for the partition column {field.name!r}")
        values[field.name] = pc.struct_field(adds["partition"], [position]).cast(field.kind.arrow)
        if field.kind.arrow == INSTANT:
            paths = adds["path"].to_pylist()
            values[field.name] = in_session_zone(values[field.name], field.log_name, paths, store, session)
    return pa.table(values)


def _deletion_vectors(table: DeltaTable, root: str, logged: list[str]) -> dict[str, bytes]:
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    real_root = _absolute(root, table.table_uri).rstrip("/")  # the library follows links
    files = {_absolute(real_root, path): _absolute(root, path) for path in logged}
    packed = {}
    for batch in pa.table(table.deletion_vectors()).to_batches():
        for uri, live in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = files.get(_absolute(real_root, uri))
            if path is None:
                raise SketchError(f"deltalake gives a deletion vector for {uri!r}, which is none of the table's files")
            packed[path] = packed_deletes(live.values)
    return packed
