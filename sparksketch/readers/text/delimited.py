"""The cells of a CSV file. Arrow parses them; the code here knows each row's line, and evens out ragged rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.text import aligned, limits
from sparksketch.readers.text.chunks import (
    Chunk,
    as_mask,
    buffer_of,
    bytes_of,
    cut_at,
    excerpt,
    matching,
    offsets_in,
    split_lines,
)
from sparksketch.readers.text.commas import Commas
from sparksketch.readers.text.header import NO_DELIMITER, Header

_INSIDE = '(?:[^"]|"")*'  # of a quoted field


class Delimited:
    def __init__(self, header: Header, where: str, footer: int, *, is_ragged: bool) -> None:
        """`is_ragged` says that every delimiter ends a field, whatever the widths of the rows suggest."""
        self._header, self._where, self._footer = header, where, footer
        self._is_ragged = is_ragged
        self._commas = Commas(header.reach, where) if header.delimiter == "," and not is_ragged else None
        self._mark = mark = f"\\x{ord(header.delimiter):02x}"
        self._gap = gap = "" if header.delimiter == " " else " *"
        field = f'{gap}(?:"{_INSIDE}"(?:[^"{mark}][^{mark}]*)?|[^" {mark}][^{mark}]*)?'
        self._opens = f'^(?:{field}{mark})*{gap}"{_INSIDE}$'
        tidy = f'(?:{gap}"{_INSIDE}" *|[^"{mark}\\n]*)'
        self._tidy = f"^{tidy}(?:{mark}{tidy})*\\n$"
        self._quoted = f'(^|{mark}){gap}("{_INSIDE}")'

    def chunks(
        self, blocks: Iterable[bytes], wanted: Mapping[str, int], skipped: Collection[int] = ()
    ) -> Iterator[tuple[Chunk, pa.Array]]:
        """Cells, and their rows as text. `wanted` gives each column's position, and `skipped` lines to leave out."""
        pieces = self._rows(blocks)
        for lines, rows in self._without_footer(pieces) if self._footer else pieces:
            if skipped:
                kept = ~np.isin(lines, list(skipped))
                lines, rows = lines[kept], rows.filter(pa.array(kept))
            if len(rows):
                rows = self._unaligned(lines, rows)
                table = self._parse(lines, rows, sorted(set(wanted.values())))
                yield Chunk(lines, {name: table[str(at)].combine_chunks() for name, at in wanted.items()}), rows
        if self._commas:
            self._commas.check()

    def _rows(self, blocks: Iterable[bytes]) -> Iterator[tuple[Array, pa.Array]]:
        """The rows of data, each with its first line. A quoted field may hold line breaks."""
        blocks = iter(blocks)
        *above, first = next(blocks).split(b"\n", self._header.end)
        heading = b"".join(line + b"\n" for line in above[self._header.line - 1 :])
        line, rest = self._header.end + 1, b""
        for block in chain([first], blocks):
            block = rest + block
            lines = split_lines(block)
            last = np.flatnonzero(~self._ends_inside_quotes(lines)) if b'"' in block else np.arange(len(lines))
            ends = np.frombuffer(lines.buffers()[1], np.int32)[last + 1]
            spans = np.diff(last, prepend=-1)
            starts = line + last - spans + 1
            rows = cut_at(block, ends)
            if (spans > 1).any():  # a stray quote would swallow the rows up to the next one
                stray = (spans > 1) & ~as_mask(pc.match_substring_regex(rows, self._tidy))
                self._refuse(stray, starts, rows, "opens a quote that is not closed at the end of a field")
            line += int(spans.sum())
            rest = block[ends[-1] :] if len(ends) else block
            kept = ~(self._are_blank(rows) | as_mask(pc.equal(rows, pa.scalar(heading))))  # joined files repeat it
            if kept.any():
                yield starts[kept], rows if kept.all() else rows.filter(pa.array(kept))
            if len(rest) > limits.LINE_LENGTH:
                break
        if rest:
            text = excerpt(rest[: rest.index(b"\n")])
            too_long = f"not closed within the limit on a row's length, {limits.LINE_LENGTH:,} bytes"
            fault = too_long if len(rest) > limits.LINE_LENGTH else "never closed"
            raise SketchError(f"{self._where}, line {line}: {text} opens a quote that is {fault}")

    def _are_blank(self, rows: pa.Array) -> Array:
        first_bytes = bytes_of(rows)[offsets_in(rows)[:-1]]
        blank = (first_bytes <= ord('"')) | (first_bytes == ord(self._header.delimiter))  # the others cannot be
        blank[blank] = matching(rows.filter(pa.array(blank)), f'^(?:[\\s{self._mark}]|"")*$')
        return blank

    def _ends_inside_quotes(self, lines: pa.Array) -> Array:
        """Whether each line ends inside quotes."""
        opens = as_mask(pc.match_substring_regex(lines, self._opens))
        if not opens.any():
            return opens
        stays = as_mask(pc.match_substring_regex(pc.binary_join_element_wise(b'"', lines, b""), self._opens))
        # A line either settles the state whatever it was (opens == stays), or keeps it, or flips it.
        settled = np.maximum.accumulate(np.where(opens == stays, np.arange(1, len(lines) + 1), 0))
        flips = np.concatenate([[0], np.cumsum(opens & ~stays)])
        state_when_settled = np.concatenate([[False], opens])[settled]
        flips_since = flips[1:] - flips[settled]
        return state_when_settled ^ (flips_since % 2 == 1)

    def _without_footer(self, pieces: Iterator[tuple[Array, pa.Array]]) -> Iterator[tuple[Array, pa.Array]]:
        lines, rows = np.empty(0, np.int64), pa.array([], pa.binary())
        for more_lines, more_rows in pieces:
            lines, rows = np.concatenate([lines, more_lines]), pa.concat_arrays([rows, more_rows])
            ready = len(rows) - self._footer
            if ready > 0:
                yield lines[:ready], rows[:ready]
                lines, rows = lines[ready:], rows[ready:]

    def _unaligned(self, lines: Array, rows: pa.Array) -> pa.Array:
        """The rows with one delimiter between fields, where blanks or tabs lined the columns up."""
        header = self._header
        if not (header.is_aligned or (header.delimiter == " " and not self._is_ragged)):
            return rows
        single = aligned.collapsed(rows, header.delimiter)
        short = self._widths(single) < len(header.names)
        advice = "put NA in empty cells, or pass --footer-rows if it is a note under the table"
        if not header.is_aligned:  # then a program may have written two blanks around an empty field
            short &= matching(rows, r"^ |[ \t]{2}[^ \t\n]")
            advice = "put NA in empty cells, or pass --ragged-rows if every blank ends a field"
        fault = f"has fewer fields than {self._heading}, and lined-up columns do not tell which is missing: {advice}"
        self._refuse(short, lines, rows, fault)
        return single

    def _without_quoted_text(self, rows: pa.Array) -> pa.Array:
        """The rows without what their quoted fields hold."""
        has_quotes = b'"' in buffer_of(rows).to_pybytes()
        return pc.replace_substring_regex(rows, self._quoted, r"\1q") if has_quotes else rows

    def _without_empty_ends(self, rows: pa.Array) -> pa.Array:
        return pc.replace_substring_regex(rows, f'(?:{self._mark} *(?:"")?)*\\n$', "")

    def _widths(self, rows: pa.Array) -> Array:
        return pc.count_substring(self._without_quoted_text(rows), self._header.delimiter).to_numpy() + 1

    def _parse(self, lines: Array, rows: pa.Array, wanted: list[int]) -> pa.Table:
        data = buffer_of(rows).to_pybytes()
        if self._gap and b'"' in data and b' "' in data:  # Arrow takes a quote only as a field's first character
            rows = pc.replace_substring_regex(rows, self._quoted, r"\1\2")
        self._refuse_wide(lines, rows)
        try:
            table = self._read(rows, wanted)
            widths = np.full(len(rows), len(self._header.names))
        except pa.ArrowInvalid:
            table = self._read(self._padded_to_header(lines, rows), wanted)
            widths = self._widths(rows)
        if self._commas:
            self._watch_commas(self._commas, lines, rows, widths)
        return table

    def _watch_commas(self, commas: Commas, lines: Array, rows: pa.Array, widths: Array) -> None:
        if unnamed := len(self._header.names) - self._header.reach:  # then every row is due as many empty fields
            filled = self._widths(self._without_empty_ends(rows))
            widths = np.maximum(widths - unnamed, filled)
        if commas.can_learn_from(widths):
            commas.add(lines, rows, self._without_quoted_text(rows), widths)

    def _refuse_wide(self, lines: Array, rows: pa.Array) -> None:
        long = pc.binary_length(rows).to_numpy() > limits.COLUMNS
        if long.any():
            lines, rows = lines[long], rows.filter(pa.array(long))
            fault = f"is too wide: it has more than the limit of {limits.COLUMNS:,} columns"
            self._refuse(self._widths(rows) > limits.COLUMNS, lines, rows, fault)

    def _read(self, rows: pa.Array, wanted: list[int]) -> pa.Table:
        data, labels = buffer_of(rows), list(map(str, wanted))
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(len(self._header.names)))), block_size=data.size + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=self._header.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=labels, column_types=dict.fromkeys(labels, pa.binary())),
        )

    def _padded_to_header(self, lines: Array, rows: pa.Array) -> pa.Array:
        """Spreadsheets add and drop empty fields at the end of a row. Any other difference in width is an error."""
        width, delimiter = len(self._header.names), self._header.delimiter.encode()
        trimmed = self._without_empty_ends(rows)
        counts = self._widths(trimmed)
        advice = "a value with a comma in it needs quotes" if delimiter == b"," else "--delimiter may be wrong"
        self._refuse(counts > width, lines, rows, f"has more fields than the {width} of {self._heading}: {advice}")
        if self._header.delimiter != NO_DELIMITER and width > 1 and (counts == 1).any():
            advice = "if it is a note under the table, pass --footer-rows with the number of such rows"
            lone = self._widths(rows) == 1
            self._refuse(lone, lines, rows, f"has one field, where {self._heading} has {width}; {advice}")
        if delimiter == b"\t" and "" in self._header.names[1:-1] and self._header.names[-1]:
            fault = f"has fewer tabs than {self._heading}, which has two in a row: try --delimiter space"
            self._refuse(self._widths(rows) < width, lines, rows, fault)
        return pc.binary_join_element_wise(trimmed, pc.binary_repeat(delimiter, pa.array(width - counts)), b"\n", b"")

    @property
    def _heading(self) -> str:
        return f"the header (line {self._header.line})" if self._header.line else "the first rows"

    def _refuse(self, wrong: Array, lines: Array, rows: pa.Array, fault: str) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            raise SketchError(f"{self._where}, line {lines[at]}: {excerpt(rows[at].as_py())} {fault}")
