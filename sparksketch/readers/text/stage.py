"""Text files as one Parquet file of the wanted columns. Memory holds one block at a time."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.grouped.worker import prepare_worker
from sparksketch.readers import names
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.text import agreement, picking
from sparksketch.readers.text.columns import Columns
from sparksketch.readers.text.options import TextOptions, Wanted
from sparksketch.readers.text.survey import Survey


@dataclass(frozen=True)
class Staged:
    path: Path
    columns: list[str]
    keys: list[str]
    weight: str | None
    notes: list[str]  # on what was left out


class _SpooledBlock(NamedTuple):
    surveys: dict[str, Survey]  # of its file
    names: list[str]
    rows: int


def stage(
    inputs: FoundFiles,
    wanted: Wanted,
    options: TextOptions,
    scratch: Path,
    progress: Callable[[str], None] = lambda _: None,
) -> Staged:
    """Survey every cell while keeping it in `scratch`, and then convert them all."""
    prepare_worker()
    reader = Columns(inputs, wanted, options)
    spool = scratch / "cells.arrow"
    blocks = _spool_cells(reader, inputs, spool, progress)

    where = inputs.name(inputs.files[0]) if len(inputs.files) == 1 else "the input"
    _refuse_missing_columns(reader, options, where)
    columns, left_out = picking.pick(reader, where)
    for name in columns:
        agreement.refuse_mixed_units(reader.surveys_of(name))
        _refuse_undecoded_name(name, where)
    weights = [reader.weight] if reader.weight else []
    used = list(dict.fromkeys([*reader.keys, *columns, *weights]))
    schema = agreement.shared_schema(reader, used)

    path = scratch / f"rows-{uuid.uuid4().hex}.parquet"  # Spark refuses to distribute two files of one name
    progress(f"Converting {sum(block.rows for block in blocks):,} rows")
    texts = [field.name for field in schema if field.type == pa.string()]
    parquet = pq.ParquetWriter(path, schema, compression="none", use_dictionary=texts, write_statistics=False)
    with pa.OSFile(str(spool)) as source, parquet:
        for block in blocks:
            cells = pa.ipc.open_stream(source).read_all()
            parquet.write_table(_convert(cells, block, schema))
    spool.unlink()
    return Staged(path, columns, reader.keys, reader.weight, [*reader.notes, *left_out])


def _spool_cells(
    reader: Columns, inputs: FoundFiles, spool: Path, progress: Callable[[str], None]
) -> list[_SpooledBlock]:
    """Each block is an Arrow stream of its own, as blocks may differ in their columns."""
    blocks = []
    rows = 0
    compressed = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.OSFile(str(spool), "wb") as sink:
        for file in inputs.files:
            for cells in filter(None, reader.read(file)):
                positions = [str(at) for at in range(len(cells))]  # a name may not be UTF-8
                batch = pa.record_batch(list(cells.values()), positions)
                with pa.ipc.new_stream(sink, batch.schema, options=compressed) as writer:
                    writer.write_batch(batch)
                blocks.append(_SpooledBlock(reader.surveys[file.path], list(cells), len(batch)))
                rows += len(batch)
                progress(f"Reading row {rows:,} in {inputs.name(file)}")
    return blocks


def _refuse_missing_columns(reader: Columns, options: TextOptions, where: str) -> None:
    seen = list(reader.seen)
    if not seen:
        raise SketchError(f"{where} is empty")
    retyped = [name for name, _ in options.types]
    for name in [*reader.named, *retyped]:
        if not names.matches(name, seen):
            raise names.missing(name, seen, where)


def _refuse_undecoded_name(name: str, where: str) -> None:
    if not names.is_decoded(name):
        escaped = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        raise SketchError(
            f"{where}: the column name {escaped} is not UTF-8: "
            "pass --encoding, such as --encoding cp1252 for Western European Windows"
        )


def _convert(texts: pa.Table, block: _SpooledBlock, schema: pa.Schema) -> pa.Table:
    by_name = dict(zip(block.names, texts.columns, strict=True))
    typed = []
    for field in schema:
        if field.name in by_name:
            text = by_name[field.name].combine_chunks()
            typed.append(block.surveys[field.name].convert(text, field.type))
        else:
            typed.append(pa.nulls(block.rows, field.type))
    return pa.table(typed, schema=schema)
