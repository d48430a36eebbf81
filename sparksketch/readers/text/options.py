"""What a caller can say about text files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The columns to read. An entry of `columns` or `keys` may hold several names, with commas between them."""

    columns: Sequence[str] = ()  # with none, every column of numbers
    keys: Sequence[str] = ()
    weight: str | None = None


@dataclass(frozen=True, kw_only=True)
class TextOptions:
    """How the files are written. What is left out is told from their content, or refused if that leaves doubt."""

    encoding: str | None = None  # by the name that `codecs.lookup` gives it
    delimiter: str | None = None
    header_line: int | None = None  # 0 if there is no header
    footer_rows: int | None = None
    totals: Literal["skip", "keep"] | None = None
    ragged_rows: bool = False  # every delimiter ends a field, whatever a row's width suggests
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    nulls: Sequence[str] = ()  # more spellings of a missing value
    zeros: Sequence[str] = ()  # spellings of 0
    units: Sequence[str] = ()  # that may stand beside numbers
    types: Sequence[tuple[str, Literal["double", "string"]]] = ()  # columns, each with the type to read it as
