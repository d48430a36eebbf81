"""What KLL, REQ and classic sketches share: sorted levels on which an item weighs 2**level."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from dataclasses import replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.family import Family, Parts, scaled_counts, with_extremes_of
from sparksketch.kernels import coins, pooling, thinning
from sparksketch.kernels.arrays import Array, all_of, any_of, unsigned_zeros
from sparksketch.kernels.levels import Levels
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import View, view_of_levels, with_extremes

_TOP_LEVEL = 60  # KLL's image has no room for more
_MOST_REPEATED = 256  # up to this total, and k, weights are spelled out as repeats
_NEVER_EXACT = 64  # times k: a batch that long cannot stay exact in any family


class LeveledFamily(Family):
    @property
    def tail(self) -> thinning.Tail:
        """The end toward which the error shrinks."""
        return None

    @abstractmethod
    def shrink(self, levels: Levels, head: Bank, parts: Parts) -> dict[str, Array]:
        """The compaction rule: make the levels fit, and return the bank's `extra`."""

    def view(self, bank: Bank) -> View:
        return with_extremes(view_of_levels(bank.items, bank.sizes), bank.low, bank.high, bank.n)

    def compact(self, head: Bank, parts: Parts, seed: int) -> Bank:
        bank, exact = parts.bank, head.exact
        if any_of(parts.shifts):
            exact = exact & ~Ragged(_loses_items(bank, parts.shifts), parts.sizes).reduce(np.logical_or)
        if any_of(head.total):
            head = replace(head, n=Ragged(_counts_after(bank.sizes, parts.shifts), parts.sizes).sums())
        checksums = coins.checksums(bank.levels)
        entropy = coins.entropy(Ragged(checksums, parts.sizes * bank.sizes.shape[1]).reduce(np.add), head.n, seed)
        if len(head) == len(bank) and bank.sizes.shape[1] == 1:
            levels = Levels([bank.items], exact, entropy)
        else:
            levels = self._pooled(replace(head, exact=exact), parts, checksums, entropy)
        extra = self.shrink(levels, head, parts)
        items, sizes = levels.joined()
        return replace(head, items=items, sizes=sizes, exact=levels.exact, extra=extra)

    def _pooled(self, head: Bank, parts: Parts, checksums: Array, entropy: Array) -> Levels:
        owners, exact = np.arange(len(head)).repeat(parts.sizes), head.exact
        runs = pooling.Runs.of(parts.bank.items, parts.bank.sizes, owners, parts.shifts)
        if len(head) < len(parts.bank) and len(runs.values) >= pooling.WORTH_THINNING:
            # A lone draft has been thinned already, and is fitted alike in any bank.
            halvings = pooling.strides(runs, head.n, head.k, self.tail) * (parts.sizes > 1)[runs.owners]
            if any_of(halvings):
                exact = exact & (np.bincount(runs.owners, halvings, len(head)) == 0)
                runs = pooling.thinned(runs, halvings, checksums[runs.numbers], entropy)
        levels, runs_in_row = pooling.pool(runs, len(head))
        return Levels(levels, exact, entropy, runs_in_row)

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        k = int(head.k.max(initial=0))
        long = items.counts >= (np.inf if items.values.dtype == object else max(thinning.LONG, _NEVER_EXACT * k))
        if counts is None and not any_of(long):
            items = _sorted_copy(items)
            return replace(with_extremes_of(head, items, is_sorted=True), items=items, sizes=items.counts[:, None])
        head = with_extremes_of(head, items, is_sorted=False)
        if counts is None:
            levels = self._thinned(items, long, k, seed)
        else:
            if any_of(long):
                items, counts = self._resampled(items, counts, long, k, seed)
            levels = _by_bits(items, counts.values, head.n <= min(k, _MOST_REPEATED))
        return _with_levels(replace(head, exact=~long), levels)

    def scaled(self, bank: Bank, factors: Array) -> Bank:
        """A level's weight is fixed, so the items are taken in anew, as if they had come with their new weights."""
        view = self.view(bank)
        weights = view.items.like(view.upto).differences()
        items = view.items.filter(weights > 0)
        head, counts = scaled_counts(bank, items.like(weights[weights > 0]), factors)
        levels = _by_bits(items, counts.values, head.n <= np.minimum(head.k, _MOST_REPEATED))
        return self.fit(_with_levels(head, levels), 0)

    def _thinned(self, items: Ragged, long: Array, k: int, seed: int) -> list[Ragged]:
        pieces: dict[int, list[Array]] = defaultdict(list)
        counts: dict[int, Array] = defaultdict(lambda: np.zeros(len(items), np.int64))
        for row in np.flatnonzero(long):
            for h, piece in thinning.thin(items.row(row), k, self.tail, coins.stream(items.row(row), seed)):
                pieces[h].append(piece)
                counts[h][row] += len(piece)
        nothing = items.values[:0]
        levels = [Ragged(np.concatenate([nothing, *pieces[h]]), counts[h]) for h in range(max(pieces) + 1)]
        if not all_of(long):
            levels[0] = levels[0].join(items.only(~long))
        return list(map(_sorted_copy, levels))

    def _resampled(self, items: Ragged, counts: Ragged, long: Array, k: int, seed: int) -> tuple[Ragged, Ragged]:
        fewer = [
            thinning.resample(items.row(row), counts.row(row), k, self.tail, coins.stream(items.row(row), seed))
            for row in np.flatnonzero(long)
        ]
        lengths = np.zeros(len(items), np.int64)
        lengths[long] = [len(kept) for kept, _ in fewer]
        new_items, new_counts = (Ragged(np.concatenate(arrays), lengths) for arrays in zip(*fewer, strict=True))
        return items.only(~long).join(new_items), counts.only(~long).join(new_counts)


def _with_levels(head: Bank, levels: list[Ragged]) -> Bank:
    return replace(head, items=Ragged.join_all(levels), sizes=np.array([level.counts for level in levels]).T)


def _sorted_copy(items: Ragged) -> Ragged:
    if items.values.dtype.kind != "f":
        return items.sorted()
    return items.like(unsigned_zeros(items.values)).sort_own()


def _by_bits(items: Ragged, counts: Array, as_repeats: Array) -> list[Ragged]:
    """One copy of an item on level h for each set bit h of its count, which loses nothing."""
    order = items.argsort()
    values, counts = unsigned_zeros(items.values[order]), counts[order]
    repeats = np.where(items.spread(as_repeats), counts, 0)
    counts = counts - repeats
    height = max(int(counts.max(initial=0)).bit_length(), 1)
    levels = []
    for h in range(min(height, _TOP_LEVEL + 1)):
        copies = counts >> h if h == _TOP_LEVEL else counts >> h & 1
        if h == 0:
            copies = copies + repeats
        levels.append(Ragged(values.repeat(copies), items.like(copies).sums()))
    return levels


def _counts_after(sizes: Array, shifts: Array) -> Array:
    """The weight of each part once its levels have moved up by its shift, and those under level 0 have gone."""
    levels = np.arange(sizes.shape[1]) + shifts[:, None]
    return np.where(levels >= 0, sizes << levels.clip(0, 62), 0).sum(axis=1)


def _loses_items(parts: Bank, shifts: Array) -> Array:
    """Which exact parts hold an item so light that all of its copies sink under level 0."""
    at_risk = parts.exact & (shifts < 0)
    level_stays = np.arange(parts.sizes.shape[1]) + shifts[:, None] >= 0
    stays = parts.items.like(parts.levels.spread(level_stays.ravel())).only(at_risk)
    items = parts.items.only(at_risk)
    order = items.argsort()
    opens = items.like(items.values[order]).changes()
    copies = Ragged(stays.values[order], np.diff(np.flatnonzero(opens), append=len(opens)))
    survives = copies.reduce(np.logical_or)
    return Ragged(~survives, items.like(opens).sums()).reduce(np.logical_or, False)
