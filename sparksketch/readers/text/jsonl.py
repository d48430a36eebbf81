"""The cells of a JSON Lines file. A member of a nested object is the column `outer.inner`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.arrow_types import has_numbers
from sparksketch.readers.text import json_shape, limits
from sparksketch.readers.text.chunks import as_mask, buffer_of, excerpt, split_lines

Cells = dict[str, pa.Array]
# What a column is read for. An optional one matters only if it holds numbers.
Role = Literal["key", "value", "optional"]
Roles = Callable[[str], Role | None]
_AS_WRITTEN = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)
_MOST_CELLS = 16 << 20  # Arrow gives every row a cell for every name
_LISTED_NUMBER = re.compile(r'"-?\d[\d.eE+-]*"[],}]')


class Piece(NamedTuple):
    lines: Array
    cells: Cells  # of the wanted columns, under the file's own names
    names: list[str]  # of all columns
    lists: list[str]  # the optional columns that hold lists with numbers in them


def pieces(blocks: Iterable[bytes], where: str, role: Roles, *, picking: bool) -> Iterator[Piece]:
    """`picking` says that no column was named, so that all are wanted."""
    line = 1
    for block in blocks:
        rows = split_lines(block)
        kept = ~as_mask(pc.match_substring_regex(rows, r"^\s*$"))
        lines = line + np.flatnonzero(kept)
        line += len(rows)
        rows = rows.filter(pa.array(kept))
        if not len(rows):
            continue
        text = buffer_of(rows).to_pybytes()
        _refuse_depth(text, lines, rows, where)
        width = json_shape.count_names(text)
        limits.check_width(where, width, picking=picking)
        size = _MOST_CELLS // width
        for start in range(0, len(rows), size):
            some_lines, some_rows = lines[start : start + size], rows[start : start + size]
            yield _parse_with_arrow(some_lines, some_rows, role) or _parse_one_by_one(
                some_lines, some_rows, where, role
            )


def _refuse_depth(text: bytes, lines: Array, rows: pa.Array, where: str) -> None:
    at = json_shape.first_too_deep(text)
    if at is None:
        return
    _parse_one_by_one(lines[:at], rows[:at], where, lambda _: None)  # names an earlier line that left its brackets open
    raise SketchError(
        f"{where}, line {lines[at]}: {excerpt(rows[at].as_py())} is nested too deeply: "
        f"the limit on depth is {limits.JSON_DEPTH} arrays and objects"
    )


def _parse_with_arrow(lines: Array, rows: pa.Array, role: Roles) -> Piece | None:
    """None where Arrow refuses the rows, or may have changed a wanted value."""
    if not pc.all(pc.match_substring_regex(rows, r"^\s*\{")).as_py():
        return None
    data = buffer_of(rows)
    whole = pyarrow.json.ReadOptions(use_threads=False, block_size=data.size + 1)
    try:
        table = pyarrow.json.read_json(pa.BufferReader(data), whole)
        # Arrow takes some strings for timestamps, and forgets whether they had a zone.
        times = [(f.name, pa.string()) for f in table.schema if pa.types.is_timestamp(f.type) and role(f.name)]
        if times:
            as_text = pyarrow.json.ParseOptions(explicit_schema=pa.schema(times))
            table = pyarrow.json.read_json(pa.BufferReader(data), whole, as_text)
        while any(pa.types.is_struct(kind) and kind.num_fields for kind in table.schema.types):
            if any(pa.types.is_struct(field.type) and role(field.name) in ("key", "value") for field in table.schema):
                return None
            table = table.flatten()
        found = table.column_names
    except (pa.ArrowException, UnicodeError):
        return None
    if len(table) != len(rows) or len(set(found)) < len(found):
        return None
    cells, lists = {}, []
    for name in filter(role, found):
        column = table[name].combine_chunks()
        if pa.types.is_floating(column.type):
            if role(name) == "key" or (pc.max(pc.abs(column)).as_py() or 0) >= 2**53:
                return None
            column = _as_text_with_point(column)
        elif pa.types.is_nested(column.type) or pa.types.is_timestamp(column.type):
            if role(name) != "optional":
                return None
            if has_numbers(column.type):
                lists.append(name)
            continue
        cells[name] = column.cast(pa.string()).cast(pa.binary())
    return Piece(lines, cells, found, lists)


def _as_text_with_point(doubles: pa.Array) -> pa.Array:
    """Arrow prints 1.0 as 1, which would pass for an integer."""
    text = doubles.cast(pa.string())
    is_whole = pc.match_substring_regex(text, r"^-?\d+$")
    return pc.if_else(is_whole, pc.binary_join_element_wise(text, ".0", ""), text)


def _parse_one_by_one(lines: Array, rows: pa.Array, where: str, role: Roles) -> Piece:
    """The way for a block with mixed types, huge numbers or a fault: slow, but it keeps each value as written."""
    columns: dict[str, list[bytes | None] | None] = {}
    lists: dict[str, None] = {}

    def add(at: int, record: dict[str, object], prefix: str) -> None:
        for member, value in record.items():
            name = prefix + member
            if name not in columns:
                columns[name] = [None] * len(rows) if role(name) else None
            if isinstance(value, dict):
                add(at, value, name + ".")
            column = columns[name]
            if column is not None and value is not None:
                text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
                column[at] = _encode_text(text)
                if isinstance(value, list) and role(name) == "optional" and _LISTED_NUMBER.search(text):
                    lists[name] = None

    for at, row in enumerate(rows.to_pylist()):
        add(at, _parse_object(row, f"{where}, line {lines[at]}"), "")
    cells = {name: pa.array(values, pa.binary()) for name, values in columns.items() if values}
    return Piece(lines, cells, list(columns), list(lists))


def _parse_object(row: bytes, place: str) -> dict[str, object]:
    rule = "JSON Lines has one object a line"
    if row.lstrip().startswith(b"["):
        raise SketchError(
            f"{place}: {excerpt(row)} starts a JSON array, and {rule}: convert the file, as jq -c '.[]' does"
        )
    try:
        record = _AS_WRITTEN.decode(row.decode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        if error.pos >= len(error.doc.rstrip()) and row.rstrip().endswith((b"{", b"[", b",")):
            raise SketchError(
                f"{place}: {excerpt(row)} starts an object that spans several lines, as in pretty-printed JSON, "
                f"and {rule}: convert the file, as jq -c . does"
            ) from None
        fault = f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
        raise SketchError(f"{place}: {excerpt(row)} is not valid JSON ({fault}); {rule}") from None
    if not isinstance(record, dict):
        raise SketchError(f"{place}: {excerpt(row)} is not a JSON object; {rule}")
    return record


def _encode_text(text: str) -> bytes:
    """JSON can spell half of a surrogate pair, which is no more text than a stray byte is."""
    return re.sub("[\ud800-\udc7f\udd00-\udfff]", "\udcff", text).encode(errors="surrogateescape")
