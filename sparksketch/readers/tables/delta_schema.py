"""A Delta table's schema, from Spark's JSON."""

from __future__ import annotations

import json
from dataclasses import replace

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import TIME
from sparksketch.readers.parquet.schema import ColumnType, Json, named_type
from sparksketch.readers.tables.fields import TableField, nested_type, unreadable


def delta_fields(schema: str, mapping_mode: str) -> list[TableField]:
    if mapping_mode not in ("none", "name", "id"):
        raise SketchError(f"scan_delta does not know the column mapping mode {mapping_mode!r}")
    return [_field(field, mapping_mode) for field in json.loads(schema)["fields"]]


def _field(field: Json, mode: str) -> TableField:
    notes = field.get("metadata") or {}
    typed = _typed(field["name"], field["type"], mode)
    physical = field["name"] if mode == "none" else notes["delta.columnMapping.physicalName"]
    return replace(
        typed,
        kind=unreadable("text with a collation") if "__COLLATIONS" in notes else typed.kind,
        field_id=int(notes["delta.columnMapping.id"]) if mode == "id" else None,
        stored_names=None if mode == "id" else (physical,),
        log_name=physical,
        metadata={key: value for key, value in notes.items() if not key.startswith(("delta.", "parquet."))},
    )


def _typed(name: str, kind: Json, mode: str) -> TableField:
    if isinstance(kind, str):
        return TableField(name, _simple_type(kind))
    if kind["type"] == "struct":
        members = [_field(member, mode) for member in kind["fields"]]
        return TableField(name, nested_type(members, is_struct=True), children=members, is_struct=True)
    if kind["type"] == "array":
        element = [_typed("element", kind["elementType"], mode)]
        return TableField(name, nested_type(element, is_struct=False), children=element)
    return TableField(name, unreadable(kind["type"]))


def _simple_type(name: str) -> ColumnType | str:
    kind = named_type(name)
    return unreadable(name) if kind is None or kind.arrow == TIME else kind
