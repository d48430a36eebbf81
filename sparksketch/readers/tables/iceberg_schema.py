"""An Iceberg table's schema, in the types that Spark gives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa

from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP, TIME
from sparksketch.readers.parquet.columns import in_type
from sparksketch.readers.parquet.schema import NO_TIME_TYPE, ColumnType, named_type
from sparksketch.readers.parquet.settings import FileSettings
from sparksketch.readers.tables.fields import TableField, nested_type, unreadable

if TYPE_CHECKING:
    from pyiceberg.table.name_mapping import MappedField
    from pyiceberg.types import IcebergType, NestedField

_SPARK_NAMES = {"int": "integer", "timestamp": "timestamp_ntz", "timestamptz": "timestamp", "unknown": "void"}
_IN_NANOSECONDS = {"timestamp_ns": LOCAL_TIMESTAMP, "timestamptz_ns": INSTANT}


def iceberg_fields(
    fields: Sequence[NestedField], mapping: Sequence[MappedField] | None, settings: FileSettings
) -> list[TableField]:
    """`mapping` gives the names in files that have no field ids, as those of a converted Hive table."""
    return [_field(field, mapping, settings) for field in fields]


def _field(field: NestedField, mapping: Sequence[MappedField] | None, settings: FileSettings) -> TableField:
    from pyiceberg.types import ListType, StructType

    mapped = next((entry for entry in mapping or () if entry.field_id == field.field_id), None)
    names, inner_mapping = ((), []) if mapped is None else (tuple(mapped.names), mapped.fields)
    declared, children = field.field_type, []
    if isinstance(declared, StructType | ListType):
        inner = declared.fields if isinstance(declared, StructType) else [declared.element_field]
        children = iceberg_fields(inner, None if mapping is None else inner_mapping, settings)
        kind = nested_type(children, is_struct=isinstance(declared, StructType))
    else:
        kind = _simple_type(declared, settings)
    found = TableField(
        name=field.name,
        kind=kind,
        field_id=field.field_id,
        stored_names=None if mapping is None else names,
        children=children,
        is_struct=isinstance(declared, StructType),
    )
    if field.initial_default is None or isinstance(kind, str):
        return found
    if children:
        return replace(found, kind="a scan does not apply the default value of a struct or an array", is_struct=False)
    return replace(found, default=constants([field.initial_default], declared, kind)[0])


def _simple_type(declared: IcebergType, settings: FileSettings) -> ColumnType | str:
    name = str(declared)
    if name == "time":
        return ColumnType(TIME, "time(6)") if settings.time_digits else NO_TIME_TYPE
    if name in _IN_NANOSECONDS and settings.reads_pandas_times:
        return ColumnType(_IN_NANOSECONDS[name])
    if name.startswith("fixed"):
        return ColumnType(pa.binary())
    return named_type(_SPARK_NAMES.get(name, name)) or unreadable(name)


def constants(values: Sequence[object], declared: IcebergType, kind: ColumnType) -> pa.Array:
    """Values from the table's metadata, where a date or time may be a plain count of its unit."""
    name, stored = str(declared), kind.arrow
    if name == "time":
        stored = pa.time64("us")
    elif name in _IN_NANOSECONDS:
        stored = pa.timestamp("ns", stored.tz)
    return in_type(pa.array(values, stored), kind.arrow)
