"""What is kept of a file, block by block, to find its rows of totals at the end. It does not grow with the file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.chunks import excerpt
from sparksketch.readers.text.plain import PlainNumbers
from sparksketch.readers.text.totals import by_label, by_value, figures, labels, standing
from sparksketch.readers.text.totals.by_label import Labelled, Unlabelled
from sparksketch.readers.text.totals.by_value import EDGE, Column, Evidence, Finding
from sparksketch.readers.text.totals.figures import Figures

_COLUMNS = 6  # of numbers, that are added up
_ROWS = 100_000  # that are kept one by one
_SAMPLE = 1000
_LISTED = 8


class Totals(NamedTuple):
    lines: list[int]
    first_row: str  # as a message shows it
    is_footer: bool  # whether they are the last rows
    is_whole: bool  # false if there are more than these

    @property
    def listing(self) -> str:
        more = f" and {len(self.lines) - _LISTED:,} more" if len(self.lines) > _LISTED else ""
        return ("lines " if len(self.lines) > 1 else "line ") + ", ".join(map(str, self.lines[:_LISTED])) + more


class Ledger:
    def __init__(self, delimiter: str, mark: str | None, units: Sequence[str], *, point_is_usual: bool) -> None:
        self._delimiter = f"\\x{ord(delimiter):02x}"
        self._given_mark, self._units, self._point_is_usual = mark, units, point_is_usual
        self._marks: dict[str, str] = {}  # of the columns that are added up
        self._columns: dict[str, Column] = {}
        self._labelled: list[Labelled] = []
        self._others = Unlabelled(0, np.zeros(0), np.zeros(0))
        self._rows, self._labelled_rows = 0, 0
        self._texts: list[tuple[Array, pa.Array]] = []  # the starts of the rows that a message may show
        self._last_lines = np.empty(0, np.int64)

    def add(
        self, lines: Array, rows: pa.Array, cells: Mapping[str, pa.Array], plain: Mapping[str, PlainNumbers]
    ) -> None:
        """`cells` are those of the columns that may hold numbers, and `plain` those of them that are plain."""
        if not self._rows:
            self._choose_columns(cells)
        read = {
            name: figures.read(cells[name], mark, self._units, plain.get(name)) for name, mark in self._marks.items()
        }
        for name, column in read.items():
            self._extend(name, lines, column)
        kept = self._add_labelled(lines, rows, list(read.values()))
        room = max(_ROWS - self._rows, 0)
        kept[:room] = True
        kept[-EDGE:] = True
        self._texts.append((lines[kept], pc.binary_slice(rows.filter(pa.array(kept)), 0, 300)))
        self._last_lines = np.concatenate([self._last_lines, lines[-_SAMPLE:]])[-_SAMPLE:]
        self._rows += len(lines)

    def totals(self) -> Totals | None:
        lines, has_sum = list[int](), False
        if self._labelled:
            labelled = Labelled.joined(self._labelled)
            found = by_label.find(labelled, self._others)
            lines = labelled.lines[found].tolist()
            has_sum = bool((labelled.kinds[found] >= labels.TOTAL).any()) or len(set(labelled.rows_before[found])) > 1
        is_whole = not lines or self._labelled_rows <= _ROWS
        if not lines or self._rows <= _ROWS:  # the sums of a longer file include the labelled rows
            # Above a labelled total or subtotal, a row that happens to add up is data.
            last_sum = max(lines) if has_sum else 0
            findings = [
                each for each in self._by_value(lines) if each.evidence == Evidence.SURE or each.lines[0] > last_sum
            ]
            lines += [line for finding in findings for line in finding.lines]
            is_whole &= all(finding.is_whole for finding in findings)
        if not lines:
            return None
        lines = sorted(set(lines))
        is_footer = self._last_lines[-len(lines) :].tolist() == lines
        return Totals(lines, self._excerpt_at(lines[0]), is_footer and is_whole, is_whole)

    def _choose_columns(self, cells: Mapping[str, pa.Array]) -> None:
        for name, column in cells.items():
            sample = column[:_SAMPLE]
            mark = self._given_mark or figures.likely_mark(sample, self._units, point_is_usual=self._point_is_usual)
            if len(cells) <= 2 or not np.isnan(figures.read(sample, mark, self._units).values).all():
                self._marks[name] = mark
            if len(self._marks) == _COLUMNS:
                break
        self._others = Unlabelled(0, np.zeros(len(self._marks)), np.zeros(len(self._marks)))

    def _extend(self, name: str, lines: Array, read: Figures) -> None:
        values = read.values
        ones = np.ones(len(values), np.int64)
        every_row = Column(lines, sums=values, counts=ones, peaks=np.abs(values), decimals=read.decimals)
        is_missing = np.isnan(values)
        more = every_row[~is_missing] if is_missing.any() else every_row
        if len(more) > _ROWS:
            more = more.squeezed()
        column = self._columns[name].followed_by(more) if name in self._columns else more
        self._columns[name] = column.squeezed() if column.counts.sum() > _ROWS else column

    def _add_labelled(self, lines: Array, rows: pa.Array, read: list[Figures]) -> Array:
        """Return which rows were kept."""
        has_label, others = labels.has_label(rows, self._delimiter), self._others
        values = np.reshape([column.values for column in read], (len(read), len(lines))).T
        counted = ~np.isnan(values) & ~has_label[:, None]
        terms = np.where(counted, values, 0)
        is_data = counted.any(axis=1) if read else ~has_label  # a note under the totals is not
        kept = has_label.copy()
        if self._labelled_rows > _ROWS:
            kept[:-EDGE] = False
        if kept.any():
            found = labels.read(rows.filter(pa.array(kept)), self._delimiter)
            decimals = np.reshape([column.decimals[kept] for column in read], (len(read), int(kept.sum()))).T
            self._labelled.append(
                Labelled(
                    lines=lines[kept],
                    rows_before=others.rows + np.cumsum(is_data)[kept],
                    kinds=found.kinds,
                    words=found.words,
                    alone=found.alone,
                    values=values[kept],
                    steps=10.0**-decimals,
                    sums_before=others.sums + np.cumsum(terms, axis=0)[kept],
                    counts_before=others.counts + np.cumsum(counted, axis=0)[kept],
                )
            )
        self._labelled_rows += int(has_label.sum())
        others.rows += int(is_data.sum())
        others.sums += terms.sum(axis=0)
        others.counts += counted.sum(axis=0)
        return kept

    def _by_value(self, known: list[int]) -> list[Finding]:
        """What the columns find among the rows that are not known to be totals, where the evidence is enough."""
        columns = [column[~np.isin(column.lines, known)] for column in self._columns.values()]
        findings = list(filter(None, map(by_value.find, columns)))
        votes = Counter(line for finding in findings for line in finding.lines)

        def is_agreed(line: int) -> bool:
            return 2 * votes[line] >= sum(line in column.lines for column in columns)

        def is_enough(finding: Finding) -> bool:
            if finding.evidence == Evidence.SURE or self._stand_apart(finding.lines, known):
                return True
            return finding.evidence == Evidence.FAIR and is_agreed(finding.lines[0])

        return list(filter(is_enough, findings))

    def _stand_apart(self, chosen: list[int], known: list[int]) -> bool:
        if self._rows > _SAMPLE:
            return False
        lines = np.concatenate([lines for lines, _ in self._texts])
        rows = pa.concat_arrays([rows for _, rows in self._texts])
        others = ~np.isin(lines, known)
        return standing.stand_apart(np.isin(lines, chosen)[others], rows.filter(pa.array(others)), self._delimiter)

    def _excerpt_at(self, line: int) -> str:
        for lines, rows in self._texts:
            if line in lines:
                return excerpt(rows[int((lines == line).argmax())].as_py())
        return "the row"
