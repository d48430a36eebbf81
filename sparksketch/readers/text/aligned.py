"""Columns that are lined up for the eye, so that a run of blanks or tabs is one delimiter."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

_QUOTED = '"(?:[^"]|"")*"'


def collapsed(rows: pa.Array, delimiter: str) -> pa.Array:
    """The rows with one delimiter between fields, and none at either end."""
    field = r"[^ \t]+" if delimiter == " " else r"[^\t]+"
    trimmed = pc.replace_substring_regex(rows, r"(?s)^[ \t]*(.*[^ \t\n])[ \t]*\n$", rf"\1{delimiter}")
    single = pc.replace_substring_regex(trimmed, rf"({_QUOTED}|{field})[ \t]+", rf"\1{delimiter}")
    return pc.replace_substring_regex(single, r"[ \t]$", "\n")


def is_padded_with_tabs(names: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether some row has a value for every name, but not under the names. Otherwise two tabs hold an empty cell."""
    named = _filled(names)
    filled = [_filled(row) for row in rows]
    if any(len(cells) > len(named) for cells in filled):
        return False
    shifted = [row for row, cells in zip(rows, filled, strict=True) if len(cells) == len(named) and cells != named]
    # Under an index with no name, as pandas writes it, a row with one value missing looks shifted too.
    return any(names[0] or len(row) != len(names) for row in shifted)


def _filled(cells: Sequence[str]) -> list[int]:
    return [at for at, cell in enumerate(cells) if cell]
