"""A scan's columns, and where one file keeps each of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.items.values import as_arrow
from sparksketch.readers.arrow_types import TIME
from sparksketch.readers.parquet.calendars import calendar_doubt, has_early_values
from sparksketch.readers.parquet.schema import (
    FIELD_ID,
    NO_TIME_TYPE,
    ColumnType,
    FileSchema,
    Json,
    find_name,
    storage_type,
)
from sparksketch.readers.parquet.settings import FileSettings


@dataclass
class ScanColumns:
    types: dict[str, ColumnType] = field(default_factory=dict)  # of the columns that can be read, in Spark's order
    metadata: dict[str, dict[str, Json]] = field(default_factory=dict)  # that Spark noted
    refused: dict[str, str] = field(default_factory=dict)  # the other columns, each with the reason

    @classmethod
    def of(cls, first: FileSchema, partition: pa.Schema, settings: FileSettings) -> ScanColumns:
        """The first file's columns and then the folders', which take the place of any of the same name."""
        found: dict[str, ColumnType | str] = {}
        columns = cls()
        for position, name in enumerate(first.names):
            in_folders = find_name(name, partition.names, settings.case_sensitive, "the path")
            if in_folders is None:
                found[name] = first.column_type(position)
                columns.metadata[name] = first.metadata(name)
            else:
                found[in_folders] = _partition_type(partition.field(in_folders).type, settings)
        for column in partition:
            found[column.name] = _partition_type(column.type, settings)
        for name, kind in found.items():
            if isinstance(kind, str):
                columns.refused[name] = kind
            else:
                columns.types[name] = kind
        return columns

    @property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(name, kind.arrow) for name, kind in self.types.items()])

    def declared_text_type(self, name: str) -> str | None:
        """`char(n)` or `varchar(n)`, for text that a table declared so."""
        return self.metadata.get(name, {}).get("__CHAR_VARCHAR_TYPE_STRING")

    def refuse(self, name: str, reason: str) -> None:
        del self.types[name]
        self.refused[name] = reason


def _partition_type(kind: pa.DataType, settings: FileSettings) -> ColumnType | str:
    if kind != TIME:
        return ColumnType(kind)
    return ColumnType(TIME, "time(6)") if settings.time_digits else NO_TIME_TYPE


@dataclass(frozen=True)
class StoredColumn:
    """One of the scan's columns, as one file has it."""

    name: str  # the file's own
    leaf: int  # its first, among the file's
    stored_type: pa.DataType
    scan_type: pa.DataType
    is_int96: bool
    early_refusal: str | None  # the error for an early date, if the file's calendar is in doubt

    def convert(self, array: pa.Array) -> pa.Array:
        """Stored values in the scan's type."""
        array = as_arrow(array)
        if isinstance(array, pa.ExtensionArray):
            array = array.storage
        if array.type != self.scan_type:
            if pa.types.is_duration(array.type):  # Spark sees the stored integers, whatever Arrow's unit
                array = array.view(pa.int64())
            elif pa.types.is_timestamp(array.type) and array.type.unit == "ns":
                array = pc.floor_temporal(array.view(pa.timestamp("ns")), unit="microsecond")
            array = array.cast(self.scan_type)
        if self.early_refusal is not None and has_early_values(array):
            raise SketchError(self.early_refusal)
        return array


def stored_columns(
    file: pq.ParquetFile, path: str, names: Sequence[str], scan: ScanColumns, settings: FileSettings
) -> dict[str, StoredColumn]:
    """Those of the scan's columns `names` in which the file has any values."""
    schema = FileSchema(file, settings)
    stored = {}
    for name in names:
        position = _position(name, scan.metadata[name].get(FIELD_ID), schema, path, settings)
        if position is None or pa.types.is_null(schema.fields[position].type):
            continue
        own, wanted = schema.column_type(position), scan.types[name]
        if isinstance(own, str) or not own.fits_in(wanted):
            problem = own if isinstance(own, str) else f"it is {own} there, but {wanted} in the first file"
            raise SketchError(f"cannot read column {name!r} of {path!r}: {problem}")
        is_int96 = schema.leaves(position)[0].physical_type == "INT96"
        early_refusal = None
        if pa.types.is_temporal(wanted.arrow) or pa.types.is_nested(wanted.arrow):
            doubt = calendar_doubt(file.metadata, settings, int96=is_int96)
            if doubt is not None:
                early_refusal = f"column {name!r} of {path!r} has early dates, and {doubt}: use spark.read.parquet"
        stored[name] = StoredColumn(
            name=schema.names[position],
            leaf=schema.first_leaves[position],
            stored_type=storage_type(schema.fields[position].type),
            scan_type=wanted.arrow,
            is_int96=is_int96,
            early_refusal=early_refusal,
        )
    return stored


def _position(name: str, field_id: int | None, schema: FileSchema, path: str, settings: FileSettings) -> int | None:
    if field_id is None or not settings.match_field_ids:
        own = find_name(name, schema.names, settings.case_sensitive, repr(path))
        return None if own is None else schema.names.index(own)
    ids = schema.field_ids
    if ids.count(field_id) > 1:
        raise SketchError(f"{path!r} has several columns with the field id {field_id}, which is that of {name!r}")
    if ids.count(None) == len(ids) and not settings.ignore_missing_ids:
        raise SketchError(f"{path!r} has no field ids, and spark.sql.parquet.fieldId.read.enabled is on")
    return ids.index(field_id) if field_id in ids else None
