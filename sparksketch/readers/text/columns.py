"""The wanted columns, out of text files of either format and under the names by which they were asked for."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers import names
from sparksketch.readers.files import FoundFiles, format_by_name
from sparksketch.readers.listing import File
from sparksketch.readers.text import header, json_shape, jsonl, limits, lines
from sparksketch.readers.text.chunks import Chunk
from sparksketch.readers.text.delimited import Delimited
from sparksketch.readers.text.options import TextOptions, Wanted
from sparksketch.readers.text.plain import PlainNumbers, read_plain
from sparksketch.readers.text.prefetching import prefetched
from sparksketch.readers.text.survey import Survey
from sparksketch.readers.text.totals.ledger import Ledger, Totals


class _ReadChunk(NamedTuple):
    lines: Array
    cells: dict[str, pa.Array]
    plain: dict[str, PlainNumbers]  # the columns that hold nothing else


class Columns:
    """If no column of values is named, every column is read, and the first spelling of its name stands for it."""

    def __init__(self, inputs: FoundFiles, wanted: Wanted, options: TextOptions) -> None:
        self._inputs = inputs
        self._wanted = wanted
        self._options = options
        self._arguments = [*wanted.keys, *wanted.columns, *filter(None, [wanted.weight])]
        self.keys: list[str] = []
        self.values: list[str] = []
        self.weight: str | None = wanted.weight
        self.others: list[str] = []  # that nobody named
        self._folded_others: dict[str, str] = {}
        self.unnamed: list[str] = []  # that have no name in their header
        self.lists: dict[str, None] = {}  # the JSON members that hold lists of numbers
        self.notes: list[str] = []  # on rows that were left out
        self.seen: dict[str, None] = {}  # the files' own names
        self.surveys: dict[str, dict[str, Survey]] = {}  # by path and column

    @property
    def named(self) -> list[str]:
        return [*self.keys, *self.values, *filter(None, [self.weight])]

    def surveys_of(self, name: str) -> list[Survey]:
        """One for each file that has the column."""
        return [surveys[name] for surveys in self.surveys.values() if name in surveys]

    def read(self, file: File) -> Iterator[dict[str, pa.Array]]:
        """Survey a file, and yield its cells as text."""
        where, options = self._inputs.name(file), self._options
        rest = self._blocks(file)
        head = next(rest, b"")
        blocks = chain([head], rest)
        form = self._inputs.format or format_by_name(file.path)
        is_json = form == "jsonl" if form else json_shape.is_json(head)
        folders = dict(file.partition)
        if is_json:
            point_is_usual = True
            chunks: Iterator[_ReadChunk] = map(self._with_plain, self._from_json(blocks, head, where, folders))
        else:
            found = header.find(head, where, self._arguments, options.delimiter, options.header_line)
            point_is_usual = found.point_is_usual
            chunks = prefetched(self._from_csv(file, blocks, found, folders))
        surveys = self.surveys[file.path] = {}
        for line_numbers, cells, plain in chunks:
            for name in self.named:
                for at in names.matches(name, list(folders)):
                    value = pa.scalar(file.partition[at][1], pa.string())
                    cells.setdefault(name, pa.repeat(value, len(line_numbers)).cast(pa.binary()))
            for name in cells.keys() - surveys.keys():
                surveys[name] = self._new_survey(name, where, is_json=is_json, point_is_usual=point_is_usual)
            yield {name: surveys[name].add(line_numbers, column, plain.get(name)) for name, column in cells.items()}

    def _with_plain(self, chunk: Chunk) -> _ReadChunk:
        found = {name: read_plain(cells) for name, cells in chunk.cells.items() if name not in self.keys}
        return _ReadChunk(*chunk, {name: plain for name, plain in found.items() if plain is not None})

    def _new_survey(self, name: str, where: str, *, is_json: bool, point_is_usual: bool) -> Survey:
        options = self._options
        forced_types = (kind for column, kind in options.types if names.matches(column, [name]))
        return Survey(
            name,
            where,
            is_key=name in self.keys,
            forced=next(forced_types, None),
            nulls=options.nulls,
            zeros=options.zeros,
            units=options.units,
            mark=options.decimal,
            order=options.date_order,
            is_json=is_json,
            point_is_usual=point_is_usual,
        )

    def _blocks(self, file: File) -> Iterator[bytes]:
        return lines.blocks(self._inputs.system, file.path, self._inputs.name(file), self._options.encoding)

    def _split_arguments(self, available: Sequence[str]) -> None:
        """Split the arguments by the first file's names."""
        if self.keys or self.values:
            return

        def exists(name: str) -> list[int]:
            return names.matches(name, available)

        self.keys = names.split(self._wanted.keys, exists)
        self.values = names.split(self._wanted.columns, exists)
        for key in self.keys:
            if key in (*self.values, self.weight):
                raise SketchError(f"column {key!r} is a key, so it cannot be --column or --weight as well")

    def _first_spelling(self, name: str) -> str:
        folded = names.fold(name) or name
        if folded not in self._folded_others:
            self._folded_others[folded] = name
            self.others.append(name)
        return self._folded_others[folded]

    def _from_csv(
        self, file: File, blocks: Iterable[bytes], found: header.Header, folders: Iterable[str]
    ) -> Iterator[_ReadChunk]:
        where, options = self._inputs.name(file), self._options
        wanted = self._positions(found, where, folders)
        if options.totals == "keep" or (options.totals is None and options.footer_rows == 0):
            yield from (self._with_plain(chunk) for chunk, _ in self._cells(blocks, found, where, wanted))
            return
        ledger = Ledger(found.delimiter, options.decimal, options.units, point_is_usual=found.point_is_usual)
        for chunk, rows in self._cells(blocks, found, where, wanted):
            read = self._with_plain(chunk)
            ledger.add(
                read.lines, rows, {name: read.cells[name] for name in wanted if name not in self.keys}, read.plain
            )
            if options.totals is None:
                yield read
        totals = ledger.totals()
        if totals and not (options.totals == "skip" and totals.is_whole):
            raise _totals_error(totals, where, options.footer_rows or 0)
        if options.totals == "skip":  # only now is it known which rows to leave out, so the file is read again
            skipped: list[int] = []
            if totals:
                skipped = totals.lines
                self.notes.append(f"{where}: left out the totals on {totals.listing}")
            again = self._cells(self._blocks(file), found, where, wanted, skipped)
            yield from (self._with_plain(chunk) for chunk, _ in again)

    def _cells(
        self,
        blocks: Iterable[bytes],
        found: header.Header,
        where: str,
        wanted: dict[str, int],
        skipped: Collection[int] = (),
    ) -> Iterator[tuple[Chunk, pa.Array]]:
        reader = Delimited(found, where, self._options.footer_rows or 0, is_ragged=self._options.ragged_rows)
        return prefetched(reader.chunks(blocks, wanted, skipped))

    def _positions(self, found: header.Header, where: str, folders: Iterable[str]) -> dict[str, int]:
        """The columns to read from a CSV file."""
        available = [*found.names, *(name for name in folders if not names.matches(name, found.names))]
        self._split_arguments(available)
        self.seen |= dict.fromkeys(available)
        wanted = {name: names.position(name, available, where) for name in self.named}
        taken = set(wanted.values())
        limits.check_width(where, len(found.names), picking=not self.values)
        for at, name in enumerate([] if self.values else found.names):
            if not name:
                label = f"number {at + 1} of {where}"
                self.unnamed.append(label)
                wanted[label] = at
            elif at not in taken:
                if self._options.header_line is None and re.fullmatch(r"[-+]?[\d.,]*\d", name):
                    raise SketchError(
                        f"{where}, line {found.line}: the header has the number {name!r} as a name. Pass "
                        f"--header-line {found.line} if it is the header, or --header-line 0 if there is none"
                    )
                if self._first_spelling(name) in wanted:
                    raise SketchError(f"{where} has two columns named {name!r}: choose columns with --column")
                wanted[self._first_spelling(name)] = at
        return {name: at for name, at in wanted.items() if at < len(found.names)}

    def _from_json(self, blocks: Iterable[bytes], head: bytes, where: str, folders: Iterable[str]) -> Iterator[Chunk]:
        members = re.findall(r'"([^"\n]*,[^"\n]*)"\s*:', head[:100_000].decode(errors="replace"))
        self._split_arguments(members)
        self.seen |= dict.fromkeys(folders)

        @cache
        def asked(own: str) -> list[str]:
            return [name for name in dict.fromkeys(self.named) if names.matches(name, [own])]

        def role(own: str) -> jsonl.Role | None:
            if not asked(own):
                return None if self.values else "optional"
            return "key" if asked(own)[0] in self.keys else "value"

        for piece in jsonl.pieces(blocks, where, role, picking=not self.values):
            self.seen |= dict.fromkeys(piece.names)
            self.lists |= dict.fromkeys(piece.lists)
            limits.check_width(where, len(self.seen), picking=not self.values)
            cells: dict[str, pa.Array] = {}
            for own, column in piece.cells.items():
                for name in asked(own) or [self._first_spelling(own)]:
                    # Rows may spell a name in different ways. In one row, the spelling that was asked for wins.
                    other = cells.get(name, column)
                    cells[name] = pc.coalesce(column, other) if own == name else pc.coalesce(other, column)
            yield Chunk(piece.lines, cells)


def _totals_error(totals: Totals, where: str, footer: int) -> SketchError:
    them = "it" if len(totals.lines) == 1 else "them"
    if totals.is_footer:
        leaving = f"pass --footer-rows {footer + len(totals.lines)} to leave out {totals.listing}"
    elif totals.is_whole:
        leaving = f"pass --totals skip to leave out {totals.listing}"
    else:
        leaving, them = "the file has subtotals that cannot all be found, so delete them", "every row"
    counting = "--footer-rows 0" if totals.is_footer and not footer else "--totals keep"
    return SketchError(
        f"{where}, line {totals.lines[0]}: {totals.first_row} looks like a row of totals: "
        f"{leaving}, or pass {counting} to count {them}"
    )
