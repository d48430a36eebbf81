"""The h-digest, after an idea of Hugo Villeneuve's: real input values with estimated ranks.

A batch, a single value and a merge are one step: add up the parts' curves of rank by value, then keep the
values nearest the target ranks. An entry's weight is its rank less the rank before it. Ranks are rounded to
whole counts, and a repeated value is kept twice, with its first and its last rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError, whole_number
from sparksketch.formats import hdigest
from sparksketch.formats.wire import Reader
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_arrow, as_doubles
from sparksketch.ragged import Array, Ragged, ranges
from sparksketch.sketches import coins
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.digests import DigestFamily, add_runs, entries, pooled, runs, spelled_out, with_entries
from sparksketch.sketches.family import Family
from sparksketch.sketches.queries import snap
from sparksketch.sketches.views import Curve

DEFAULT_SIZE = 64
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


def _add(curves: Curve, left: Array, right: Array) -> Curve:
    """For each pair of rows, the curve of their union."""
    values, _ = runs(curves.items.take(left).merge(curves.items.take(right)))
    upto, below = (
        curves.weight(values.spread(left), values.values, inclusive=inclusive)
        + curves.weight(values.spread(right), values.values, inclusive=inclusive)
        for inclusive in (True, False)
    )
    return Curve(values, upto, below)


def _sum(curves: Curve, sizes: Array) -> Curve:
    """Add up consecutive curves, `sizes` to a sum, two at a time so that many parts cost n log n."""
    while sizes.max() > 1:
        place = ranges(np.zeros(len(sizes), np.int64), sizes)
        even = np.flatnonzero(place % 2 == 0)
        paired = (place + 1 < sizes.repeat(sizes))[even]
        added = Curve.stack([curves.take(even[~paired]), _add(curves, even[paired], even[paired] + 1)])
        curves, sizes = added.take(paired.argsort(kind="stable").argsort()), (sizes + 1) // 2
    return curves


def _rising(ranks: Ragged, n: Array) -> Array:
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
    targets: hdigest.Targets

    def __str__(self) -> str:
        return f"h-digest (targets={self.targets!r})"

    def probabilities(self, sizes: Array) -> Ragged:
        if not isinstance(self.targets, str):
            return Ragged(np.tile(self.targets, len(sizes)), sizes)
        x = ranges(np.zeros(len(sizes), np.int64), sizes) / (sizes - 1).repeat(sizes)
        lower = np.polyval([*_CURVES[self.targets][::-1], 0], np.minimum(x, 1 - x))
        return Ragged(np.where(x > 0.5, 1 - lower, lower), sizes)

    def compact(self, head: Bank, parts: Bank, sizes: Array, shifts: Array, seed: int) -> Bank:
        values, weights = entries(parts)
        # Parts that still hold every item need no interpolation: sorting adds them up.
        known, weights, _ = pooled(values.only(parts.exact), weights[values.spread(parts.exact)], sizes, shifts)
        known, opens = runs(known)
        weights = add_runs(weights, opens)
        exact = head.exact & (known.counts <= head.k)
        kept, kept_weights = known.only(exact), known.like(weights).only(exact)
        kept, spelled = spelled_out(kept, kept_weights.values, kept_weights.sums() <= head.k)
        kept_weights = kept.like(spelled)
        if not exact.all():
            upto = known.like(weights).cumsum()
            steps = Curve(known, upto.astype(np.float64), (upto - weights).astype(np.float64))
            pairs, ranks = self._trim(self._union(steps, ~exact, parts, sizes, shifts), head, ~exact)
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
        return _sum(curves.take(order), np.bincount(owners, minlength=len(sizes))[wanted])

    def _trim(self, curves: Curve, head: Bank, rows: Array) -> tuple[Ragged, Array]:
        """Keep the value nearest each target. Returns rows for all of `head`, and the entries' weights."""
        first, last = curves.items.starts, curves.items.offsets[1:] - 1
        total, targets = curves.upto[last], self.probabilities(head.k[rows])
        owner = targets.owners()
        aim = np.maximum(np.ceil(snap(targets.values * total[owner], total[owner])), 1)
        above = np.minimum(curves.items.like(curves.upto).search(owner, aim, right=False), last[owner])
        under = np.maximum(above - 1, first[owner])
        chosen = np.where(aim - curves.upto[under] < curves.below[above] + 1 - aim, under, above)
        chosen[targets.starts], chosen[targets.offsets[1:] - 1] = first, last
        # A value that several targets choose shows both ends of its run.
        opens = targets.like(chosen).changes()
        closes = np.roll(opens, -1)
        shown = opens | (closes & (curves.upto[chosen] - curves.below[chosen] >= 1.5))
        aim = np.where(opens, np.where(closes, aim, 0), np.inf)
        ranks = np.clip(aim, curves.below[chosen] + 1, curves.upto[chosen])[shown]
        pairs = targets.like(curves.items.values[chosen]).filter(shown)

        n = np.where(head.total[rows] > 0, np.rint(total * (head.total[rows] > 0)).astype(np.int64), head.n[rows])
        ranks = _rising(pairs.like(np.floor(ranks + 0.5).clip(1, np.nextafter(2.0**63, 0)).astype(np.int64)), n)
        weights = np.diff(ranks, prepend=0)
        weights[pairs.starts] = ranks[pairs.starts]
        lengths = np.zeros(len(head), np.int64)
        lengths[rows] = pairs.counts
        return Ragged(pairs.values, lengths), weights

    def view(self, bank: Bank) -> Curve:
        values, weights = entries(bank)
        ranks = values.like(weights).cumsum()
        distinct, opens = runs(values)
        below = ranks - np.where(values.spread(bank.exact), weights, 1)
        below[values.starts[values.counts > 0]] = 0
        return Curve(distinct, add_runs(ranks, opens, np.maximum).astype(np.float64), below[opens].astype(np.float64))

    def write(self, bank: Bank) -> list[Ragged]:
        return hdigest.write(bank, self.targets)

    def read(self, reader: Reader, dtype: ItemType) -> Bank:
        return hdigest.read(reader, dtype)

    def write_image(self, bank: Bank) -> list[Ragged]:
        raise SketchError("Apache DataSketches has no h-digest; use another family for exchange")

    @classmethod
    def variants(cls, reader: Reader) -> Ragged:
        return hdigest.read_targets(reader)

    @classmethod
    def of_variant(cls, data: bytes) -> Family:
        return cls(hdigest.parse_targets(data))


class HDigest(Sketch):
    """A tiny digest of at most `size` input values, aimed at chosen ranks. It has no proven bound.

    `targets` names a curve (uniform, triangular, smoothstep, smootherstep, quintic, septic or rms), or lists
    increasing ranks; 0 and 1 are added to those, and their number is the size. It answers in doubles.
    """

    _family_type = HDigestFamily
    _family: HDigestFamily

    def __init__(self, size: int = DEFAULT_SIZE, targets: str | Sequence[float] = "rms", *, dtype: Any = None) -> None:
        size = whole_number("size", size, hdigest.MIN_SIZE, hdigest.MAX_SIZE)
        if isinstance(targets, str):
            if targets not in _CURVES:
                raise SketchError(f"targets must be ranks or one of {', '.join(_CURVES)}, not {targets!r}")
            super().__init__(HDigestFamily(targets), size, dtype, 0)
            return
        given = as_doubles(as_arrow(targets, "targets"), "targets")
        if not (len(given) and ((given >= 0) & (given <= 1)).all() and (np.diff(given) > 0).all()):
            raise SketchError(f"targets must be increasing ranks from 0 to 1, not {targets!r}")
        own = tuple(np.union1d(given + 0.0, [0.0, 1.0]).tolist())
        if size not in (DEFAULT_SIZE, len(own)):
            raise SketchError(f"size={size} contradicts the {len(own)} targets (with 0 and 1); leave size out")
        super().__init__(
            HDigestFamily(own), whole_number("the number of targets", len(own), 2, hdigest.MAX_SIZE), dtype, 0
        )

    @property
    def size(self) -> int:
        return self.k

    @property
    def targets(self) -> Array:
        """The ranks that the digest aims at."""
        return self._family.probabilities(np.array([self.k])).values

    def _settings(self) -> dict[str, Any]:
        return {"size": self.k, "targets": self._family.targets}
