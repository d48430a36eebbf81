"""A result as a table for people, or as CSV or JSON for programs."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.cli.failures import printable

_NOT_PLAIN_ASCII = "[^ -~]"
# A cell is its text, and whether that is a number or a truth value, which needs no quotes.
CELL = pa.struct([("text", pa.string()), ("bare", pa.bool_())])
_TextAndBare: TypeAlias = "Sequence[pa.Array]"  # the two fields of a column of cells


def cells(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as cells, so that columns of several types can be stacked with no loss."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind, types = array.type, pa.types
    if kind == CELL:
        return array
    if types.is_timestamp(kind):
        text = array.view(pa.timestamp(kind.unit)).cast(pa.string())
        text = pc.replace_substring(pc.replace_substring_regex(text, r"\.0+$", ""), " ", "T")
        text = _join(text, "Z") if kind.tz else text
    else:
        text = array.cast(pa.string())
    if types.is_floating(kind):
        text = pc.replace_substring(pc.replace_substring(text, "inf", "Infinity"), "nan", "NaN")
    if types.is_decimal(kind):
        text = _change_matching(text, "E", lambda small: f"{Decimal(small):f}")
    bare = types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind) or types.is_boolean(kind)
    return pa.StructArray.from_arrays([text, pa.repeat(bare, len(text))], fields=list(CELL))


def render(table: pa.Table, form: str) -> str:
    columns = [cells(column).flatten() for column in table.columns]
    return {"table": _as_table, "csv": _as_csv, "json": _as_json}[form](table.column_names, columns)


def _as_table(names: Sequence[str], columns: Sequence[_TextAndBare]) -> str:
    laid = []
    for name, (text, bare) in zip(names, columns, strict=True):
        text = pa.concat_arrays([pa.array([name]), text.fill_null("NULL")])
        text = _change_matching(text, _NOT_PLAIN_ASCII, printable)
        widths = _terminal_widths(text)
        width = pc.max(widths).as_py()
        gaps = pc.binary_repeat(" ", pc.subtract(width, widths))
        padded = _join(gaps, text) if pc.any(bare).as_py() else _join(text, gaps)
        laid.append(pa.concat_arrays([padded[:1], pa.array(["-" * width]), padded[1:]]))
    return _join_rows(pc.utf8_rtrim(pc.binary_join_element_wise(*laid, "  "), " "), "\n") + "\n"


def _terminal_widths(text: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(text)).as_py():
        text = _change_matching(text, _NOT_PLAIN_ASCII, _ascii_of_same_width)
    return pc.utf8_length(text)


def _ascii_of_same_width(text: str) -> str:
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return "".join("xx" if unicodedata.east_asian_width(c) in "WF" else "x" for c in visible)


def _as_csv(names: Sequence[str], columns: Sequence[_TextAndBare]) -> str:
    laid = []
    for name, (text, bare) in zip(names, columns, strict=True):
        text = pa.concat_arrays([pa.array([name]), text])
        bare = pa.concat_arrays([pa.array([False]), bare])
        # A spreadsheet runs text that starts so; an apostrophe keeps it text. A plain number is harmless.
        risky = pc.match_substring_regex(text, r"^[\s\p{Z}]*[-=+@\x{ff0b}\x{ff0d}\x{ff1d}\x{ff20}]|^[\t\r\n]")
        harmless = pc.or_(bare, pc.match_substring_regex(text, r"^-\d+(\.\d+)?$"))
        text = pc.if_else(pc.and_not(risky, harmless), _join("'", text), text)
        # Some spreadsheets split at semicolons and tabs too, which would start a cell in the middle of the text.
        quoted = _join('"', pc.replace_substring(text, '"', '""'), '"')
        laid.append(pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]|^$'), quoted, text).fill_null(""))
    rows = pc.binary_join_element_wise(*laid, ",")
    return _join_rows(pc.if_else(pc.equal(rows, ""), '""', rows), "\n") + "\n"


def _as_json(names: Sequence[str], columns: Sequence[_TextAndBare]) -> str:
    members = []
    for name, (text, bare) in zip(names, columns, strict=True):
        quoted = _join('"', _change_matching(text, r'["\\\p{Cc}]', lambda value: json.dumps(value)[1:-1]), '"')
        finite = pc.and_not(bare, pc.match_substring_regex(text, "Infinity|NaN"))
        value = pc.if_else(finite, text, quoted).fill_null("null")
        members.append(_join(json.dumps(name, ensure_ascii=False) + ": ", value))
    rows = _join("  {", pc.binary_join_element_wise(*members, ", "), "}")
    return "[\n" + _join_rows(rows, ",\n") + "\n]\n" if len(rows) else "[]\n"


def _change_matching(text: pa.Array, pattern: str, change: Callable[[str], str]) -> pa.Array:
    """Call `change` once for each distinct value that has the pattern."""
    odd = pc.unique(text.filter(pc.match_substring_regex(text, pattern)))
    changed = pa.array(map(change, odd.to_pylist()), pa.string())
    return pc.coalesce(changed.take(pc.index_in(text, odd)), text)


def _join(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _join_rows(rows: pa.Array, separator: str) -> str:
    return separator.join(rows.to_pylist())
