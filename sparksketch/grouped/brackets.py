"""The reduce side of a pass toward exact answers: each outline is cut down to the few items that the driver needs.

A *target* is one count of one group and column whose item is wanted. Its *bracket* is two items that it should lie
between. A *window* is a bracket, or several that overlap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparksketch.bank import Bank
from sparksketch.families.outline import with_steps
from sparksketch.families.tallied import TALLIES, TalliedOutline, Tally
from sparksketch.grouped.column import SketchColumn, split_evenly
from sparksketch.grouped.merge import Merged
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.positions import positions
from sparksketch.kernels.ragged import Ragged

FAMILY = TalliedOutline()


@dataclass(frozen=True)
class Question:
    """Each group has a target for each *slot*: one a rank, or two where the criterion interpolates."""

    ranks: Sequence[float]
    criterion: str

    @property
    def slots(self) -> int:
        return len(self.ranks) * (2 if self.criterion == "linear" else 1)

    def targets(self, n: Array, is_fractional: Array, slots: Array) -> Array:
        """Element by element."""
        found = positions(n, is_fractional, np.array(self.ranks)[slots % len(self.ranks)], self.criterion)
        return np.where(slots < len(self.ranks), found.first, found.second)

    def all_targets(self, bank: Bank) -> Ragged:
        """A row for each outline, which is empty if that is."""
        counts = (bank.n > 0) * self.slots
        slots = np.tile(np.arange(self.slots), np.count_nonzero(counts))
        return Ragged(self.targets(bank.n.repeat(counts), (bank.total > 0).repeat(counts), slots), counts)


def margins(bank: Bank, rows: Array, targets: Array) -> Array:
    """By how many counts an outline may misplace each target."""
    n = bank.n[rows]
    errors = FAMILY.rank_error(bank, rows, targets / n, 2) * n
    return np.where(bank.exact[rows] | (targets == 1) | (targets == n), 0, np.ceil(errors).astype(np.int64) + 1)


def bracket_ends(bank: Bank, rows: Array, targets: Array) -> tuple[Array, Array]:
    margin = margins(bank, rows, targets)
    return np.maximum(targets - margin, 1), targets + np.minimum(margin, bank.n[rows] - targets)


def pinned(bank: Bank, counts: Ragged, items: Array) -> Bank:
    """Outlines that give these items at these counts, and their own ends. They are of no use anywhere else."""
    filled = bank.n > 0

    def with_ends(first: Array, values: Array, last: Array) -> Ragged:
        before, after = (Ragged(end[filled], filled.astype(np.int64)) for end in (first, last))
        return Ragged.join_all([before, counts.like(values), after]).sorted()

    upto = with_ends(np.ones(len(bank), np.int64), counts.values, bank.n)
    is_new = upto.changes()
    return with_steps(bank, with_ends(bank.low, items, bank.high).filter(is_new), upto.values[is_new])


def _excerpt(bank: Bank, targets: Ragged) -> Bank:
    """Just enough of each outline to bracket its targets."""
    low, high = bracket_ends(bank, targets.owners(), targets.values)
    ends = targets.like(low).join(targets.like(high))
    return pinned(bank, ends, FAMILY.view(bank).item(ends.owners(), ends.values, inclusive=True))


@dataclass
class GroupExcerpts:
    """The finish of the first pass. After the keys and the excerpts comes each group's number of values."""

    question: Question
    columns: int

    def __call__(self, merged: Merged) -> list[pa.Array]:
        values, shelves = np.zeros(merged.sketches.length, np.int64), []
        for shelf in merged.sketches.shelves:
            values[shelf.rows] = shelf.bank.extra[TALLIES][:, Tally.ROWS]
            shelves.append(shelf._replace(bank=_excerpt(shelf.bank, self.question.all_targets(shelf.bank))))
        excerpts = SketchColumn(len(values), shelves).encode()
        return [
            *merged.keys,
            *split_evenly(excerpts, self.columns),
            pa.array(values.reshape(self.columns, -1).sum(axis=0)),
        ]


@dataclass
class WindowExcerpts:
    """The finish of a later pass, whose one key is the number of a window."""

    question: Question
    columns: int
    slots: Ragged  # of the targets in each window
    is_fractional: Array  # for each window

    def __call__(self, merged: Merged) -> list[pa.Array]:
        numbers, shelves = np.tile(merged.keys[0].to_numpy(), self.columns), []
        for shelf in merged.sketches.shelves:
            bank, windows = shelf.bank, numbers[shelf.rows]
            slots = self.slots.take(windows)
            rows = slots.owners()
            inside = targets_inside(self.question, bank, rows, slots.values, self.is_fractional[windows][rows])
            targets = slots.like(inside).filter((inside > 0) & (inside <= bank.n[rows]))
            shelves.append(shelf._replace(bank=_excerpt(bank, targets)))
        excerpts = replace(merged.sketches, shelves=shelves).encode()
        return [*merged.keys, *split_evenly(excerpts, self.columns)]


def targets_inside(question: Question, bank: Bank, rows: Array, slots: Array, is_fractional: Array) -> Array:
    """Targets as counts of their window's inside, of which `bank` has the outlines. They may lie beyond its ends."""
    tallies = bank.extra[TALLIES][rows]
    in_group = question.targets(tallies[:, Tally.GROUP_WEIGHT], is_fractional, slots)
    return in_group - tallies[:, Tally.BELOW] - tallies[:, Tally.AT_LOW]
