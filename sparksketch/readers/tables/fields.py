"""A table's own schema, and where one file keeps each of its fields, under whatever name and type it then had."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError, error_context
from sparksketch.readers.parquet.columns import MEMBER, ScanColumns, StoredColumn, dotted, early_refusal, in_type
from sparksketch.readers.parquet.schema import ColumnType, Json, leaf_count, storage_type
from sparksketch.readers.parquet.settings import FileSettings

Reshape: TypeAlias = Callable[[pa.Array], pa.Array]

_BYTES = {"string", "large_string", "string_view", "binary", "large_binary", "binary_view"}


@dataclass(frozen=True)
class TableField:
    name: str
    kind: ColumnType | str  # or the reason why it cannot be scanned
    field_id: int | None = None  # by which files have it, if not by name
    stored_names: tuple[str, ...] | None = None  # by which files without ids have it, if there may be such files
    log_name: str = ""  # by which Delta's log has its statistics
    children: Sequence[TableField] = ()  # a struct's members, or an array's element
    is_struct: bool = False
    default: pa.Scalar | None = None  # in the files that were written before it was added
    metadata: dict[str, Json] = field(default_factory=dict)


def unreadable(type_name: object) -> str:
    return f"a scan does not read its type ({type_name})"


def nested_type(children: Sequence[TableField], *, is_struct: bool) -> ColumnType | str:
    """The type of a struct or an array, which can hold what those of `scan_parquet` can."""
    members = []
    for child in children:
        kind = child.kind
        if isinstance(kind, str) or kind.spark is not None or pa.types.is_timestamp(kind.arrow):
            advice = ", though withColumn can take its other fields" if is_struct else ""
            return f"a scan does not read {'a struct' if is_struct else 'an array'} that holds {child.name!r}{advice}"
        members.append((child.name, kind.arrow))
    return ColumnType(pa.struct(members) if is_struct else pa.list_(members[0][1]))


def columns_of(fields: Sequence[TableField]) -> ScanColumns:
    columns = ScanColumns()
    for column in fields:
        columns.add(column.name, column.kind)
        columns.metadata[column.name] = column.metadata
        columns.members |= dict(_members(column.name, column))
    return columns


def _members(name: str, parent: TableField) -> Iterator[tuple[str, ColumnType | str]]:
    for member in parent.children if parent.is_struct else ():
        yield name + MEMBER + member.name, member.kind
        yield from _members(name + MEMBER + member.name, member)


@dataclass(frozen=True)
class TableColumnFinder:
    fields: Sequence[TableField]
    follows_spark_calendars: bool  # Iceberg has only ever had one calendar

    def __call__(
        self, file: pq.ParquetFile, path: str, names: Sequence[str], scan: ScanColumns, settings: FileSettings
    ) -> dict[str, StoredColumn]:
        in_file = list(file.schema_arrow)
        stored = {}
        for name in names:
            with error_context(f"cannot read column {dotted(name)!r} of {path!r}"):
                found = _find(name.split(MEMBER), self.fields, in_file)
                if found is None:
                    continue
                own_names, leaf, stored_type, wanted = found
                reshape = _reshaper(stored_type, wanted)
            scan_type = scan.type_of(name).arrow
            is_int96 = file.schema.column(leaf).physical_type == "INT96"
            refusal = early_refusal(file, path, name, scan_type, settings, is_int96=is_int96)
            stored[name] = StoredColumn(
                names=own_names,
                leaf=leaf,
                stored_type=stored_type,
                scan_type=scan_type,
                is_int96=is_int96,
                early_refusal=refusal if self.follows_spark_calendars else None,
                reshape=reshape,
            )
        return stored


def _find(
    names: Sequence[str], fields: Sequence[TableField], in_file: list[pa.Field]
) -> tuple[tuple[str, ...], int, pa.DataType, TableField] | None:
    """A column or member's names, first leaf and type in a file, and the table's field for it."""
    wanted = next(field for field in fields if field.name == names[0])
    position = _position(wanted, in_file)
    if position is None or pa.types.is_null(in_file[position].type):
        return None
    own = in_file[position]
    leaf = sum(leaf_count(before.type) for before in in_file[:position])
    if len(names) == 1:
        return (own.name,), leaf, storage_type(own.type), wanted
    if not pa.types.is_struct(own.type):
        raise SketchError(f"{wanted.name!r} is {own.type} there, but a struct in the table")
    inner = _find(names[1:], wanted.children, list(own.type))
    if inner is None:
        _refuse_default(next(member for member in wanted.children if member.name == names[1]))
        return None
    inner_names, inner_leaf, stored_type, member = inner
    return (own.name, *inner_names), leaf + inner_leaf, stored_type, member


def _refuse_default(member: TableField) -> None:
    if member.default is not None:
        raise SketchError(f"the file lacks {member.name!r}, and a scan does not apply default values inside structs")


def _position(wanted: TableField, in_file: list[pa.Field]) -> int | None:
    ids = [(field.metadata or {}).get(b"PARQUET:field_id") for field in in_file]
    if wanted.field_id is not None and any(ids):
        matches = [i for i, own in enumerate(ids) if own and int(own) == wanted.field_id]
    elif wanted.stored_names is None:
        raise SketchError("the file has no field ids, and the table has no name mapping")
    else:
        matches = [i for i, field in enumerate(in_file) if field.name in wanted.stored_names]
    if not matches and wanted.field_id is None:  # Delta's names are in any letter case
        matches = [i for i, field in enumerate(in_file) if field.name.lower() == wanted.log_name.lower()]
    if len(matches) > 1:
        raise SketchError(f"several of the file's fields could be {wanted.name!r}")
    return matches[0] if matches else None


def _reshaper(stored: pa.DataType, wanted: TableField) -> Reshape:
    """The way from stored values to those of the table's field."""
    assert isinstance(wanted.kind, ColumnType)
    stored, kind = storage_type(stored), wanted.kind.arrow
    if pa.types.is_null(stored):
        return partial(_all_null, kind)
    if pa.types.is_struct(stored) and wanted.is_struct:
        return partial(_rebuild_struct, kind, [_member_reader(member, list(stored)) for member in wanted.children])
    if pa.types.is_list(kind) and hasattr(stored, "value_field"):
        return partial(_rebuild_array, kind, _reshaper(stored.value_type, wanted.children[0]))
    if not _can_become(stored, kind):
        raise SketchError(f"{wanted.name!r} is {stored} there, but {wanted.kind} in the table")
    return partial(in_type, kind=kind)


def _member_reader(member: TableField, in_file: list[pa.Field]) -> Reshape:
    """The way from a stored struct to one of the table's members."""
    assert isinstance(member.kind, ColumnType)
    position = _position(member, in_file)
    if position is None:
        _refuse_default(member)
        return partial(_all_null, member.kind.arrow)
    reshape = _reshaper(in_file[position].type, member)
    return lambda struct: reshape(pc.struct_field(struct, [position]))


def _all_null(kind: pa.DataType, array: pa.Array) -> pa.Array:
    return pa.nulls(len(array), kind)


def _rebuild_struct(kind: pa.StructType, members: Sequence[Reshape], array: pa.Array) -> pa.Array:
    return pa.StructArray.from_arrays([read(array) for read in members], fields=list(kind), mask=array.is_null())


def _rebuild_array(kind: pa.ListType, element: Reshape, array: pa.Array) -> pa.Array:
    lengths = pc.list_value_length(array).fill_null(0).cast(pa.int32())
    offsets = pa.concat_arrays([pa.array([0], pa.int32()), pc.cumulative_sum(lengths)])
    return pa.ListArray.from_arrays(offsets, element(array.flatten()), kind, mask=array.is_null())


def _can_become(stored: pa.DataType, kind: pa.DataType) -> bool:
    """Whether a table's column may have been written so, or widened since. A value that does not fit fails its cast."""
    types = pa.types
    if types.is_integer(stored):
        is_exact = types.is_integer(kind) or types.is_decimal(kind) or types.is_duration(kind)
        return is_exact or (types.is_float64(kind) and stored.bit_width <= 32)
    if types.is_timestamp(kind):
        return types.is_timestamp(stored) or (types.is_date(stored) and kind.tz is None)
    if str(kind) in _BYTES:
        return str(stored) in _BYTES or types.is_fixed_size_binary(stored)
    alike = (types.is_decimal, types.is_date, types.is_time)
    if any(is_one(stored) and is_one(kind) for is_one in alike):
        return True
    return stored == kind or (types.is_float32(stored) and types.is_float64(kind))
