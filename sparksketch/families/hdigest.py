"""The h-digest, after an idea of Hugo Villeneuve's: real input values with estimated ranks.

A batch, a single value and a merge are one step: add up the parts' curves of rank by value, then keep the
values nearest the target ranks. An entry's weight is its rank less the rank before it. Ranks are rounded to
whole counts, and a repeated value is kept twice, with its first and its last rank.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.families.digests import (
    DigestFamily,
    distinct,
    entries,
    over_repeats,
    pooled,
    spelled_out,
    with_entries,
)
from sparksketch.families.family import Parts, Shelf, scaled_counts
from sparksketch.formats import hdigest
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array, all_of, ranges
from sparksketch.kernels.curves import add_curves
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import MOST_WEIGHT, Curve, snap

# Coefficients of x, x**2, ... on 0 to 1/2. Every curve is mirrored about (1/2, 1/2).
_CURVES = {
    "uniform": (1,),
    "triangular": (0, 2),
    "smoothstep": (0, 3, -2),
    "smootherstep": (0, 0, 10, -15, 6),
    "quintic": (0, 5, -10, 10, -4),
    "septic": (0, 7, -28, 70, -98, 70, -20),
    "rms": (0, 15 / 7, 10 / 7, -30 / 7, 12 / 7),
}


def _nearest_entries(curves: Curve, aims: Ragged) -> tuple[Ragged, Array]:
    """For each curve, its points nearest the ranks aimed at, and their ranks. The ends are always among them."""
    owners = aims.owners()
    first, last = curves.items.starts, curves.items.offsets[1:] - 1
    reaching = curves.items.like(curves.upto).search(owners, aims.values, right=False)
    above = np.minimum(reaching, last[owners])
    under = np.maximum(above - 1, first[owners])
    under_is_nearer = aims.values - curves.upto[under] < curves.below[above] + 1 - aims.values
    chosen = np.where(under_is_nearer, under, above)
    chosen[aims.starts], chosen[aims.offsets[1:] - 1] = first, last

    # A repeated value that several targets choose is kept twice, with the first and the last rank of its run.
    opens = aims.like(chosen).changes()
    closes = np.roll(opens, -1)
    is_repeated = curves.upto[chosen] - curves.below[chosen] >= 1.5
    kept = opens | (closes & is_repeated)
    wanted = np.select([opens & closes, opens], [aims.values, 0], np.inf)
    ranks = np.clip(wanted, curves.below[chosen] + 1, curves.upto[chosen])
    return aims.like(curves.items.values[chosen]).filter(kept), ranks[kept]


def _made_to_rise(ranks: Ragged, n: Array) -> Array:
    """Rounded ranks made to rise strictly and to end at n, where doubles or tiny weights made them collide."""
    later = ranks.spread(ranks.offsets[1:] - 1) - np.arange(len(ranks.values))
    latest = ranks.spread(n) - later
    result = np.where(later > 0, np.minimum(ranks.values, latest), latest)
    while len(stuck := np.flatnonzero((result[1:] <= result[:-1]) & (later[:-1] > 0))):
        result[stuck + 1] = result[stuck] + 1
    return result


@dataclass(frozen=True)
class HDigestFamily(DigestFamily):
    code = hdigest.FAMILY
    title = "h-digest"
    largest_k = hdigest.MAX_SIZE
    targets: hdigest.Targets

    def __str__(self) -> str:
        return f"h-digest (targets={self.targets!r})"

    def grown(self, k: Array, room: Array | int) -> Array:
        """Targets on a curve are subdivided, so that the old ones stay among them. Given ones cannot be."""
        if not isinstance(self.targets, str):
            return k
        return (k - 1) * np.minimum(room, (self.largest_k - 1) // (k - 1)) + 1

    def coarseness(self, k: int, ranks: Array) -> Array:
        """The way to the nearest target, as far as which the digest only interpolates."""
        targets = self.probabilities(np.array([k])).values
        above = targets.searchsorted(ranks).clip(1, k - 1)
        return np.minimum(ranks - targets[above - 1], targets[above] - ranks)

    def probabilities(self, sizes: Array) -> Ragged:
        if not isinstance(self.targets, str):
            return Ragged(np.tile(self.targets, len(sizes)), sizes)
        x = ranges(np.zeros(len(sizes), np.int64), sizes) / (sizes - 1).repeat(sizes)
        lower = np.polyval([*_CURVES[self.targets][::-1], 0], np.minimum(x, 1 - x))
        return Ragged(np.where(x > 0.5, 1 - lower, lower), sizes)

    def compact(self, head: Bank, parts: Parts, seed: int) -> Bank:
        values, weights = entries(parts.bank)
        whole = parts.bank.exact
        # Parts that still hold every item need no interpolation: sorting adds them up.
        known, weights, _ = pooled(values.only(whole), weights[values.spread(whole)], parts.sizes, parts.shifts)
        known, firsts = distinct(known)
        weights = over_repeats(weights, firsts)
        exact = head.exact & (known.counts <= head.k)
        kept, kept_weights = known.only(exact), known.like(weights).only(exact)
        kept, spelled = spelled_out(kept, kept_weights.values, kept_weights.sums() <= head.k)
        kept_weights = kept.like(spelled)
        if not all_of(exact):
            upto = known.like(weights).cumsum()
            steps = Curve(known, upto.astype(np.float64), (upto - weights).astype(np.float64))
            pairs, ranks = self._trim(self._union(steps, ~exact, *parts), head, ~exact)
            kept, kept_weights = kept.join(pairs), kept_weights.join(pairs.like(ranks))
        return with_entries(replace(head, exact=exact), kept, kept_weights.values)

    def _union(self, steps: Curve, wanted: Array, parts: Bank, sizes: Array, shifts: Array) -> Curve:
        """For each wanted sketch, the sum of its exact parts' `steps` and the curves of its other parts."""
        rough = np.flatnonzero(~parts.exact)
        filled = np.flatnonzero(wanted & (steps.items.counts > 0))
        if not len(rough):
            return steps if wanted.all() else steps.take(filled)
        curves = self.view(parts.take(rough))
        factor = curves.items.spread(np.ldexp(1.0, shifts[rough]))
        curves = Curve.stack([steps.take(filled), Curve(curves.items, curves.upto * factor, curves.below * factor)])
        owners = np.concatenate([filled, np.arange(len(sizes)).repeat(sizes)[rough]])
        # Sums of doubles depend on their order, so that is taken from the content.
        words = coins.mix(coins.mix(coins.bits(curves.items.values)) + coins.bits(curves.upto))
        order = np.lexsort((curves.items.like(words).reduce(np.add), owners))
        return add_curves(curves.take(order), np.bincount(owners, minlength=len(sizes))[wanted])

    def _trim(self, curves: Curve, head: Bank, rows: Array) -> tuple[Ragged, Array]:
        """Keep the value nearest each target. Returns rows for all of `head`, and the entries' weights."""
        total = curves.upto[curves.items.offsets[1:] - 1]
        targets = self.probabilities(head.k[rows])
        totals = targets.spread(total)
        aims = targets.like(np.maximum(np.ceil(snap(targets.values * totals, totals)), 1))
        values, ranks = _nearest_entries(curves, aims)

        is_fractional = head.total[rows] > 0
        n = np.where(is_fractional, np.rint(np.where(is_fractional, total, 0)).astype(np.int64), head.n[rows])
        rounded = np.floor(ranks + 0.5).clip(1, MOST_WEIGHT).astype(np.int64)
        weights = values.like(_made_to_rise(values.like(rounded), n)).differences()
        lengths = np.zeros(len(head), np.int64)
        lengths[rows] = values.counts
        return Ragged(values.values, lengths), weights

    def view(self, bank: Bank) -> Curve:
        values, weights = entries(bank)
        ranks = values.like(weights).cumsum()
        points, firsts = distinct(values)
        below = ranks - np.where(values.spread(bank.exact), weights, 1)
        below[values.starts[values.counts > 0]] = 0
        upto, below = over_repeats(ranks, firsts, np.maximum), over_repeats(below, firsts, np.minimum)
        return Curve(points, upto.astype(np.float64), below.astype(np.float64))

    def scaled(self, bank: Bank, factors: Array) -> Bank:
        values, weights = entries(bank)
        head, counts = scaled_counts(bank, values.like(weights), factors)
        return with_entries(head, values, counts.values)

    def write(self, bank: Bank) -> list[Ragged]:
        return hdigest.write(bank, self.targets)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        for alike, targets, bank in hdigest.read(cursors, dtype):
            yield Shelf(alike.rows, cls(targets), bank)

    def write_image(self, bank: Bank) -> list[Ragged]:
        raise SketchError("Apache DataSketches has no h-digest; use another family for exchange")
