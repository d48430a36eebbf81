"""What KLL, REQ and classic sketches share: sorted levels on which an item weighs 2**level."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sparksketch.bank import Bank
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches import coins, thinning
from sparksketch.sketches.family import Family, unsigned_zeros
from sparksketch.sketches.views import View, view_of_levels

_TOP_LEVEL = 60  # KLL's image has no room for more
_MOST_REPEATED = 256  # up to this total, and k, weights are spelled out as repeats


class Levels:
    """The levels of a bank while it is compacted."""

    def __init__(self, rows: list[Ragged], n: Array, exact: Array, seed: int) -> None:
        self.rows = rows
        self.exact = exact
        self._start = list(rows), n, seed
        self._flips: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def size(self, h: int) -> Array:
        return self._reach(h).counts

    def halve(self, h: int, amount: Array, *, lowest: bool = False) -> None:
        """Take an even `amount` of the highest (or lowest) items off level h; one of each two moves up."""
        if self._flips is None:
            self._flips = coins.flips(*self._start)
        level, kept = self.rows[h], self.rows[h].counts - amount
        promoted = level.stretch(kept * (not lowest) + coins.coin(self._flips, h), amount // 2, 2)
        self.rows[h] = level.stretch(amount * lowest, kept)
        self.rows[h + 1] = self._reach(h + 1).merge(promoted)
        self.exact = self.exact & (amount == 0)

    def double(self, h: int, amount: Array) -> None:
        """Turn `amount` items of level h + 1 into two each on level h, which changes no rank."""
        above = self.rows[h + 1]
        taken, self.rows[h + 1] = above.stretch(0 * amount, amount), above.stretch(amount, above.counts - amount)
        self.rows[h] = self.rows[h].merge(Ragged(taken.values.repeat(2), 2 * amount))

    def _reach(self, h: int) -> Ragged:
        while len(self.rows) <= h:
            self.rows.append(Ragged.empty(len(self.exact), self.rows[0].values.dtype))
        return self.rows[h]


class LeveledFamily(Family):
    @property
    def tail(self) -> thinning.Tail:
        """The end toward which the error shrinks."""
        return None

    @abstractmethod
    def fit(self, levels: Levels, head: Bank, parts: Bank, sizes: Array) -> dict[str, Array]:
        """The compaction rule: make the levels fit, and return the bank's `extra`."""

    def view(self, bank: Bank) -> View:
        return view_of_levels(bank)

    def compact(self, head: Bank, parts: Bank, sizes: Array, shifts: Array, seed: int) -> Bank:
        rows = parts.levels
        if shifts.any():
            rows = _shifted(parts.levels, shifts)
            head = replace(head, exact=head.exact & ~Ragged(_loses_items(parts, shifts), sizes).reduce(np.logical_or))
        if len(sizes) < len(parts):
            rows = [_pooled(level, sizes) for level in rows]
        if head.total.any():
            head = replace(head, n=np.sum([level.counts << h for h, level in enumerate(rows)], axis=0))
        levels = Levels(list(rows), head.n, head.exact, seed)
        extra = self.fit(levels, head, parts, sizes)
        while len(levels) > 1 and not len(levels.rows[-1].values):
            levels.rows.pop()
        return replace(head, levels=levels.rows, exact=levels.exact, extra=extra)

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        k = int(head.k.max(initial=0))
        # What is this long cannot stay exact in any family.
        long = (items.counts >= max(thinning.LONG, 64 * k)) & (items.values.dtype != object)
        if counts is None:
            levels = self._thinned(items, long, k, seed)
        else:
            if long.any():
                items, counts = self._resampled(items, counts, long, k, seed)
            levels = _by_bits(items, counts.values, head.n <= min(k, _MOST_REPEATED))
        return replace(head, levels=levels, exact=~long)

    def _thinned(self, items: Ragged, long: Array, k: int, seed: int) -> list[Ragged]:
        pieces: dict[int, list[Array]] = defaultdict(list)
        counts: dict[int, Array] = defaultdict(lambda: np.zeros(len(items), np.int64))
        for row in np.flatnonzero(long):
            for h, piece in thinning.thin(items.row(row), k, self.tail, coins.stream(items.row(row), seed)):
                pieces[h].append(piece)
                counts[h][row] += len(piece)
        nothing = items.values[:0]
        levels = [Ragged(np.concatenate([nothing, *pieces[h]]), counts[h]) for h in range(max([0, *pieces]) + 1)]
        if not long.all():
            levels[0] = levels[0].join(items.only(~long))
        return [level.like(unsigned_zeros(level.values)).sorted() for level in levels]

    def _resampled(self, items: Ragged, counts: Ragged, long: Array, k: int, seed: int) -> tuple[Ragged, Ragged]:
        fewer = [
            thinning.resample(items.row(row), counts.row(row), k, self.tail, coins.stream(items.row(row), seed))
            for row in np.flatnonzero(long)
        ]
        lengths = np.zeros(len(items), np.int64)
        lengths[long] = [len(kept) for kept, _ in fewer]
        new_items, new_counts = (Ragged(np.concatenate(arrays), lengths) for arrays in zip(*fewer, strict=True))
        return items.only(~long).join(new_items), counts.only(~long).join(new_counts)


def _pooled(level: Ragged, sizes: Array) -> Ragged:
    pooled = level.pool(sizes)
    if len(level.values) == level.counts[0]:  # there is at most one run
        return pooled
    runs = Ragged(level.counts > 0, sizes).sums()
    return pooled.sorted(runs > 1, runs=runs.max() <= 8)


def _by_bits(items: Ragged, counts: Array, as_repeats: Array) -> list[Ragged]:
    """One copy of an item on level h for each set bit h of its count, which loses nothing."""
    order = items.argsort()
    values, counts = unsigned_zeros(items.values[order]), counts[order]
    repeats = counts * items.spread(as_repeats)
    counts = counts - repeats
    levels = []
    for h in range(min(max(int(counts.max(initial=0)).bit_length(), 1), _TOP_LEVEL + 1)):
        copies = counts >> h if h == _TOP_LEVEL else counts >> h & 1
        copies = copies + repeats if h == 0 else copies
        levels.append(Ragged(values.repeat(copies), items.like(copies).sums()))
    return levels


def _shifted(levels: list[Ragged], shifts: Array) -> list[Ragged]:
    """Move each sketch's items up by its shift. What sinks under level 0 weighs less than a count, and goes."""
    values = np.concatenate([level.values for level in levels])
    owners = np.concatenate([level.owners() for level in levels])
    new_level = np.arange(len(levels)).repeat([len(level.values) for level in levels]) + shifts[owners]
    order = np.argsort(new_level * len(shifts) + owners, kind="stable")
    cuts = new_level[order].searchsorted(np.arange(max(new_level.max(), 0) + 2))
    chosen = [order[start:end] for start, end in pairwise(cuts)]
    return [Ragged(values[index], np.bincount(owners[index], minlength=len(shifts))) for index in chosen]


def _loses_items(parts: Bank, shifts: Array) -> Array:
    """Which exact parts hold an item so light that all of its copies sink in `_shifted`."""
    at_risk = parts.exact & (shifts < 0)
    items, stays = Ragged.empty(len(parts), parts.low.dtype), Ragged.empty(len(parts), bool)
    for h, level in enumerate(level.only(at_risk) for level in parts.levels):
        items, stays = items.join(level), stays.join(level.like(level.spread(h + shifts >= 0)))
    order = items.argsort()
    opens = items.like(items.values[order]).changes()
    survives = Ragged(stays.values[order], np.diff(np.flatnonzero(opens), append=len(opens))).reduce(np.logical_or)
    return Ragged(~survives, items.like(opens).sums()).reduce(np.logical_or, False)
