"""Areas under and between sorted views of doubles. `rows` names the sketch that each question is for."""

from __future__ import annotations

import numpy as np

from sparksketch.kernels.arrays import Array, ranges
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import Curve, View, interpolate


def mean_between(view: View, rows: Array, lower: Array, upper: Array) -> Array:
    """The mean of the weight from `lower` to `upper`, in counts. An item on an edge counts in part."""
    counts = view.items.counts[rows]
    places = Ragged(ranges(view.items.starts[rows], counts), counts)
    is_first = places.values == places.spread(view.items.starts[rows])
    previous = places.values - ~is_first
    items, upto = view.items.values[places.values], view.upto[places.values]
    before = view.upto[previous] * ~is_first
    below = view.below[places.values] if isinstance(view, Curve) else before

    def clipped(weights: Array) -> Array:
        return np.clip(weights, places.spread(lower), places.spread(upper))

    span = places.spread(upper - lower)
    terms = _weighted(items, (clipped(upto) - clipped(below)) / span)
    with np.errstate(invalid="ignore"):  # both infinities give NaN
        if isinstance(view, Curve):  # its weight also lies evenly between one item and the next
            start, end = clipped(before), clipped(below)
            middle = np.divide((start + end) / 2 - before, below - before, out=np.zeros(len(items)), where=end > start)
            terms += _weighted(interpolate(view.items.values[previous], items, middle), (end - start) / span)
        return places.like(terms).reduce(np.add)


def area_between(a: View, rows_a: Array, b: View, rows_b: Array) -> Array:
    """Between the CDFs of pairs of sketches."""
    points = a.items.take(rows_a).join(b.items.take(rows_b)).sorted()

    def gaps(*, inclusive: bool) -> Array:
        return _shares(a, rows_a, points, inclusive) - _shares(b, rows_b, points, inclusive)

    # From one point to the next both CDFs are straight, so their gap is too.
    at_start = gaps(inclusive=True)
    at_end = np.roll(gaps(inclusive=False), -1) if isinstance(a, Curve) or isinstance(b, Curve) else at_start
    sizes = np.abs(at_start) + np.abs(at_end)
    heights = np.divide(at_start**2 + at_end**2, sizes, out=sizes.copy(), where=at_start * at_end < 0) / 2
    following = np.roll(points.values, -1)
    heights[points.offsets[1:] - 1] = 0
    heights[following == points.values] = 0
    with np.errstate(over="ignore", invalid="ignore"):
        half_widths = following / 2 - points.values / 2  # a whole one may overflow
        return 2 * points.like(_weighted(half_widths, heights)).reduce(np.add)


def _shares(view: View, rows: Array, points: Ragged, inclusive: bool) -> Array:
    totals = view.upto[view.items.offsets[1:][rows] - 1]
    return view.weight(points.spread(rows), points.values, inclusive=inclusive) / points.spread(totals)


def _weighted(values: Array, shares: Array) -> Array:
    """No share of an infinity is nothing."""
    return np.multiply(values, shares, out=np.zeros(len(values)), where=shares > 0)
