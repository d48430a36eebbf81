"""The columns that a command asks for, out of text files of either format and under the names that it uses."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.cli import limits, names
from sparksketch.cli.inputs import Inputs, format_by_name
from sparksketch.errors import SketchError
from sparksketch.readers.parquet.listing import File
from sparksketch.readers.text import header, json_shape, jsonl, lines
from sparksketch.readers.text.delimited import Delimited
from sparksketch.readers.text.lines import Chunk
from sparksketch.readers.text.survey import Survey
from sparksketch.readers.text.totals.ledger import Ledger, Totals


class Columns:
    """With no `--column`, every column is read, and the first spelling of its name stands for it."""

    def __init__(self, inputs: Inputs, options: Namespace) -> None:
        self._inputs, self._options = inputs, options
        self._arguments = [*options.by, *options.column, *filter(None, [options.weight])]
        self.keys: list[str] = []
        self.values: list[str] = []
        self.weight: str | None = options.weight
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

    def read(self, file: File) -> Iterator[dict[str, pa.Array]]:
        """Survey a file, and yield its cells as text."""
        where, options = self._inputs.name(file), self._options
        rest = self._blocks(file)
        head = next(rest, b"")
        form = self._inputs.format or format_by_name(file.path) or ("jsonl" if json_shape.is_json(head) else "csv")
        folders = dict(file.partition)
        if form == "jsonl":
            usual, chunks = True, self._from_json(chain([head], rest), head, where, folders)
        else:
            found = header.find(head, where, self._arguments, options.delimiter, options.header_line)
            usual = found.point_is_usual
            chunks = self._from_csv(file, chain([head], rest), found, folders)
        surveys = self.surveys[file.path] = {}
        for numbers, cells in chunks:
            for name in self.named:
                for at in names.matches(name, list(folders)):
                    value = pa.scalar(file.partition[at][1], pa.string())
                    cells.setdefault(name, pa.repeat(value, len(numbers)).cast(pa.binary()))
            for name in cells.keys() - surveys.keys():
                surveys[name] = Survey(
                    name,
                    where,
                    is_key=name in self.keys,
                    forced=next((kind for column, kind in options.type if names.matches(column, [name])), None),
                    nulls=options.null,
                    zeros=options.zero,
                    units=options.unit,
                    mark=options.decimal,
                    order=options.date_order,
                    is_json=form == "jsonl",
                    point_is_usual=usual,
                )
            yield {name: surveys[name].add(numbers, column) for name, column in cells.items()}

    def _blocks(self, file: File) -> Iterator[bytes]:
        return lines.blocks(self._inputs.system, file.path, self._inputs.name(file), self._options.encoding)

    def _choose(self, available: Sequence[str]) -> None:
        """Split the arguments by the first file's names."""
        if self.keys or self.values:
            return

        def exists(name: str) -> list[int]:
            return names.matches(name, available)

        self.keys, self.values = (names.split(given, exists) for given in (self._options.by, self._options.column))
        for key in self.keys:
            if key in (*self.values, self.weight):
                raise SketchError(f"column {key!r} is a key, so it cannot be --column or --weight as well")

    def _other(self, name: str) -> str:
        folded = names.fold(name) or name
        if folded not in self._folded_others:
            self._folded_others[folded] = name
            self.others.append(name)
        return self._folded_others[folded]

    def _from_csv(
        self, file: File, blocks: Iterable[bytes], found: header.Header, folders: Iterable[str]
    ) -> Iterator[Chunk]:
        where, options = self._inputs.name(file), self._options
        wanted = self._positions(found, where, folders)
        if options.totals == "keep" or (options.totals is None and options.footer_rows == 0):
            yield from (chunk for chunk, _ in self._cells(blocks, found, where, wanted))
            return
        ledger = Ledger(found.delimiter, options.decimal, options.unit, point_is_usual=found.point_is_usual)
        for chunk, rows in self._cells(blocks, found, where, wanted):
            ledger.add(chunk.lines, rows, {name: chunk.cells[name] for name in wanted if name not in self.keys})
            if options.totals is None:
                yield chunk
        totals = ledger.totals()
        if totals and not (options.totals == "skip" and totals.is_whole):
            raise _totals_error(totals, where, options.footer_rows or 0)
        if options.totals == "skip":  # only now is it known which rows to leave out, so the file is read again
            skipped = totals.lines if totals else []
            self.notes += [f"{where}: left out the totals on {totals.listing}"] if totals else []
            yield from (chunk for chunk, _ in self._cells(self._blocks(file), found, where, wanted, skipped))

    def _cells(
        self,
        blocks: Iterable[bytes],
        found: header.Header,
        where: str,
        wanted: dict[str, int],
        skipped: Collection[int] = (),
    ) -> Iterator[tuple[Chunk, pa.Array]]:
        reader = Delimited(found, where, self._options.footer_rows or 0, is_ragged=bool(self._options.ragged_rows))
        return reader.chunks(blocks, wanted, skipped)

    def _positions(self, found: header.Header, where: str, folders: Iterable[str]) -> dict[str, int]:
        """The columns to read from a CSV file."""
        available = [*found.names, *(name for name in folders if not names.matches(name, found.names))]
        self._choose(available)
        self.seen |= dict.fromkeys(available)
        wanted = {name: names.position(name, available, where) for name in self.named}
        taken = set(wanted.values())
        limits.check_width(where, len(found.names), picking=not self.values)
        for at, name in enumerate([] if self.values else found.names):
            if not name:
                label = f"number {at + 1} of {where}"
                self.unnamed.append(label)
                wanted[label] = at
            elif name and at not in taken:
                if self._options.header_line is None and re.fullmatch(r"[-+]?[\d.,]*\d", name):
                    raise SketchError(
                        f"{where}, line {found.line}: the header has the number {name!r} as a name. Pass "
                        f"--header-line {found.line} if it is the header, or --header-line 0 if there is none"
                    )
                if self._other(name) in wanted:
                    raise SketchError(f"{where} has two columns named {name!r}: choose columns with --column")
                wanted[self._other(name)] = at
        return {name: at for name, at in wanted.items() if at < len(found.names)}

    def _from_json(self, blocks: Iterable[bytes], head: bytes, where: str, folders: Iterable[str]) -> Iterator[Chunk]:
        members = re.findall(r'"([^"\n]*,[^"\n]*)"\s*:', head[:100_000].decode(errors="replace"))
        self._choose(members)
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
                for name in asked(own) or [self._other(own)]:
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
