"""A scan's columns, and where one file keeps each of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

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
    FilePlace,
    FileSchema,
    Json,
    find_name,
)
from sparksketch.readers.parquet.settings import FileSettings

MEMBER = "\0"  # joins the name of a struct column and those of its members, to name a member as if it were a column


@dataclass
class ScanColumns:
    types: dict[str, ColumnType] = field(default_factory=dict)  # of the columns that can be read, in Spark's order
    metadata: dict[str, dict[str, Json]] = field(default_factory=dict)  # that Spark noted
    refused: dict[str, str] = field(default_factory=dict)  # the other columns, each with the reason
    members: dict[str, ColumnType | str] = field(default_factory=dict)  # of structs, with the type or a refusal

    @classmethod
    def of(cls, first: FileSchema, partition: pa.Schema, settings: FileSettings) -> ScanColumns:
        """The first file's columns and then the folders', which take the place of any of the same name."""
        found: dict[str, ColumnType | str] = {}
        columns = cls()
        for position, name in enumerate(first.names):
            in_folders = find_name(name, partition.names, settings.case_sensitive, "the path")
            if in_folders is None:
                whole, *members = first.places(position)
                found[name] = whole.kind
                columns.members |= {MEMBER.join(member.names): member.kind for member in members}
                columns.metadata[name] = first.metadata(name)
            else:
                found[in_folders] = _partition_type(partition.field(in_folders).type, settings)
        for column in partition:
            found[column.name] = _partition_type(column.type, settings)
        for name, kind in found.items():
            columns.add(name, kind)
        return columns

    def add(self, name: str, kind: ColumnType | str) -> None:
        if isinstance(kind, str):
            self.refused[name] = kind
        else:
            self.types[name] = kind

    def type_of(self, name: str) -> ColumnType:
        """Of a column or a member, which must be readable."""
        kind = self.types.get(name) or self.refused.get(name) or self.members[name]
        if isinstance(kind, str):
            raise SketchError(f"cannot scan column {dotted(name)!r}: {kind}")
        return kind

    @property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(name, kind.arrow) for name, kind in self.types.items()])

    def declared_text_type(self, name: str) -> str | None:
        """`char(n)` or `varchar(n)`, for text that a table declared so."""
        return self.metadata.get(name, {}).get("__CHAR_VARCHAR_TYPE_STRING")

    def refuse(self, name: str, reason: str) -> None:
        del self.types[name]
        self.refused[name] = reason


def dotted(name: str) -> str:
    return name.replace(MEMBER, ".")


def _partition_type(kind: pa.DataType, settings: FileSettings) -> ColumnType | str:
    if kind != TIME:
        return ColumnType(kind)
    return ColumnType(TIME, "time(6)") if settings.time_digits else NO_TIME_TYPE


@dataclass(frozen=True)
class StoredColumn:
    """One of the scan's columns, as one file has it."""

    names: tuple[str, ...]  # the file's own: the column's, and then any members'
    leaf: int  # its first, among the file's
    stored_type: pa.DataType
    scan_type: pa.DataType
    is_int96: bool
    early_refusal: str | None  # the error for an early date, if the file's calendar is in doubt
    reshape: Callable[[pa.Array], pa.Array] | None = None  # for nested values whose members differ from the scan's

    @property
    def path(self) -> str:
        """By which Arrow reads it alone."""
        return ".".join(self.names)

    def pick(self, rows: pa.RecordBatch | pa.Table) -> pa.Array:
        """Its stored values, from rows that were read with `path`."""
        array = as_arrow(rows.column(self.names[0]))
        for member in self.names[1:]:
            array = pc.struct_field(array, [array.type.get_field_index(member)])
        return array

    def convert(self, array: pa.Array) -> pa.Array:
        """Stored values in the scan's type."""
        array = in_type(array, self.scan_type) if self.reshape is None else self.reshape(array)
        if self.early_refusal is not None and has_early_values(array):
            raise SketchError(self.early_refusal)
        return array


def in_type(array: pa.Array, kind: pa.DataType) -> pa.Array:
    array = as_arrow(array)
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    if array.type == kind:
        return array
    if pa.types.is_duration(array.type):  # Spark sees the stored integers, whatever Arrow's unit
        array = array.view(pa.int64())
    elif pa.types.is_timestamp(array.type) and array.type.unit == "ns":
        array = pc.floor_temporal(array.view(pa.timestamp("ns")), unit="microsecond")
    return array.cast(kind)


class ColumnFinder(Protocol):
    def __call__(
        self, file: pq.ParquetFile, path: str, names: Sequence[str], scan: ScanColumns, settings: FileSettings
    ) -> dict[str, StoredColumn]:
        """Those of the scan's columns `names` in which the file has any values."""


def stored_columns(
    file: pq.ParquetFile, path: str, names: Sequence[str], scan: ScanColumns, settings: FileSettings
) -> dict[str, StoredColumn]:
    """The `ColumnFinder` of files that belong to no table."""
    schema = FileSchema(file, settings)
    stored = {}
    for name in names:
        place = _place(name, scan, schema, path, settings)
        if place is None or pa.types.is_null(place.stored):
            continue
        own, wanted = place.kind, scan.type_of(name)
        if isinstance(own, str) or not own.fits_in(wanted):
            problem = own if isinstance(own, str) else f"it is {own} there, but {wanted} in the first file"
            raise SketchError(f"cannot read column {dotted(name)!r} of {path!r}: {problem}")
        is_int96 = file.schema.column(place.leaf).physical_type == "INT96"
        stored[name] = StoredColumn(
            names=place.names,
            leaf=place.leaf,
            stored_type=place.stored,
            scan_type=wanted.arrow,
            is_int96=is_int96,
            early_refusal=early_refusal(file, path, name, wanted.arrow, settings, is_int96=is_int96),
        )
    return stored


def early_refusal(
    file: pq.ParquetFile, path: str, name: str, kind: pa.DataType, settings: FileSettings, *, is_int96: bool
) -> str | None:
    if not (pa.types.is_temporal(kind) or pa.types.is_nested(kind)):
        return None
    doubt = calendar_doubt(file.metadata, settings, int96=is_int96)
    return doubt and f"column {dotted(name)!r} of {path!r} has early dates, and {doubt}: use spark.read.parquet"


def _place(name: str, scan: ScanColumns, schema: FileSchema, path: str, settings: FileSettings) -> FilePlace | None:
    column, *members = name.split(MEMBER)
    position = _position(column, scan.metadata[column].get(FIELD_ID), schema, path, settings)
    if position is None:
        return None
    places = schema.places(position)
    place = next(places)
    below = {other.names: other for other in places} if members else {}
    for member in members:
        if pa.types.is_null(place.stored):
            return None
        choices = [names[-1] for names in below if names[:-1] == place.names]
        if not choices:
            raise SketchError(f"cannot read column {dotted(name)!r} of {path!r}: it lies in {place.stored} there")
        own = find_name(member, choices, settings.case_sensitive, repr(path))
        if own is None:
            return None
        names = (*place.names, own)
        place = below[names]
    return place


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
