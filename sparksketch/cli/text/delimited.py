"""The cells of a CSV file. Arrow parses them; the code here knows each row's line, and evens out ragged rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparksketch.cli.text.header import NO_DELIMITER, Header
from sparksketch.cli.text.lines import Chunk, joined, mask, shown, sliced, split
from sparksketch.errors import SketchError
from sparksketch.ragged import Array

_INSIDE = '(?:[^"]|"")*'  # of a quoted field
_LONGEST_ROW = 64 << 20
_TOTALS = "(?:grand )?totals?|sum|summe|gesamt|totaal|totale"


class Delimited:
    def __init__(self, header: Header, where: str, footer: int | None) -> None:
        self._header, self._where, self._footer = header, where, footer
        self._mark = mark = f"\\x{ord(header.delimiter):02x}"
        self._gap = gap = "" if header.delimiter == " " else " *"
        field = f'{gap}(?:"{_INSIDE}"(?:[^"{mark}][^{mark}]*)?|[^" {mark}][^{mark}]*)?'
        self._opens = f'^(?:{field}{mark})*{gap}"{_INSIDE}$'
        tidy = f'(?:{gap}"{_INSIDE}" *|[^"{mark}\\n]*)'
        self._tidy = f"^{tidy}(?:{mark}{tidy})*\\n$"
        self._total = f'(?i)^[ "{mark}]*(?:{_TOTALS})[ ":]*{mark}'
        self._quoted = f'(^|{mark}){gap}("{_INSIDE}")'

    def chunks(self, blocks: Iterable[bytes], wanted: Mapping[str, int]) -> Iterator[Chunk]:
        """`wanted` gives the position of each column to return."""
        for lines, rows in self._without_footer(self._rows(blocks)):
            table = self._parse(lines, rows, sorted(set(wanted.values())))
            yield Chunk(lines, {name: table[str(at)].combine_chunks() for name, at in wanted.items()})

    def _rows(self, blocks: Iterable[bytes]) -> Iterator[tuple[Array, pa.Array]]:
        """The rows of data, each with its first line. A quoted field may hold line breaks."""
        blocks = iter(blocks)
        *above, first = next(blocks).split(b"\n", self._header.end)
        heading = b"".join(line + b"\n" for line in above[self._header.line - 1 :])
        line, rest = self._header.end + 1, b""
        for block in chain([first], blocks):
            block = rest + block
            lines = split(block)
            last = np.flatnonzero(~self._continued(lines)) if b'"' in block else np.arange(len(lines))
            ends = np.frombuffer(lines.buffers()[1], np.int32)[last + 1]
            spans = np.diff(last, prepend=-1)
            starts, rows = line + last - spans + 1, sliced(block, ends)
            if (spans > 1).any():  # a stray quote would swallow the rows up to the next one
                stray = (spans > 1) & ~mask(pc.match_substring_regex(rows, self._tidy))
                self._refuse(stray, starts, rows, "opens a quote that is not closed at the end of a field")
            line, rest = line + int(spans.sum()), block[ends[-1] if len(ends) else 0 :]
            blank = pc.match_substring_regex(rows, f'^(?:[\\s{self._mark}]|"")*$')
            kept = ~mask(pc.or_(blank, pc.equal(rows, pa.scalar(heading))))  # joined files repeat the header
            if kept.any():
                yield starts[kept], rows if kept.all() else rows.filter(pa.array(kept))
            if len(rest) > _LONGEST_ROW:
                break
        if rest:
            text = shown(rest[: rest.index(b"\n")])
            raise SketchError(f"{self._where}, line {line}: {text} opens a quote that is never closed")

    def _continued(self, lines: pa.Array) -> Array:
        """Whether each line ends inside quotes."""
        opens = mask(pc.match_substring_regex(lines, self._opens))
        if not opens.any():
            return opens
        stays = mask(pc.match_substring_regex(pc.binary_join_element_wise(b'"', lines, b""), self._opens))
        # A line either settles the state whatever it was (opens == stays), or keeps it, or flips it.
        settled = np.maximum.accumulate(np.where(opens == stays, np.arange(1, len(lines) + 1), 0))
        flips = np.concatenate([[0], np.cumsum(opens & ~stays)])
        return np.concatenate([[False], opens])[settled] ^ ((flips[1:] - flips[settled]) % 2 == 1)

    def _without_footer(self, pieces: Iterator[tuple[Array, pa.Array]]) -> Iterator[tuple[Array, pa.Array]]:
        lines, rows, totals = np.empty(0, np.int64), pa.array([], pa.binary()), 0
        held = 1 if self._footer is None else self._footer
        for more_lines, more_rows in pieces:
            lines, rows = np.concatenate([lines, more_lines]), pa.concat_arrays([rows, more_rows])
            totals += pc.sum(pc.match_substring_regex(more_rows, self._total)).as_py()
            if (ready := len(rows) - held) > 0:
                yield lines[:ready], rows[:ready]
                lines, rows = lines[ready:], rows[ready:]
        if self._footer is None and len(rows):
            if totals == 1:  # on several rows, "total" is a key like any other
                advice = "pass --footer-rows 1 to leave it out, or --footer-rows 0 to count it"
                found = mask(pc.match_substring_regex(rows, self._total))
                self._refuse(found, lines, rows, f"looks like a row of totals: {advice}")
            yield lines, rows

    def _parse(self, lines: Array, rows: pa.Array, wanted: list[int]) -> pa.Table:
        if self._gap and b' "' in joined(rows).to_pybytes():  # Arrow takes a quote only as a field's first character
            rows = pc.replace_substring_regex(rows, self._quoted, r"\1\2")
        try:
            return self._read(rows, wanted)
        except pa.ArrowInvalid:
            return self._read(self._evened(lines, rows), wanted)

    def _read(self, rows: pa.Array, wanted: list[int]) -> pa.Table:
        data, labels = joined(rows), list(map(str, wanted))
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(len(self._header.names)))), block_size=data.size + 1, use_threads=False
            ),
            pyarrow.csv.ParseOptions(delimiter=self._header.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(include_columns=labels, column_types=dict.fromkeys(labels, pa.binary())),
        )

    def _evened(self, lines: Array, rows: pa.Array) -> pa.Array:
        """Spreadsheets add and drop empty fields at the end of a row. Any other difference in width is an error."""
        width, delimiter = len(self._header.names), self._header.delimiter.encode()

        def fields(these: pa.Array) -> Array:
            bare = pc.replace_substring_regex(these, self._quoted, r"\1")
            return pc.count_substring(bare, self._header.delimiter).to_numpy() + 1

        trimmed = pc.replace_substring_regex(rows, f'(?:{self._mark} *(?:"")?)*\\n$', "")
        counts = fields(trimmed)
        advice = "a value with a comma in it needs quotes" if delimiter == b"," else "--delimiter may be wrong"
        self._refuse(counts > width, lines, rows, f"has more fields than the {width} of {self._heading}: {advice}")
        if self._header.delimiter != NO_DELIMITER and width > 1 and (counts == 1).any():
            advice = "if it is a note under the table, pass --footer-rows with the number of such rows"
            lone = fields(rows) == 1
            self._refuse(lone, lines, rows, f"has one field, where {self._heading} has {width}; {advice}")
        return pc.binary_join_element_wise(trimmed, pc.binary_repeat(delimiter, pa.array(width - counts)), b"\n", b"")

    @property
    def _heading(self) -> str:
        return f"the header (line {self._header.line})" if self._header.line else "the first rows"

    def _refuse(self, wrong: Array, lines: Array, rows: pa.Array, fault: str) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            raise SketchError(f"{self._where}, line {lines[at]}: {shown(rows[at].as_py())} {fault}")
