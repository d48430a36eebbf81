"""Sorted views: the estimated distributions of a bank's sketches. Ties and endpoints are decided here.

All weights are in counts. `rows` names the sketch that each question is for, and never an empty one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparksketch.bank import Bank
from sparksketch.ragged import Array, Ragged


def interpolate(low: Array, high: Array, share: Array) -> Array:
    """low + (high - low) * share: monotone in `share`, within its ends, and free of overflow."""
    with np.errstate(all="ignore"):
        span = high - low
        plain = low + span * share
        if not np.isfinite(span).all():
            plain = np.where(np.isfinite(span), plain, 2 * (low / 2 + (high / 2 - low / 2) * share))
            nearer = np.where(share < 0.5, low, high)
            plain = np.where(np.isinf(low) | np.isinf(high), nearer, plain)
        return np.where(share >= 1, high, np.clip(plain, low, high))


def share_between(low: Array, high: Array, value: Array) -> Array:
    """The inverse of `interpolate`; 0 where the ends are equal or infinite."""
    with np.errstate(all="ignore"):
        span = high - low
        share = np.where(np.isinf(span), (value / 2 - low / 2) / (high / 2 - low / 2), (value - low) / span)
        return np.where(np.isfinite(share), np.clip(share, 0, 1), 0.0)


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
            weights = np.minimum(rounded, np.nextafter(2.0**63, 0)).astype(np.int64)
        return self.items.values[self._reaching(rows, weights, inclusive)]

    def _reaching(self, rows: Array, weights: Array, inclusive: bool) -> Array:
        found = self.items.like(self.upto).search(rows, weights, right=not inclusive)
        return np.minimum(found, self.items.offsets[1:][rows] - 1)


class Whole(View):
    """The view of sketches in which every item weighs 1, so that a weight is a position."""

    def __init__(self, items: Ragged) -> None:
        object.__setattr__(self, "items", items)

    @cached_property
    def upto(self) -> Array:
        return np.arange(1, len(self.items.values) + 1) - self.items.spread(self.items.starts)

    def _reaching(self, rows: Array, weights: Array, inclusive: bool) -> Array:
        return self.items.starts[rows] + np.clip(weights - inclusive, 0, self.items.counts[rows] - 1)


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
        share = share_between(self.upto[left], self.below[right], weights)
        values = self.items.values
        return interpolate(values[left], values[right], np.where(weights >= self.below[right], 1.0, share))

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


def view_of_levels(bank: Bank) -> View:
    if (bank.levels[0].counts == bank.n).all():
        return Whole(bank.levels[0])
    items, weights = bank.levels[0], bank.levels[0].like(np.ones(len(bank.levels[0].values), np.int8))
    for h, level in enumerate(bank.levels[1:], 2):
        if len(level.values):
            items, weights = (items.join(level), weights.join(level.like(np.full(len(level.values), h, np.int8))))
    order = items.argsort((bank.sizes > 0).sum(axis=1) > 1)
    upto = items.like(np.int64(1) << (weights.values[order] - 1).astype(np.int64)).cumsum()
    return with_extremes(View(items.like(items.values[order]), upto), bank)


def with_extremes(view: View, bank: Bank) -> View:
    """Put a dropped min or max back, with a weight of 1 taken from its neighbour."""
    first, last = view.items.ends(bank.dtype.blank if bank.low.dtype == object else 0)
    lost_low, lost_high = (first != bank.low) & (bank.n > 0), (last != bank.high) & (bank.n > 0)
    if not (lost_low.any() or lost_high.any()):
        return view
    front, back = lost_low.astype(np.int64), lost_high.astype(np.int64)

    def wrap(values: Array, low: Array, high: Array) -> Ragged:
        low, high = low[lost_low].astype(values.dtype), high[lost_high].astype(values.dtype)
        return Ragged(low, front).join(view.items.like(values)).join(Ragged(high, back))

    def inner(weights: Array) -> Array:
        return np.clip(weights, view.items.spread(front), view.items.spread(bank.n - back))

    items, upto = wrap(view.items.values, bank.low, bank.high), wrap(inner(view.upto), front, bank.n).values
    if isinstance(view, Curve):
        return Curve(items, upto, wrap(inner(view.below), front - 1, bank.n - 1).values)
    return View(items, upto)
