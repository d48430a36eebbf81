"""The delimiter and the header of a CSV file, told from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sparksketch.errors import SketchError
from sparksketch.readers import names
from sparksketch.readers.text import aligned, limits

NO_DELIMITER = "\x1f"  # of a file with one column
_DELIMITERS = ("\t", ";", "|", ",", NO_DELIMITER)  # where two fit, the earlier is less likely to be part of a value
_SAMPLE = 200  # rows
_TITLES = 50
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # Excel's own note
_NUMBER_OR_MISSING = re.compile(r"[^a-z]*\d[^a-z]*|#?n/?a|null", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: list[str]
    line: int  # 0 if there is no header
    end: int  # the number of lines before the data
    is_aligned: bool = False  # so that a run of delimiters is one, and no cell can be empty

    @cached_property
    def reach(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(at for at, name in enumerate(self.names) if name) + 1

    @property
    def point_is_usual(self) -> bool:
        """Whether 1.234 has a decimal point unless something says otherwise."""
        return self.delimiter in (",", NO_DELIMITER)


class _Row(NamedTuple):
    line: int
    end: int
    cells: list[str]

    @property
    def reach(self) -> int:
        return max(i for i, cell in enumerate(self.cells) if cell) + 1


def find(head: bytes, where: str, wanted: Sequence[str], delimiter: str | None, line: int | None) -> Header:
    """`wanted` are the names that were asked for, which tell the header from a title above it."""
    *whole_lines, _ = head.decode(errors="surrogateescape").split("\n", (line or 0) + 1000)
    lines = [text + "\n" for text in whole_lines]
    declared = _DECLARED_DELIMITER.fullmatch(lines[0]) if lines else None
    if declared:
        delimiter = delimiter or declared[1]
        lines[0] = "\n"
    best: tuple[tuple[float, ...], Header] | None = None
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        with _long_fields():
            rows = _sample_rows(lines, candidate, max((line or 1) - 1, 0))
        if not rows or (line and rows[0].line != line):
            continue
        if len(rows[0].cells) > limits.COLUMNS:
            limits.check_width(where, min(len(each.cells) for each in rows[:2]))
        at = 0 if line is not None else _header_among(rows, wanted)
        row, body = rows[at], rows[at + 1 :]
        header = (
            _numbered_header(candidate, rows)
            if line == 0
            else _header_from_row(candidate, row, body, lines[row.line - 1])
        )
        may_be_names = line is not None or bool(wanted) or at == 0 or not _is_data(row)
        splits = len(row.cells) > 1 and may_be_names
        fit = 1 + _share_fitting(row, body) if splits else 0
        score = (_count_named(header.names, wanted), fit, candidate == NO_DELIMITER)
        if best is None or score > best[0]:
            best = score, header
    if best is None:
        raise SketchError(f"{where} has no header on line {line}" if line else f"{where} is empty")
    header = best[1]
    limits.check_width(where, len(header.names))
    if header.line and len(lines[header.line - 1]) > limits.HEADER_LENGTH:
        raise SketchError(
            f"{where}, line {header.line}: the header is longer than the limit of {limits.HEADER_LENGTH:,} characters"
        )
    return header


def _share_fitting(header: _Row, body: list[_Row]) -> float:
    """Of the rows, those that have several cells and none past the header's."""
    if not body:
        return 1
    return sum(len(row.cells) > 1 and row.reach <= len(header.cells) for row in body) / len(body)


def _numbered_header(delimiter: str, rows: list[_Row]) -> Header:
    """For a file with no names. Blanks between its columns count as lining them up."""
    cells = [row.cells for row in rows]
    is_ragged = len({len(row) for row in cells}) > 1 and len({sum(map(bool, row)) for row in cells}) == 1
    is_aligned = delimiter == " " or (delimiter == "\t" and is_ragged and aligned.is_padded_with_tabs(cells[0], cells))
    width = max(sum(map(bool, row)) if is_aligned else len(row) for row in cells)
    return Header(delimiter, [f"c{i + 1}" for i in range(width)], 0, rows[0].line - 1, is_aligned)


def _header_from_row(delimiter: str, row: _Row, body: list[_Row], text: str) -> Header:
    if delimiter == " ":
        is_aligned = re.search(r"^ |  |\t", text.rstrip()) is not None
    else:
        is_aligned = delimiter == "\t" and aligned.is_padded_with_tabs(row.cells, [each.cells for each in body])
    cells = list(filter(None, row.cells)) if is_aligned else row.cells
    return Header(delimiter, cells, row.line, row.end, is_aligned)


@contextmanager
def _long_fields() -> Iterator[None]:
    before = csv.field_size_limit(limits.LINE_LENGTH)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _sample_rows(lines: list[str], delimiter: str, skipped: int) -> list[_Row]:
    """The first rows that are not blank."""
    rows, start = list[_Row](), skipped + 1
    sample = (text[: limits.HEADER_LENGTH].replace("\0", "") for text in lines[skipped:])
    if delimiter == " ":
        sample = (text.replace("\t", " ").strip(" \n") + "\n" for text in sample)
    reader = csv.reader(sample, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells[: limits.COLUMNS + 1]]
            if any(cells):
                rows.append(_Row(start, skipped + reader.line_num, cells))
            start = skipped + reader.line_num + 1
            if len(rows) == _SAMPLE:
                break
    except csv.Error:
        pass  # the rows so far are the sample; the reader proper reports what is wrong
    return rows


def _count_named(cells: list[str], wanted: Sequence[str]) -> int:
    def exists(name: str) -> list[int]:
        return names.matches(name, cells)

    return sum(bool(exists(name)) for name in names.split(wanted, exists))


def _is_data(row: _Row) -> bool:
    return all(re.fullmatch(r"[-+\d.,]*", cell) for cell in row.cells)


def _header_among(rows: list[_Row], wanted: Sequence[str]) -> int:
    """The first row that has the wanted names, is as wide as the table, and is not set apart as a title is."""
    reach = Counter(row.reach for row in rows[len(rows) // 2 :]).most_common(1)[0][0]

    def score(at: int) -> tuple[int, bool]:
        row = rows[at]
        is_mostly_filled = 2 * sum(map(bool, row.cells)) > reach or all(row.cells[1:reach])
        is_wide = len(row.cells) >= reach and is_mostly_filled
        is_title = at + 1 < len(rows) and _is_title(row, rows[at + 1], reach)
        return _count_named(row.cells, wanted), is_wide and not is_title

    return max(range(min(len(rows), _TITLES)), key=score)


def _is_title(row: _Row, below: _Row, reach: int) -> bool:
    """Whether the row is set apart from one below it that could be the header of `reach` columns."""
    is_apart = below.line > row.end + 1 or row.cells[0].startswith("#") or row.reach < below.reach
    is_full_below = below.reach >= reach and all(below.cells[1:reach])
    return is_apart and is_full_below and not any(map(_NUMBER_OR_MISSING.fullmatch, below.cells))
