"""The sizes past which input is refused, before it can use up the memory or the stack. docs/cli.md states them."""

from __future__ import annotations

from sparksketch.errors import SketchError

LINE_LENGTH = 64 << 20  # characters, also of a CSV row that spans lines
HEADER_LENGTH = 4 << 20
JSON_DEPTH = 200
COLUMNS = 100_000
PICKED_COLUMNS = 20_000  # that are looked through when none is named


def check_width(where: str, width: int, *, picking: bool = False) -> None:
    if width > COLUMNS:
        raise SketchError(f"{where} is too wide: it has more than the limit of {COLUMNS:,} columns")
    if picking and width > PICKED_COLUMNS:
        raise SketchError(
            f"{where} is too wide to look through, with more than {PICKED_COLUMNS:,} columns: name some with --column"
        )
