"""Adding up curves of weight by value."""

from __future__ import annotations

import numpy as np

from sparksketch.kernels.arrays import Array, all_of, ranges
from sparksketch.kernels.views import Curve, interpolate, share_between


def add_curves(curves: Curve, sizes: Array) -> Curve:
    """The sums of the first sizes[0] curves, the next sizes[1], and so on. Two at a time, so many cost n log n."""
    while sizes.max() > 1:
        places = ranges(np.zeros(len(sizes), np.int64), sizes)
        partners = np.where(places % 2, -1, places + 1 < sizes.repeat(sizes)) + np.arange(len(places))
        curves = _add_partners(curves, partners)
        sizes = (sizes + 1) // 2
    return curves


def _add_partners(curves: Curve, partners: Array) -> Curve:
    """A curve's partner is the one before it, the one after it, or itself if it has none."""
    points, rows = curves.items, np.arange(len(partners))
    opens_pair = partners >= rows
    pairs = points.pool(np.where(partners == rows, 1, 2)[opens_pair])
    order = pairs.argsort()
    values, own = points.values[order], points.owners()[order]
    # What stands before a point in its pair, and is not of its own curve, is of the partner.
    before = np.arange(len(order)) - pairs.spread(pairs.starts) - (order - points.starts[own])
    start, count = points.starts[partners][own], (points.counts[partners] * (partners != rows))[own]
    left, right = start + np.maximum(before - 1, 0), start + np.minimum(before, count - 1)

    share = share_between(points.values[left], points.values[right], values)
    between = interpolate(curves.upto[left], curves.below[right], share)
    theirs = np.where(before == 0, 0.0, np.where(before == count, curves.upto[left], between))
    upto, below = curves.upto[order] + theirs, curves.below[order] + theirs

    # Where both have a point, the first of the two takes both jumps, and the second goes.
    joined = pairs.like(values)
    kept = joined.changes()
    if all_of(kept):
        return Curve(joined, upto, below)
    second = np.flatnonzero(~kept)
    upto[second - 1] = curves.upto[order[second - 1]] + curves.upto[order[second]]
    below[second - 1] = curves.below[order[second - 1]] + curves.below[order[second]]
    return Curve(joined.filter(kept), upto[kept], below[kept])
