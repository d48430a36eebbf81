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
from sparksketch.cli.text.columns import Columns
from sparksketch.cli.text.survey import LOCAL_TIME, Survey
from sparksketch.errors import SketchError


@dataclass(frozen=True)
class Staged:
    path: Path
    columns: list[str]
    keys: list[str]
    weight: str | None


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
    columns = reader.values or [name for name in reader.others if _holds_numbers(_surveys(reader, name))]
    if not columns:
        raise SketchError(f"{where} has no column of numbers: name the columns with --column")
    for name in columns:
        if not names.is_decoded(name):
            raise SketchError(
                f"{where}: the column name {name.encode(errors='surrogateescape').decode(errors='backslashreplace')} "
                "is not UTF-8: pass --encoding, such as --encoding cp1252 for Western European Windows"
            )
    used = list(dict.fromkeys([*reader.keys, *columns, *filter(None, [reader.weight])]))
    schema = pa.schema([(name, _shared_type(reader, name, used)) for name in used])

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
    return Staged(path, columns, reader.keys, reader.weight)


def _surveys(reader: Columns, name: str) -> list[Survey]:
    return [surveys[name] for surveys in reader.surveys.values() if name in surveys]


def _holds_numbers(surveys: list[Survey]) -> bool:
    """A few bad values do not make a column text: they are reported. Codes such as 007 do."""
    if any(survey.forced for survey in surveys):
        return True
    codes = any("padded" in survey.first and "fraction ." not in survey.first for survey in surveys)
    return not codes and 2 * sum(s.numeric for s in surveys) >= sum(s.present for s in surveys) > 0


def _shared_type(reader: Columns, name: str, used: list[str]) -> pa.DataType:
    """Each file is read in its own way, and their types must agree."""
    found: dict[pa.DataType, Survey] = {}
    for surveys in reader.surveys.values():
        if name in surveys:
            marks = {surveys[other].evident_mark for other in used if other in surveys} - {None}
            found.setdefault(surveys[name].settle(marks.pop() if len(marks) == 1 else None), surveys[name])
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
