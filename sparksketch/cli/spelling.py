"""Results from this process, spelled as Spark spells its own: in a report, and in the schema of a Parquet file."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.items.values import as_arrow
from sparksketch.local.feeds import FedColumn
from sparksketch.local.types import SPARK_TYPE
from sparksketch.readers.parquet.schema import Json

_JSON_NAMES = {"tinyint": "byte", "smallint": "short", "int": "integer", "bigint": "long"}
_UNITS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def spark_schema(schema: pa.Schema) -> str:
    """As JSON."""
    return json.dumps(_spark_type(pa.field("", pa.struct(list(schema)))))


def _type_name(field: pa.Field) -> str:
    column = FedColumn.of(field)
    return column.notes.get(SPARK_TYPE, column.type_name)


def _spark_type(field: pa.Field) -> Json:
    if pa.types.is_list(field.type):
        return {"type": "array", "elementType": _spark_type(field.type.value_field), "containsNull": True}
    if not pa.types.is_struct(field.type):
        return _JSON_NAMES.get(_type_name(field), _type_name(field))
    members = []
    for member in field.type:
        notes = {name: text for name, text in FedColumn.of(member).notes.items() if name != SPARK_TYPE}
        members.append({"name": member.name, "type": _spark_type(member), "nullable": True, "metadata": notes})
    return {"type": "struct", "fields": members}


def with_text_for_odd_types(table: pa.Table) -> pa.Table:
    """Intervals, times of day, bytes and nested values become text."""
    return pa.table([_printable(field, as_arrow(table[field.name])) for field in table.schema], table.column_names)


def _printable(field: pa.Field, column: pa.Array) -> pa.Array:
    name = _type_name(field)
    if name.startswith(("interval year", "interval month")):
        return _each(column, partial(_year_month, name.split()[1:]))
    if name.startswith("interval"):
        return _each(column.view(pa.int64()), partial(_day_time, name.split()[1:]))
    if name.startswith("time("):
        return pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    if name == "binary":
        return _each(column, lambda data: data.hex().upper())
    if pa.types.is_nested(field.type):
        return _each(column, _json)
    return column.cast(pa.string()) if name == "void" else column


def _each(column: pa.Array, spell: Callable[[Json], str]) -> pa.Array:
    return pa.array([None if value is None else spell(value) for value in column.to_pylist()], pa.string())


def _literal(is_negative: bool, text: str, units: list[str]) -> str:
    return f"INTERVAL '{'-' * is_negative}{text}' {' '.join(units).upper()}"


def _year_month(units: list[str], months: int) -> str:
    years, rest = divmod(abs(months), 12)
    text = {"year": f"{years}", "month": f"{abs(months)}"}.get(" ".join(units), f"{years}-{rest}")
    return _literal(months < 0, text, units)


def _day_time(units: list[str], microseconds: int) -> str:
    names = list(_UNITS)
    rest, fraction = divmod(abs(microseconds), 10**6)
    text = ""
    for unit in names[names.index(units[0]) : names.index(units[-1]) + 1]:
        count, rest = divmod(rest, _UNITS[unit])
        text += f"{count} " if unit == "day" else f"{count:02}:"
    digits = f".{fraction:06}".rstrip("0").rstrip(".") if units[-1] == "second" else ""
    return _literal(microseconds < 0, text[:-1] + digits, units)


def _json(value: Json) -> str:
    if isinstance(value, dict):
        return (
            "{"
            + ",".join(f"{_json(name)}:{_json(member)}" for name, member in value.items() if member is not None)
            + "}"
        )
    if isinstance(value, list):
        return "[" + ",".join(map(_json, value)) + "]"
    if isinstance(value, Decimal):
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        value = json.dumps(value)
    if isinstance(value, bytes):
        value = base64.b64encode(value).decode()
    return json.dumps(value, ensure_ascii=False, default=str)
