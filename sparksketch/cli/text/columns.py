"""The columns that a command asks for, out of text files of either format and under the names that it uses."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.cli import names
from sparksketch.cli.inputs import Inputs, format_by_name
from sparksketch.cli.text import header, jsonl, lines
from sparksketch.cli.text.delimited import Delimited
from sparksketch.cli.text.lines import Chunk
from sparksketch.cli.text.survey import Survey
from sparksketch.errors import SketchError
from sparksketch.parquet.listing import File


class Columns:
    """With no `--column`, every column is read, and the first spelling of its name stands for it."""

    def __init__(self, inputs: Inputs, options: Namespace) -> None:
        self._inputs, self._options = inputs, options
        self._arguments = [*options.by, *options.column, *filter(None, [options.weight])]
        self.keys: list[str] = []
        self.values: list[str] = []
        self.weight: str | None = options.weight
        self.others: list[str] = []  # that nobody named
        self.seen: dict[str, None] = {}  # the files' own names
        self.surveys: dict[str, dict[str, Survey]] = {}  # by path and column

    @property
    def named(self) -> list[str]:
        return [*self.keys, *self.values, *filter(None, [self.weight])]

    def read(self, file: File) -> Iterator[dict[str, pa.Array]]:
        """Survey a file, and yield its cells as text."""
        where, options = self._inputs.name(file), self._options
        rest = lines.blocks(self._inputs.system, file.path, where, options.encoding)
        head = next(rest, b"")
        form = self._inputs.format or format_by_name(file.path) or ("jsonl" if head.lstrip()[:1] == b"{" else "csv")
        folders = dict(file.partition)
        if form == "jsonl":
            usual, chunks = True, self._from_json(chain([head], rest), head, where, folders)
        else:
            found = header.find(head, where, self._arguments, options.delimiter, options.header_line)
            usual = found.delimiter in (",", header.NO_DELIMITER)
            chunks = self._from_csv(chain([head], rest), found, where, folders)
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
                    mark=options.decimal,
                    order=options.date_order,
                    is_json=form == "jsonl",
                    point_is_usual=usual,
                )
            yield {name: surveys[name].add(numbers, column) for name, column in cells.items()}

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
        if not (found := names.matches(name, self.others)):
            self.others.append(name)
        return self.others[found[0]] if found else name

    def _from_csv(
        self, blocks: Iterable[bytes], found: header.Header, where: str, folders: Iterable[str]
    ) -> Iterator[Chunk]:
        available = [*found.names, *(name for name in folders if not names.matches(name, found.names))]
        self._choose(available)
        self.seen |= dict.fromkeys(available)
        wanted = {name: names.position(name, available, where) for name in self.named}
        for at, name in enumerate([] if self.values else found.names):
            if name and at not in wanted.values():
                if self._options.header_line is None and re.fullmatch(r"[-+]?[\d.,]*\d", name):
                    raise SketchError(
                        f"{where}, line {found.line}: the header has the number {name!r} as a name. Pass "
                        f"--header-line {found.line} if it is the header, or --header-line 0 if there is none"
                    )
                if self._other(name) in wanted:
                    raise SketchError(f"{where} has two columns named {name!r}: choose columns with --column")
                wanted[self._other(name)] = at
        within = {name: at for name, at in wanted.items() if at < len(found.names)}
        return Delimited(found, where, self._options.footer_rows).chunks(blocks, within)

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

        for (numbers, by_own), found in jsonl.chunks(blocks, where, role):
            self.seen |= dict.fromkeys(found)
            cells: dict[str, pa.Array] = {}
            for own, column in by_own.items():
                for name in asked(own) or [self._other(own)]:
                    # Rows may spell a name in different ways. In one row, the spelling that was asked for wins.
                    other = cells.get(name, column)
                    cells[name] = pc.coalesce(column, other) if own == name else pc.coalesce(other, column)
            yield Chunk(numbers, cells)
