"""A computed column from a PyArrow expression, which sees timestamps in the session's zone."""

from __future__ import annotations

from collections.abc import Callable
from datetime import timedelta
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.items.values import as_arrow
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP
from sparksketch.readers.computed.formula import Formula
from sparksketch.readers.computed.rules import SqlRules
from sparksketch.readers.parquet.columns import ScanColumns, in_type
from sparksketch.readers.parquet.filters import check_expression
from sparksketch.readers.times import zone_named

_ROWS = "\0rows"  # a column that counts the rows, for an expression that reads none
_SCANNED_AS = {
    **{"uint8": pa.int16(), "uint16": pa.int32(), "uint32": pa.int64(), "uint64": pa.decimal128(20, 0)},
    **{"large_string": pa.string(), "large_binary": pa.binary(), "date64[ms]": pa.date32()},
}
_AS_THEY_ARE = {"bool", "int8", "int16", "int32", "int64", "float", "double", "string", "binary", "date32[day]"}


def arrow_formula(
    expression: pc.Expression, columns: ScanColumns, formula_of: Callable[[str], Formula], rules: SqlRules
) -> Formula:
    check_expression(expression)
    schema = _columns_read(expression, columns.arrow_schema)
    if INSTANT in schema.types:
        zoned = pa.timestamp("us", _arrow_zone(rules.zone))
        schema = pa.schema([field.with_type(zoned) if field.type == INSTANT else field for field in schema])
    result = _scan_type(_project(expression, schema.empty_table()).type)
    inputs = [formula_of(name) for name in schema.names]
    rows = Formula.of_constant(pa.scalar(None))
    return Formula.of_call(result, partial(_evaluate, expression, schema, result), rows, *inputs)


def _columns_read(expression: pc.Expression, schema: pa.Schema) -> pa.Schema:
    """Arrow does not tell, so see which columns the expression cannot do without."""
    table, needed = schema.empty_table(), []
    try:
        _project(expression, table)
    except pa.ArrowException as error:
        raise SketchError(str(error).splitlines()[0]) from None
    for field in schema:
        try:
            _project(expression, table.drop_columns([field.name]))
        except pa.ArrowInvalid:
            needed.append(field)
    return pa.schema(needed)


def _arrow_zone(name: str) -> str:
    fixed = zone_named(name).utcoffset(None)
    if fixed is None:
        return name
    hours, minutes = divmod(abs(fixed) // timedelta(minutes=1), 60)
    is_ahead = fixed >= timedelta()
    if not minutes and hours <= 12:  # older releases of Arrow know no offsets, and these names have the other sign
        return f"Etc/GMT{'-' if is_ahead else '+'}{hours}" if hours else "UTC"
    return f"{'+' if is_ahead else '-'}{hours:02}:{minutes:02}"


def _project(expression: pc.Expression, table: pa.Table) -> pa.Array:
    from pyarrow import acero  # slow to import

    source = acero.Declaration("table_source", acero.TableSourceNodeOptions(table))
    projected = acero.Declaration("project", acero.ProjectNodeOptions([expression]), [source])
    return as_arrow(projected.to_table(use_threads=False).column(0))


def _evaluate(
    expression: pc.Expression, schema: pa.Schema, result: pa.DataType, rows: pa.Array, *columns: pa.Array
) -> pa.Array:
    inputs = {field.name: column.cast(field.type) for field, column in zip(schema, columns, strict=True)}
    values = _project(expression, pa.table({_ROWS: rows, **inputs}))
    return values.cast(result) if pa.types.is_duration(result) else in_type(values, result)


def _scan_type(kind: pa.DataType, *, is_member: bool = False) -> pa.DataType:
    types = pa.types
    if str(kind) in _AS_THEY_ARE or types.is_decimal128(kind):
        return kind
    if str(kind) in _SCANNED_AS:
        return _SCANNED_AS[str(kind)]
    if types.is_timestamp(kind) and not is_member:
        return LOCAL_TIMESTAMP if kind.tz is None else INSTANT
    if types.is_duration(kind) and not is_member:
        return pa.duration("us")
    if types.is_struct(kind):
        return pa.struct([(member.name, _scan_type(member.type, is_member=True)) for member in kind])
    if types.is_list(kind) or types.is_large_list(kind):
        return pa.list_(_scan_type(kind.value_type, is_member=True))
    raise SketchError(f"a scan cannot give {kind}{' inside a struct or an array' * is_member}: cast it")
