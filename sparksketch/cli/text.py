"""The flags for CSV and JSON Lines, as the reader takes them."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from sparksketch.cli.console import Progress
from sparksketch.errors import SketchError
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.text.options import TextOptions, Wanted
from sparksketch.readers.text.stage import Staged, stage

_LAYOUT_FLAGS = ("encoding", "delimiter", "header_line", "footer_rows", "totals", "ragged_rows")
_VALUE_FLAGS = ("decimal", "date_order", "null", "zero", "unit")


def stage_text(inputs: FoundFiles, flags: Namespace, scratch: Path, progress: Progress) -> Staged:
    wanted = Wanted(columns=flags.column, keys=flags.by, weight=flags.weight)
    options = TextOptions(
        encoding=flags.encoding,
        delimiter=flags.delimiter,
        header_line=flags.header_line,
        footer_rows=flags.footer_rows,
        totals=flags.totals,
        ragged_rows=bool(flags.ragged_rows),
        decimal=flags.decimal,
        date_order=flags.date_order,
        nulls=flags.null,
        zeros=flags.zero,
        units=flags.unit,
        types=flags.type,
    )
    return stage(inputs, wanted, options, scratch, progress)


def refuse_text_flags(flags: Namespace) -> None:
    for flag in (*_LAYOUT_FLAGS, *_VALUE_FLAGS):
        if getattr(flags, flag, None) not in (None, []):
            raise SketchError(f"--{flag.replace('_', '-')} is for CSV and JSON Lines, and the input is Parquet")
