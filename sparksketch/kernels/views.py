"""Sorted views: the estimated distributions of many sketches. Ties and endpoints are decided here.

All weights are in counts. `rows` names the sketch that each question is for, and never an empty one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparksketch.kernels.arrays import LEVEL_WEIGHTS, Array, all_of, any_of
from sparksketch.kernels.ragged import Ragged

MOST_WEIGHT = np.nextafter(2.0**63, 0)  # the largest double that is an int64


def snap(weights: Array, n: Array) -> Array:
    """Round rank * n to the whole number that was meant: 0.07 * 100 is 7, not 7.000000000000001.

    Up to n = 10**7 the margin is that of DataSketches' Java; past it, a few units of the last place.
    """
    nearest = np.rint(weights)
    margin = np.maximum(np.minimum(weights * 2.0**-49, 0.25), (n <= 10**7) * 5e-8)
    return np.where(np.abs(weights - nearest) <= margin, nearest, weights)


def interpolate(low: Array, high: Array, share: Array) -> Array:
    """low + (high - low) * share: monotone in `share`, within its ends, and free of overflow."""
    with np.errstate(all="ignore"):
        span = high - low
        plain = low + span * share
        if not all_of(np.isfinite(span)):
            plain = np.where(np.isfinite(span), plain, 2 * (low / 2 + (high / 2 - low / 2) * share))
            nearer = np.where(share < 0.5, low, high)
            plain = np.where(np.isinf(low) | np.isinf(high), nearer, plain)
        return np.where(share >= 1, high, np.minimum(np.maximum(plain, low), high))


def share_between(low: Array, high: Array, value: Array) -> Array:
    """The inverse of `interpolate`; 0 where the ends are equal or infinite."""
    with np.errstate(all="ignore"):
        span = high - low
        share = (value - low) / span
        if any_of(np.isinf(span)):
            share = np.where(np.isinf(span), (value / 2 - low / 2) / (high / 2 - low / 2), share)
        return np.where(np.isfinite(share), np.minimum(np.maximum(share, 0.0), 1.0), 0.0)


@dataclass(frozen=True, eq=False)
class View:
    """Items in order, each with the weight up to and including it. Between items the weight stays level."""

    items: Ragged
    upto: Array

    def weight(self, rows: Array, items: Array, *, inclusive: bool) -> Array:
        """The weight of items below each given item, or with `inclusive` not above it."""
        after = self.items.search(rows, items, right=inclusive)
        return self.upto[after - 1] * (after > self.items.starts[rows])

    def item(self, rows: Array, weights: Array, *, inclusive: bool) -> Array:
        """The first item whose `upto` reaches each weight, or without `inclusive` exceeds it; else the last."""
        if weights.dtype.kind == "f":
            rounded = np.ceil(weights) if inclusive else np.floor(weights)
            weights = np.minimum(rounded, MOST_WEIGHT).astype(np.int64)
        return self.items.values[self._reaching(rows, weights, inclusive)]

    def _reaching(self, rows: Array, weights: Array, inclusive: bool) -> Array:
        found = self.items.like(self.upto).search(rows, weights, right=not inclusive)
        return np.minimum(found, self.items.offsets[1:][rows] - 1)


class UnitView(View):
    """The view of sketches in which every item weighs 1, so that a weight is a position."""

    def __init__(self, items: Ragged) -> None:
        object.__setattr__(self, "items", items)

    @cached_property
    def upto(self) -> Array:
        return np.arange(1, len(self.items.values) + 1) - self.items.spread(self.items.starts)

    def _reaching(self, rows: Array, weights: Array, inclusive: bool) -> Array:
        within = np.minimum(np.maximum(weights - inclusive, 0), self.items.counts[rows] - 1)
        return self.items.starts[rows] + within


@dataclass(frozen=True, eq=False)
class Curve(View):
    """A digest's view. Weight jumps from `below` to `upto` at an item, and rises linearly to the next."""

    below: Array

    def weight(self, rows: Array, items: Array, *, inclusive: bool) -> Array:
        after = self.items.search(rows, items, right=inclusive)
        starts, ends = self.items.starts[rows], self.items.offsets[1:][rows]
        left, right = np.maximum(after - 1, starts), np.minimum(after, ends - 1)
        values = self.items.values
        share = np.where(items == values[right], 1.0, share_between(values[left], values[right], items))
        inside = interpolate(self.upto[left], self.below[right], share)
        return np.where(after == starts, 0.0, np.where(after == ends, self.upto[left], inside))

    def item(self, rows: Array, weights: Array, *, inclusive: bool) -> Array:
        right = self._reaching(rows, weights, inclusive)
        left = np.maximum(right - 1, self.items.starts[rows])
        start, end, values = self.upto[left], self.below[right], self.items.values
        share = np.divide(weights - start, end - start, out=np.ones(len(rows)), where=weights < end)
        return interpolate(values[left], values[right], share)

    def widest_gap(self) -> Array:
        """For each sketch, the most weight that lies between two neighbouring items."""
        gaps = self.below - np.roll(self.upto, 1)
        gaps[self.items.starts[self.items.counts > 0]] = 0
        return self.items.like(gaps).reduce(np.maximum)

    def take(self, rows: Array) -> Curve:
        upto, below = (self.items.like(weights).take(rows).values for weights in (self.upto, self.below))
        return Curve(self.items.take(rows), upto, below)

    @staticmethod
    def stack(curves: Sequence[Curve]) -> Curve:
        items = Ragged.stack([curve.items for curve in curves])
        return Curve(items, np.concatenate([c.upto for c in curves]), np.concatenate([c.below for c in curves]))


def view_of_levels(items: Ragged, sizes: Array) -> View:
    """Of sketches whose items lie level by level, with `sizes` on each."""
    if sizes.shape[1] == 1 or not any_of(sizes[:, 1:]):
        return UnitView(items)
    weights = np.empty(sizes.shape, np.int64)
    weights[:] = LEVEL_WEIGHTS[: sizes.shape[1]]
    several_levels = None if len(sizes) == 1 else sizes.max(axis=1) < items.counts
    order = items.argsort(several_levels)
    upto = items.like(weights.ravel().repeat(sizes.ravel())[order]).cumsum()
    return View(items.like(items.values[order]), upto)


def with_extremes(view: View, low: Array, high: Array, n: Array) -> View:
    """Put a dropped min or max back, with a weight of 1 taken from its neighbour."""
    if isinstance(view, UnitView):
        return view
    first, last = view.items.ends("" if low.dtype == object else 0)
    lost_low, lost_high = first != low, last != high  # an empty sketch has the same blanks for both
    if not any_of(lost_low | lost_high):
        return view
    front, back = lost_low.astype(np.int64), lost_high.astype(np.int64)
    least, most = view.items.beside(front), view.items.beside(n - back)

    def framed(values: Array, before: Array, after: Array) -> Ragged:
        pieces = [Ragged(before[lost_low], front), view.items.like(values), Ragged(after[lost_high], back)]
        return Ragged.join_all(pieces)

    def framed_weights(weights: Array, before: Array, after: Array) -> Array:
        inner = np.minimum(np.maximum(weights, least), most)
        return framed(inner, before.astype(inner.dtype), after.astype(inner.dtype)).values

    items, upto = framed(view.items.values, low, high), framed_weights(view.upto, front, n)
    if isinstance(view, Curve):
        return Curve(items, upto, framed_weights(view.below, front - 1, n - 1))
    return View(items, upto)
