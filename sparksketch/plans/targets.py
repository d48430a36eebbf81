"""What the driver knows of one column's targets between the passes toward exact answers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.families.tallied import TALLIES, Tally
from sparksketch.grouped.brackets import FAMILY, Question, bracket_ends, pinned, targets_inside
from sparksketch.items.weights import unit_exponent
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged


@dataclass(frozen=True)
class OpenWindows:
    """The windows around the targets that are still open."""

    edges: Ragged  # a row a group: the low and the high end of each window in turn
    targets: Ragged  # a row a window

    @property
    def groups(self) -> Array:
        """Of each window."""
        return self.edges.owners()[::2]


class Targets:
    """Each target's item is proven to lie from its floor to its ceiling, and is expected within its bracket."""

    def __init__(self, question: Question, excerpts: Bank) -> None:
        """`excerpts` has a row for each group, from the first pass."""
        self._question, self._excerpts = question, excerpts
        self._counts = question.all_targets(excerpts)
        self._groups = self._counts.owners()
        self._floor, self._ceiling = excerpts.low[self._groups], excerpts.high[self._groups]
        self._low, self._high = self._floor.copy(), self._ceiling.copy()
        self._read_brackets(np.arange(len(self._groups)), excerpts, self._groups, self._counts.values)

    @property
    def is_settled(self) -> bool:
        return bool((self._floor == self._ceiling).all())

    @property
    def unit_exponents(self) -> Array:
        return unit_exponent(self._excerpts.total, FAMILY.resolution_bits)

    def is_fractional(self, groups: Array) -> Array:
        return self._excerpts.total[groups] > 0

    def slots(self, targets: Array) -> Array:
        return targets % self._question.slots

    def answers(self) -> Bank:
        """Once all are settled, outlines that give the question's exact answers."""
        return pinned(self._excerpts, self._counts, self._floor)

    def windows(self) -> OpenWindows:
        is_open = self._floor != self._ceiling
        targets = self._counts.like(np.arange(len(is_open))).filter(is_open)
        ends = targets.like(self._low[is_open]).join(targets.like(self._high[is_open]))
        # Where a low end equals a high one it stays in front, so brackets that touch make one window.
        order = ends.argsort()
        opened = targets.join(targets.like(np.full(len(targets.values), -1))).values[order]
        is_low = opened >= 0
        depth = np.where(is_low, 1, -1).cumsum()
        is_edge = depth == is_low
        per_window = np.diff(np.flatnonzero(is_edge[is_low]), append=len(targets.values))
        return OpenWindows(ends.like(ends.values[order]).filter(is_edge), Ragged(opened[is_low], per_window))

    def learn(self, windows: OpenWindows, insides: Bank) -> None:
        """`insides` has an excerpt for each window, from another pass."""
        tallies = insides.extra[TALLIES]
        first_checksums = self._excerpts.extra[TALLIES][windows.groups, Tally.CHECKSUM]
        if not np.array_equal(tallies[:, Tally.GROUP_CHECKSUM], first_checksums):
            raise SketchError(
                "the input changed between two passes, so there is no exact answer. Write it out or checkpoint it "
                "first, or pass error= a number above 0, which reads it once"
            )
        targets, rows = windows.targets.values, windows.targets.owners()
        low, high = windows.edges.values[::2][rows], windows.edges.values[1::2][rows]
        inside = targets_inside(
            self._question, insides, rows, self.slots(targets), self.is_fractional(self._groups[targets])
        )
        is_above = inside - insides.n[rows] > tallies[rows, Tally.AT_HIGH]
        is_below = inside <= -tallies[rows, Tally.AT_LOW]
        # Under the inside, over it, or within it: which holds decides the floor and the ceiling.
        is_under, is_over = inside <= 0, inside > insides.n[rows]
        floor = np.select([is_below, is_under, is_over], [self._floor[targets], low, high], insides.low[rows])
        ceiling = np.select([is_above, is_over, is_under], [self._ceiling[targets], high, low], insides.high[rows])
        self._floor[targets] = self._low[targets] = np.maximum(floor, self._floor[targets])
        self._ceiling[targets] = self._high[targets] = np.minimum(ceiling, self._ceiling[targets])
        within = ~(is_under | is_over)
        self._read_brackets(targets[within], insides, rows[within], inside[within])

    def _read_brackets(self, targets: Array, excerpts: Bank, rows: Array, counts: Array) -> None:
        view = FAMILY.view(excerpts)
        first, last = bracket_ends(excerpts, rows, counts)
        for ends, count in ((self._low, first), (self._high, last)):
            items = view.item(rows, count, inclusive=True)
            ends[targets] = np.minimum(np.maximum(items, self._floor[targets]), self._ceiling[targets])
        proven = targets[excerpts.exact[rows] | (counts == 1) | (counts == excerpts.n[rows])]
        self._floor[proven] = self._ceiling[proven] = self._low[proven]
