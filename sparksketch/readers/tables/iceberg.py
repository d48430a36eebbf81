"""Planning a scan of an Iceberg table: its live files in one snapshot, and the files that delete rows from them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError, whole_number
from sparksketch.readers.parquet.filters import Condition, read_filter
from sparksketch.readers.parquet.planning import PathLike
from sparksketch.readers.parquet.reader import ScanReader
from sparksketch.readers.parquet.schema import ColumnType
from sparksketch.readers.parquet.settings import FileSettings, Session
from sparksketch.readers.tables.deletes import DeleteFile, DeleteFiles
from sparksketch.readers.tables.fields import TableColumnFinder, TableField, columns_of
from sparksketch.readers.tables.iceberg_metadata import store_of, table_at
from sparksketch.readers.tables.iceberg_schema import constants, iceberg_fields
from sparksketch.readers.tables.libraries import checked_options, library_errors, require_library
from sparksketch.readers.tables.requirements import ColumnTest, Requirement, requirement_of

if TYPE_CHECKING:
    from pyiceberg.expressions import BooleanExpression
    from pyiceberg.manifest import DataFile
    from pyiceberg.schema import Schema
    from pyiceberg.table import FileScanTask, Table

_PREDICATES = {
    **{"less": "LessThan", "less_equal": "LessThanOrEqual", "equal": "EqualTo", "not_equal": "NotEqualTo"},
    **{"greater": "GreaterThan", "greater_equal": "GreaterThanOrEqual", "is_null": "IsNull", "is_valid": "NotNull"},
}


def plan_iceberg(
    session: Session,
    table: Table | PathLike,
    condition: Condition | None,
    snapshot_id: int | None,
    storage_options: Mapping[str, str] | None,
) -> ScanReader:
    """A reader of every column that can be read, as a single task."""
    require_library("pyiceberg", "scan_iceberg", "on the driver, and on the executors too for deletion vectors")
    from pyiceberg.table import Table

    if isinstance(table, str | os.PathLike):
        table = table_at(table, checked_options(storage_options))
    elif not isinstance(table, Table):
        raise SketchError(
            f"the table must be PyIceberg's Table, a metadata file or a folder, not {type(table).__name__}"
        )
    elif storage_options is not None:
        raise SketchError("storage_options are for a path: a Table has those of its catalog")
    if snapshot_id is not None:
        snapshot_id = whole_number("snapshot_id", snapshot_id, -(2**63), 2**63 - 1)
        if table.snapshot_by_id(snapshot_id) is None:
            raise SketchError(f"the table has no snapshot {snapshot_id}; it may have expired")
    with library_errors(f"read the Iceberg table {table.location()!r}"):
        return _reader(table, snapshot_id, session, condition)


def _reader(table: Table, snapshot_id: int | None, session: Session, condition: Condition | None) -> ScanReader:
    settings = FileSettings.of(session)
    schema = table.scan(snapshot_id=snapshot_id).projection()  # an old snapshot has the schema of its day
    mapping = table.name_mapping()
    fields = iceberg_fields(schema.fields, None if mapping is None else mapping.root, settings)
    columns = columns_of(fields)
    row_filter = None if condition is None else read_filter(condition, columns, session, settings.case_sensitive)

    _refuse_equality_deletes(table, snapshot_id)
    tasks = _plan_files(table, snapshot_id, schema, requirement_of(row_filter))
    tasks.sort(key=lambda task: task.file.file_path)
    files = [task.file for task in tasks]
    all_files = [*files, *{delete for task in tasks for delete in task.delete_files}]
    for file in all_files:
        _refuse_unreadable(file)
    store = store_of(table.io, [file.file_path for file in all_files])
    return ScanReader(
        system=store,
        paths=pa.array([file.file_path for file in files], pa.large_string()),
        sizes=np.array([file.file_size_in_bytes for file in files], np.int64),
        partition=pa.table({}),
        sources=columns,
        columns=columns,
        wanted=list(columns.types),
        filter=row_filter,
        settings=settings,
        remark="",
        tasks=1,
        find_columns=TableColumnFinder(fields, follows_spark_calendars=False),
        deletes=DeleteFiles(store, {task.file.file_path: _delete_files(task) for task in tasks if task.delete_files}),
        if_absent=_values_if_absent(table, schema, fields, files),
        other_reader="spark.read",
    )


def _refuse_equality_deletes(table: Table, snapshot_id: int | None) -> None:
    """PyIceberg notices only those that a filter leaves, though others may delete rows that it selects."""
    from pyiceberg.manifest import DataFileContent, ManifestContent

    snapshot = table.current_snapshot() if snapshot_id is None else table.snapshot_by_id(snapshot_id)
    for manifest in [] if snapshot is None else snapshot.manifests(table.io):
        entries = manifest.fetch_manifest_entry(table.io) if manifest.content == ManifestContent.DELETES else []
        if any(entry.data_file.content == DataFileContent.EQUALITY_DELETES for entry in entries):
            raise SketchError("scan_iceberg cannot honour equality deletes: compact the table, or use spark.read")


def _refuse_unreadable(file: DataFile) -> None:
    if file.file_format.name not in ("PARQUET", "PUFFIN"):
        raise SketchError(f"scan_iceberg reads only Parquet, and {file.file_path!r} is {file.file_format.name}")
    if file.key_metadata:
        raise SketchError(f"scan_iceberg cannot honour encryption, which {file.file_path!r} has: use spark.read")


def _plan_files(table: Table, snapshot_id: int | None, schema: Schema, requirement: Requirement) -> list[FileScanTask]:
    scan = table.scan(row_filter=_predicate(requirement, schema), snapshot_id=snapshot_id)
    # PyIceberg looks up a filter's columns, and those of every partition spec, in the current schema alone.
    scan.table_metadata = table.metadata.model_copy(
        update={"schemas": [_with_dropped_sources(table, schema)], "current_schema_id": schema.schema_id}
    )
    return list(scan.plan_files())


def _with_dropped_sources(table: Table, schema: Schema) -> Schema:
    """The schema, and under new names the columns that it lacks but by which files were once partitioned."""
    from pyiceberg.schema import Schema
    from pyiceberg.types import NestedField

    sources = {field.source_id for spec in table.specs().values() for field in spec.fields}
    dropped = {}
    for other in table.metadata.schemas:
        for number in (sources & other.field_ids) - schema.field_ids:
            dropped[number] = NestedField(number, f"dropped column {number}", other.find_type(number), required=False)
    return Schema(*schema.fields, *dropped.values(), schema_id=schema.schema_id)


def _predicate(requirement: Requirement, schema: Schema) -> BooleanExpression:
    from pyiceberg import expressions

    if isinstance(requirement, ColumnTest):
        return _column_predicate(requirement, schema)
    parts = [_predicate(part, schema) for part in requirement.parts]
    if requirement.needs_all:
        return expressions.And(expressions.AlwaysTrue(), expressions.AlwaysTrue(), *parts)
    return expressions.Or(expressions.AlwaysFalse(), expressions.AlwaysFalse(), *parts)


def _column_predicate(test: ColumnTest, schema: Schema) -> BooleanExpression:
    from pyiceberg import expressions

    declared = next(field.field_type for field in schema.fields if field.name == test.column)
    # A name with a dot could also be a member's, and these types are scanned in another unit than their own.
    if "." in test.column or str(declared).startswith("fixed") or str(declared).endswith(("_ns", "time", "unknown")):
        return expressions.AlwaysTrue()
    predicate = getattr(expressions, _PREDICATES[test.function])
    if test.value is None:
        return predicate(test.column)
    return predicate(test.column, test.value.value if pa.types.is_temporal(test.value.type) else test.value.as_py())


def _delete_files(task: FileScanTask) -> list[DeleteFile]:
    return [DeleteFile(file.file_path, is_puffin=file.file_format.name == "PUFFIN") for file in task.delete_files]


def _values_if_absent(
    table: Table, schema: Schema, fields: Sequence[TableField], files: Sequence[DataFile]
) -> dict[str, pa.Array]:
    """A column that a file lacks has the value of its partition, or else its default."""
    positions = {
        (spec.spec_id, field.source_id): position
        for spec in table.specs().values()
        for position, field in enumerate(spec.fields)
        if str(field.transform) == "identity"
    }
    partitioned_by = {source for _, source in positions}
    values = {}
    for field, declared in zip(fields, schema.fields, strict=True):
        if not isinstance(field.kind, ColumnType) or (field.default is None and field.field_id not in partitioned_by):
            continue
        places = [positions.get((file.spec_id, declared.field_id)) for file in files]
        own = [None if at is None else file.partition[at] for file, at in zip(files, places, strict=True)]
        values[field.name] = constants(own, declared.field_type, field.kind)
        if field.default is not None:
            unpartitioned = pa.array([at is None for at in places], pa.bool_())
            values[field.name] = pc.if_else(unpartitioned, field.default, values[field.name])
    return values
