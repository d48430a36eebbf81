"""Which columns of Parquet a command takes when none is named, and why it leaves out one that looks numeric."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

import sparksketch as ss
from sparksketch.cli.console import note_left_out
from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import has_numbers
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.parquet.reader import opened
from sparksketch.readers.text import limits, numbers
from sparksketch.readers.text.chunks import matching
from sparksketch.verbs.sources import source_of

_SAMPLE = 1000  # first rows, which tell whether text holds numbers


def sketch_columns(scan: ss.ParquetScan, taken: Collection[str | None]) -> list[str]:
    fields = source_of(scan).fields
    return [field.name for field in fields if field.is_marked_as_sketches and field.name not in taken]


def to_describe(scan: ss.ParquetScan, inputs: FoundFiles, taken: Collection[str | None], where: str) -> list[str]:
    """The sketch columns, or else the numeric ones. `taken` are the keys and the weight."""
    limits.check_width(where, len(scan.columns), picking=True)
    numeric = [field.name for field in source_of(scan).fields if field.is_numeric and field.name not in taken]
    picked = sketch_columns(scan, taken) or numeric
    reasons = dict.fromkeys(numeric, "sketch columns come first; name it with --column or --by")
    reasons = _reasons_by_schema(scan, inputs) | _reasons_by_text(scan) | reasons
    in_use = {*picked, *taken}
    notes = [f"column {name!r} is left out: {why}" for name, why in reasons.items() if name not in in_use]
    if not picked:
        raise SketchError(f"{where} has no numeric or sketch column: {'; '.join(notes[:3]) or 'pass --column'}")
    for note in notes:
        note_left_out(note)
    return picked


def _reasons_by_schema(scan: ss.ParquetScan, inputs: FoundFiles) -> dict[str, str]:
    if not inputs.files:
        return _reasons_by_type(scan.reader.columns.arrow_schema) | dict(source_of(scan).unreadable_numbers)
    with opened(inputs.system, inputs.files[0].path) as first:
        return _reasons_by_type(first.schema_arrow)


def _reasons_by_type(schema: pa.Schema, prefix: str = "") -> dict[str, str]:
    """A reason for each column with numbers in it, supposing that Spark does not take it for a numeric one."""
    reasons: dict[str, str] = {}
    for field in schema:
        name, kind = prefix + field.name, field.type
        if pa.types.is_struct(kind):
            reasons |= _reasons_by_type(pa.schema(list(kind)), name + ".")
        elif pa.types.is_nested(kind) and has_numbers(kind):
            reasons[name] = "its numbers are inside lists or maps"
        elif has_numbers(kind) and prefix:
            reasons[name] = "it is a field of a struct; to describe it, name it with --column"
        elif pa.types.is_float16(kind) or getattr(kind, "precision", 0) > 38:
            reasons[name] = f"Spark does not read its type, {kind}"
        elif has_numbers(kind):
            reasons[name] = "Spark does not take it for plain numbers; to describe it, name it with --column"
    return reasons


def _reasons_by_text(scan: ss.ParquetScan) -> dict[str, str]:
    reader = replace(scan.reader, tasks=1)
    in_folders = reader.partition.column_names
    texts = [
        field.name for field in source_of(scan).fields if field.type_name == "string" and field.name not in in_folders
    ]
    sample = next(reader.only(texts).read(0), None) if texts else None
    if not sample:
        return {}
    reasons = {}
    for name, column in zip(texts, sample[:_SAMPLE].columns, strict=True):
        values = column.drop_null()
        filled = matching(values, ".").sum()
        numberlike = matching(values, numbers.NUMBERLIKE).sum()
        if 2 * numberlike >= filled > 0:
            reasons[name] = "its numbers are stored as text, which has another order; store them as numbers"
    return reasons
