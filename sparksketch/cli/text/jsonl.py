"""The cells of a JSON Lines file. A member of a nested object is the column `outer.inner`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from sparksketch.cli.text.lines import Chunk, joined, mask, shown, split
from sparksketch.errors import SketchError
from sparksketch.ragged import Array

Cells = dict[str, pa.Array]
# What a column is read for. An optional one matters only if it holds numbers.
Role = Literal["key", "value", "optional"]
Roles = Callable[[str], Role | None]
_AS_WRITTEN = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


def chunks(blocks: Iterable[bytes], where: str, role: Roles) -> Iterator[tuple[Chunk, Collection[str]]]:
    """The wanted columns under the file's own names, and the names of all columns."""
    line = 1
    for block in blocks:
        rows = split(block)
        kept = ~mask(pc.match_substring_regex(rows, r"^\s*$"))
        lines, rows, line = line + np.flatnonzero(kept), rows.filter(pa.array(kept)), line + len(rows)
        if len(rows):
            cells, found = _with_arrow(rows, role) or _one_by_one(lines, rows, where, role)
            yield Chunk(lines, cells), found


def _with_arrow(rows: pa.Array, role: Roles) -> tuple[Cells, list[str]] | None:
    """None where Arrow refuses the rows, or may have changed a wanted value."""
    if not pc.all(pc.match_substring_regex(rows, r"^\s*\{")).as_py():
        return None
    data = joined(rows)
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
    cells = {}
    for name in filter(role, found):
        column = table[name].combine_chunks()
        if pa.types.is_floating(column.type):
            if role(name) == "key" or (pc.max(pc.abs(column)).as_py() or 0) >= 2**53:
                return None
            text = column.cast(pa.string())
            column = pc.if_else(
                pc.match_substring_regex(text, r"^-?\d+$"), pc.binary_join_element_wise(text, ".0", ""), text
            )
        elif pa.types.is_nested(column.type) or pa.types.is_timestamp(column.type):
            if role(name) != "optional":
                return None
            continue
        cells[name] = column.cast(pa.string()).cast(pa.binary())
    return cells, found


def _one_by_one(lines: Array, rows: pa.Array, where: str, role: Roles) -> tuple[Cells, list[str]]:
    """The way for a block with mixed types, huge numbers or a fault: slow, but it keeps each value as written."""
    columns: dict[str, list[bytes | None] | None] = {}

    def add(at: int, record: dict[str, Any], prefix: str) -> None:
        for member, value in record.items():
            name = prefix + member
            if name not in columns:
                columns[name] = [None] * len(rows) if role(name) else None
            if isinstance(value, dict):
                add(at, value, name + ".")
            if (column := columns[name]) is not None and value is not None:
                column[at] = _encoded(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))

    for at, row in enumerate(rows.to_pylist()):
        try:
            record = _AS_WRITTEN.decode(row.decode(errors="surrogateescape"))
            fault = None if isinstance(record, dict) else "is not a JSON object"
        except json.JSONDecodeError as error:
            fault = f"is not valid JSON ({error.msg.removesuffix(' at').lower()} at character {error.pos + 1})"
        if fault:
            raise SketchError(f"{where}, line {lines[at]}: {shown(row)} {fault}; JSON Lines has one object a line")
        add(at, record, "")
    return {name: pa.array(cells, pa.binary()) for name, cells in columns.items() if cells}, list(columns)


def _encoded(text: str) -> bytes:
    """JSON can spell half of a surrogate pair, which is no more text than a stray byte is."""
    return re.sub("[\ud800-\udc7f\udd00-\udfff]", "\udcff", text).encode(errors="surrogateescape")
