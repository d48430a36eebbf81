"""Sorted levels while they are compacted. An item on level h weighs 2**h."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

_MANY_TIMES = 4
_FEW_RUNS = 2  # a stable sort merges so few faster than a fresh sort orders them


class Levels:
    """Each level apart, with a row a sketch, so that work on one level leaves the others alone."""

    def __init__(self, levels: list[Ragged], exact: Array, entropy: Array, runs: Array | None = None) -> None:
        """`runs` counts the sorted runs in each level and row; without it each is one. Levels with more are given away.

        Such a level is sorted only when it is needed, so a few items that rise into it need no merge of their own.
        """
        self._levels = levels
        self._unsorted = {} if runs is None else {h: runs[h] for h in np.flatnonzero(runs.max(axis=1) > 1).tolist()}
        self._entropy = entropy
        self.exact = exact

    def __len__(self) -> int:
        return len(self._levels)

    def coin(self, h: int) -> Array:
        """A fair coin for level h of each sketch."""
        return coins.coin(self._entropy, h)

    def second_coin(self, h: int) -> Array:
        return coins.coin(self._more_entropy, h)

    @cached_property
    def _more_entropy(self) -> Array:
        return coins.mix(self._entropy)

    @property
    def sizes(self) -> Array:
        """The items in each sketch and level."""
        return np.array([level.counts for level in self._levels]).T

    def size(self, h: int) -> Array:
        return self._level(h).counts

    def halve(self, h: int, skip: Array, pairs: Array, picks: Array) -> None:
        """Take `pairs` pairs off level h, after its `skip` lowest items. Item `picks`, 0 or 1, of each moves up."""
        level, end = self._sorted(h), skip + 2 * pairs
        promoted = level.stretch(skip + picks, pairs, 2)
        self._levels[h] = level.without(skip, end)
        if h + 1 in self._unsorted and _MANY_TIMES * len(promoted.values) < len(self._levels[h + 1].values):
            self._levels[h + 1] = self._levels[h + 1].join(promoted)
            self._unsorted[h + 1] = self._unsorted[h + 1] + (pairs > 0)
        else:
            self._levels[h + 1] = self._sorted(h + 1).merge(promoted)
        self.exact = self.exact & (pairs == 0)

    def double(self, h: int, amount: Array) -> None:
        """Turn `amount` items of level h + 1 into two each on level h, which changes no rank."""
        above, none = self._sorted(h + 1), np.zeros_like(amount)
        taken = above.stretch(none, amount)
        self._levels[h + 1] = above.without(none, amount)
        self._levels[h] = self._sorted(h).merge(Ragged(taken.values.repeat(2), 2 * amount))

    def joined(self) -> tuple[Ragged, Array]:
        """A row a sketch with its levels from 0 up, and their sizes."""
        for h in list(self._unsorted):
            self._sorted(h)
        while len(self._levels) > 1 and not len(self._levels[-1].values):
            self._levels.pop()
        return Ragged.join_all(self._levels), self.sizes

    def _sorted(self, h: int) -> Ragged:
        if h in self._unsorted:
            runs = self._unsorted.pop(h)
            self._levels[h] = self._levels[h].sort_own(runs > 1, runs=bool(runs.max() <= _FEW_RUNS))
        return self._level(h)

    def _level(self, h: int) -> Ragged:
        while len(self._levels) <= h:
            self._levels.append(Ragged.empty(len(self.exact), self._levels[0].values.dtype))
        return self._levels[h]
