"""The items at some places of a long array's order, without sorting it whole.

The items are counted into narrow bins. Only the bins that hold a wanted place are then sorted.
"""

from __future__ import annotations

import numpy as np

from sparksketch.kernels.arrays import Array

_BINS = 1 << 16
_CACHED_ITEMS = 1 << 17


def sorted_sample(items: Array, size: int) -> Array:
    """At least so many items, evenly spaced."""
    return np.sort(items[:: len(items) // size])


def items_at(items: Array, places: Array, sample: Array) -> Array:
    """`np.sort(items)[places]`. The bins span a sorted `sample`, but for its outermost items."""
    margin = len(sample) // 500
    low, high = float(sample[margin]), float(sample[-1 - margin])
    scale = (_BINS - 1) / (high - low) if high > low else np.inf
    if not 0 < scale < np.inf:
        return np.sort(items)[places]
    bins, counts = np.empty(len(items), np.uint16), np.zeros(_BINS, np.int64)
    chunks = [slice(start, start + _CACHED_ITEMS) for start in range(0, len(items), _CACHED_ITEMS)]
    for chunk in chunks:
        bins[chunk] = (items[chunk].astype(np.float64, copy=False).clip(low, high) - low) * scale
        counts += np.bincount(bins[chunk], minlength=_BINS)
    their_bins = counts.cumsum().searchsorted(places, "right")
    is_wanted = np.zeros(_BINS, bool)
    is_wanted[their_bins] = True
    kept = np.concatenate([items[chunk].compress(is_wanted.take(bins[chunk])) for chunk in chunks])
    kept.sort()
    return kept[places - (counts * ~is_wanted).cumsum()[their_bins]]
