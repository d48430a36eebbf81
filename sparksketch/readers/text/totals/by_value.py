"""Totals that no known word labels, told by the arithmetic of one column.

Small round numbers add up by chance, as 1, 2 and 3 do. So a sum counts only if it has several terms or is *fine*:
many times the largest step that divides all the values.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sparksketch.kernels.arrays import Array

EDGE = 8  # rows at either end of a table in which its totals are looked for
_SEVERAL = 3
_COARSE, _FAIRLY_FINE, _FINE, _VERY_FINE = 3, 20, 100, 1000
_FEW_ROWS = 100


class Evidence(IntEnum):
    WEAK = 1  # enough if the row also looks unlike the others
    FAIR = 2  # enough unless most columns do not add up
    SURE = 3


class Finding(NamedTuple):
    lines: list[int]
    evidence: Evidence
    is_whole: bool = True  # false if the table has subtotals that were not found


@dataclass(frozen=True)
class Column:
    """A column's numbers in order. In a long table, one entry stands for all the rows far from both ends."""

    lines: Array
    sums: Array
    counts: Array
    peaks: Array  # the largest magnitudes
    decimals: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Array) -> Column:
        return Column(self.lines[rows], self.sums[rows], self.counts[rows], self.peaks[rows], self.decimals[rows])

    def followed_by(self, other: Column) -> Column:
        return Column(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def squeezed(self) -> Column:
        middle = self[EDGE:-EDGE]
        parts = middle.lines[0], middle.sums.sum(), middle.counts.sum(), middle.peaks.max(), middle.decimals.max()
        return self[:EDGE].followed_by(Column(*(np.array([part]) for part in parts))).followed_by(self[-EDGE:])

    @property
    def step(self) -> float:
        """The value of the last digit that is written."""
        return 10.0 ** -int(self.decimals.max())

    @property
    def terms(self) -> int:
        return int(self.counts[self.peaks > 0].sum())

    def fineness(self, value: float) -> float:
        steps = np.rint(np.append(self.sums, value) / self.step)
        divisor = np.gcd.reduce(steps.astype(np.int64)) if np.abs(steps).max() < 2**53 else 1
        return abs(value) / self.step / max(int(divisor), 1)


def find(column: Column) -> Finding | None:
    """Totals stand under their rows or over them."""
    if len(column) < 3:
        return None
    finders = (_subtotals, _footer, _total_of_subtotals, _lone_average)
    findings = [finding for rows in (column, column[::-1]) for finder in finders if (finding := finder(rows))]
    return max(findings, key=lambda each: (each.evidence, each.is_whole, len(each.lines)), default=None)


def _adds_up(rows: Column, total: float) -> bool:
    error = abs(rows.sums.sum() - total)
    if error <= 1e-13 * np.abs(rows.sums).sum():
        return total != 0
    # A spreadsheet shows rounded values, and adds the exact ones.
    rounding = rows.step * np.sqrt(rows.counts.sum()) * 0.75
    return bool(error <= rounding and abs(total) >= 5 * _VERY_FINE * rounding and rows.counts.sum() >= _SEVERAL)


def _is_mean(rows: Column, other: Column) -> bool:
    """Whether the one row of `other` holds the mean, rounded as it is written."""
    if len(other) != 1 or other.counts[0] != 1 or not len(rows):
        return False
    mean = rows.sums.sum() / rows.counts.sum()
    return bool(abs(mean - other.sums[0]) <= other.step / 2 + 1e-12 * abs(mean))


def _footer(column: Column) -> Finding | None:
    """A sum of all the rows before it, near the end, with perhaps their mean beside it."""
    for end in range(max(len(column) - EDGE, 2), len(column)):
        rows, first, second = column[:end], column[end : end + 1], column[end + 1 : end + 2]
        if _adds_up(rows, first.sums[0]):
            total, average = first.sums[0], second if _is_mean(rows, second) else None
        elif len(second) and _adds_up(rows, second.sums[0]) and _is_mean(rows, first):
            total, average = second.sums[0], first
        else:
            continue
        stop = end + (1 if average is None else 2)
        if evidence := _evidence_of_sum(rows, total, average, is_last=stop == len(column)):
            return Finding(column.lines[end:stop].tolist(), evidence)
    return None


def _evidence_of_sum(rows: Column, total: float, average: Column | None, *, is_last: bool) -> Evidence | None:
    fineness = rows.fineness(total)
    if rows.terms < 2:
        return None
    if fineness >= _VERY_FINE:
        return Evidence.SURE
    # With both signs, a sum may be no larger than its terms, and then a value hits it by chance more often.
    if abs(total) <= rows.peaks.max():
        is_rare = fineness >= _FINE and rows.counts.sum() <= _FEW_ROWS
        return (Evidence.FAIR if is_rare else Evidence.WEAK) if is_last else None
    if fineness >= _FINE:
        return Evidence.SURE
    if not is_last:
        return Evidence.WEAK if fineness >= _FAIRLY_FINE else None
    has_telling_average = average is not None and (average.step < rows.step or fineness > 2 * _COARSE)
    if rows.terms >= _SEVERAL or has_telling_average:
        return Evidence.SURE if fineness >= _FAIRLY_FINE else Evidence.FAIR
    return Evidence.WEAK if fineness > _COARSE else None


def _subtotals(column: Column) -> Finding | None:
    """Groups of rows that each end in their sum and that fill the table, with or without a grand total."""
    if len(column) < 5 or column.counts.max() > 1:
        return None
    grand = _adds_up(column[:-1], 2 * column.sums[-1])
    body = column[:-1] if grand else column
    ends = _ends_of_groups(body)
    if len(ends) < 2:
        return None
    terms = np.diff(np.cumsum(body.peaks > 0)[ends], prepend=0) - 1
    starts = np.concatenate([[0], ends[:-1] + 1])
    # Of two terms, as 1, 1, 2 and 1, 2, 3 have them.
    by_chance = np.isclose(body.sums[ends, None], body.sums[starts, None] * [1.5, 2, 3]).any(axis=1)
    telling = int(((terms >= _SEVERAL) | ((terms == 2) & ~by_chance)).sum())
    lines = [*body.lines[ends].tolist(), *column.lines[len(body) :].tolist()]
    if (grand and terms.max() > 1) or (telling and body.fineness(body.peaks.max()) >= _FINE):
        return Finding(lines, Evidence.SURE)
    if telling > 1:
        return Finding(lines, Evidence.SURE if body.fineness(body.peaks.max()) >= _FAIRLY_FINE else Evidence.FAIR)
    return Finding(lines, Evidence.WEAK) if telling else None


def _ends_of_groups(column: Column) -> Array:
    """Empty unless the groups reach back to the first row."""
    if np.abs(column.sums).sum() / column.step >= 2**53:
        return np.empty(0, np.int64)
    steps = np.rint(column.sums / column.step).astype(np.int64)
    before = np.cumsum(steps) - steps
    order = np.argsort(before, kind="stable")
    # A sum's group starts where the running total was less by that sum.
    starts = order[np.minimum(np.searchsorted(before[order], before - steps), len(order) - 1)]
    closes_group = (before[starts] == before - steps) & (starts < np.arange(len(steps))) & (steps != 0)
    ends, end = [], len(steps) - 1
    while end >= 0 and closes_group[end]:
        ends.append(end)
        end = starts[end] - 1
    return np.array(ends[::-1] if end < 0 else [], np.int64)


def _total_of_subtotals(column: Column) -> Finding | None:
    """Each level of subtotals counts every value once more."""
    rows, total = column[:-1], column.sums[-1]
    stands_out = abs(total) > rows.peaks.max() and rows.terms > _SEVERAL and rows.fineness(total) >= _VERY_FINE
    if stands_out and any(_adds_up(rows, levels * total) for levels in (2, 3, 4)):
        return Finding([int(column.lines[-1])], Evidence.SURE, is_whole=False)
    return None


def _lone_average(column: Column) -> Finding | None:
    """A last row that is the mean, and has more decimals than the others or too many digits to be so by chance."""
    rows, last = column[:-1], column[-1:]
    values = rows.sums[rows.counts == 1]
    if not _is_mean(rows, last) or np.ptp(values) == 0:
        return None
    spread = rows.fineness(last.sums[0]) * values.std() / max(abs(last.sums[0]), rows.step)
    enough = _FINE if rows.counts.sum() <= _FEW_ROWS else _FINE * _VERY_FINE
    if rows.terms < _SEVERAL and spread < enough:
        return None
    is_rare = last.step < rows.step or (last.step == rows.step and spread >= enough)
    return Finding(last.lines.tolist(), Evidence.FAIR if is_rare else Evidence.WEAK)
