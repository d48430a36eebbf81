"""Text files as one Parquet file of the columns that a command needs. Memory holds one block at a time."""

from __future__ import annotations

import uuid
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.cli import names
from sparksketch.cli.console import Progress
from sparksketch.cli.inputs import Inputs
from sparksketch.errors import SketchError
from sparksketch.readers.text import picking
from sparksketch.readers.text.columns import Columns
from sparksketch.readers.text.lines import shown
from sparksketch.readers.text.survey import LOCAL_TIME, Survey


@dataclass(frozen=True)
class Staged:
    path: Path
    columns: list[str]
    keys: list[str]
    weight: str | None
    notes: list[str]  # on what was left out


def stage(inputs: Inputs, options: Namespace, scratch: Path, progress: Progress) -> Staged:
    """Survey every cell while keeping it on disk as text, and then convert them all."""
    reader, spool, rows = Columns(inputs, options), scratch / "cells.arrow", 0
    pieces: list[tuple[dict[str, Survey], list[str]]] = []
    with pa.OSFile(str(spool), "wb") as sink:
        for file in inputs.files:
            for cells in filter(None, reader.read(file)):
                batch = pa.record_batch(list(cells.values()), list(map(str, range(len(cells)))))
                with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
                    writer.write_batch(batch)
                pieces.append((reader.surveys[file.path], list(cells)))
                rows += len(batch)
                progress(f"Reading row {rows:,} in {inputs.name(file)}")

    where, seen = inputs.name(inputs.files[0]) if len(inputs.files) == 1 else "the input", list(reader.seen)
    if not seen:
        raise SketchError(f"{where} is empty")
    for name in [*reader.named, *(name for name, _ in options.type)]:
        if not names.matches(name, seen):
            raise names.missing(name, seen, where)
    columns = reader.values or [name for name in reader.others if picking.holds_numbers(_surveys(reader, name))]
    left_out = [] if reader.values else _left_out(reader, set(columns))
    if not columns:
        advice = "; ".join(left_out[:3]) or "name the columns with --column"
        raise SketchError(f"{where} has no column of numbers: {advice}")
    for name in columns:
        _refuse_mixed_units(_surveys(reader, name))
        if not names.is_decoded(name):
            raise SketchError(
                f"{where}: the column name {name.encode(errors='surrogateescape').decode(errors='backslashreplace')} "
                "is not UTF-8: pass --encoding, such as --encoding cp1252 for Western European Windows"
            )
    used = list(dict.fromkeys([*reader.keys, *columns, *filter(None, [reader.weight])]))
    hints = {path: _shared_mark(surveys, used) for path, surveys in reader.surveys.items()}
    schema = pa.schema([(name, _shared_type(reader, name, hints)) for name in used])

    path = scratch / f"rows-{uuid.uuid4().hex}.parquet"  # Spark refuses to distribute two files of one name
    progress(f"Converting {rows:,} rows")
    with pa.OSFile(str(spool)) as source, pq.ParquetWriter(path, schema) as parquet:
        for surveys, present in pieces:
            table = pa.ipc.open_stream(source).read_all()
            texts = {name: column.combine_chunks() for name, column in zip(present, table.columns, strict=True)}
            typed = [
                surveys[f.name].convert(texts[f.name], f.type) if f.name in texts else pa.nulls(len(table), f.type)
                for f in schema
            ]
            parquet.write_table(pa.table(typed, schema=schema))
    spool.unlink()
    return Staged(path, columns, reader.keys, reader.weight, [*reader.notes, *left_out])


def _surveys(reader: Columns, name: str) -> list[Survey]:
    return [surveys[name] for surveys in reader.surveys.values() if name in surveys]


def _left_out(reader: Columns, picked: set[str]) -> list[str]:
    """A note on each column that looks numeric and is not described."""
    reasons = {repr(name): picking.why_left_out(_surveys(reader, name)) for name in reader.others if name not in picked}
    reasons |= {repr(name): "its numbers are inside lists" for name in reader.lists if name not in picked}
    for label in reader.unnamed:
        if any(survey.numeric or survey.numberlike for survey in _surveys(reader, label)):
            reasons[label] = "it has no name in the header"
    return [f"column {name} is left out: {reason}" for name, reason in reasons.items() if reason]


def _refuse_mixed_units(surveys: list[Survey]) -> None:
    """Of several files. Each survey refuses a mixture within its own."""
    units = {survey.evident_units[0]: survey for survey in surveys if len(survey.evident_units) == 1}
    if len(units) > 1:
        first, second, *_ = (f"{shown(each.first[kind].value)} in {each.where}" for kind, each in units.items())
        raise SketchError(f"column {surveys[0].name!r} has two units: {first} and {second}")


def _shared_mark(surveys: dict[str, Survey], used: list[str]) -> str | None:
    """The decimal mark on which the columns of a file agree."""
    marks = {surveys[name].evident_mark for name in used if name in surveys} - {None}
    return marks.pop() if len(marks) == 1 else None


def _shared_type(reader: Columns, name: str, hints: dict[str, str | None]) -> pa.DataType:
    """Each file is read in its own way, and their types must agree."""
    found: dict[pa.DataType, Survey] = {}
    for path, surveys in reader.surveys.items():
        if name in surveys:
            found.setdefault(surveys[name].settle(hints[path]), surveys[name])
    found.pop(pa.null(), None)
    if len(found) == 1:
        return next(iter(found))
    if name in reader.keys:
        return pa.string()
    if set(found) <= {pa.int64(), pa.float64()}:
        for survey in _surveys(reader, name) if found else ():
            survey.refuse_rounding(f"but {found[pa.float64()].where} has fractions")
        return pa.float64()
    if set(found) == {pa.date32(), LOCAL_TIME}:
        return LOCAL_TIME
    first, second, *_ = (f"{kind} in {survey.where}" for kind, survey in found.items())
    raise SketchError(f"column {name!r} is {first} and {second}")
