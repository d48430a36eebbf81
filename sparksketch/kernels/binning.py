"""Shrinking a long batch for the t-digest by counting in place of sorting.

Values fall into narrow bins, and a bin becomes one small centroid with its exact count and mean. Bins that
would be coarse beside the digest's own centroids (the tails, repeated values) give up their values instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparksketch.kernels.arrays import Array

LONG = 1 << 17  # shorter batches are sorted whole
_BINS = 1 << 14
_CHUNK = 1 << 17


def condense(values: Array, k: int) -> tuple[Array, Array] | None:
    """Unsorted means and weights that stand for `values`; None where binning would not help."""
    sample = np.sort(values[:: len(values) // 4093])
    low, high = sample[4], sample[-5]
    if not -1e290 < low < high < 1e290 or high - low < 1e-290:  # sums and the bins' scale must stay finite
        return None
    candidates = _binners(sample, low, high)
    crowding = [np.square(np.bincount(candidate(sample))).sum() for candidate in candidates]
    binner = candidates[-1 if crowding[-1] < crowding[0] / 4 else 0]  # the first is the faster
    bins, counts, sums = np.empty(len(values), np.uint16), np.zeros(_BINS + 2, np.int64), np.zeros(_BINS + 2)
    with np.errstate(all="ignore"):  # the two outer bins may hold infinities; their sums are not used
        for start in range(0, len(values), _CHUNK):
            chunk = values[start : start + _CHUNK]
            bins[start : start + _CHUNK] = index = binner(chunk)
            counts += np.bincount(index, minlength=len(counts))
            sums += np.bincount(index, chunk, len(counts))
    share = (counts.cumsum() - counts / 2) / len(values)
    # A centroid holds about 14 / k of n * q * (1 - q); a bin may hold a fifth of that.
    opened = counts > 3 / k * len(values) * share * (1 - share)
    opened[[0, -1]] = True
    if counts[opened].sum() > len(values) / 2:
        return None
    loose = [
        values[start : start + _CHUNK][opened.take(bins[start : start + _CHUNK])]
        for start in range(0, len(values), _CHUNK)
    ]
    single = np.sort(np.concatenate(loose))
    kept = ~opened & (counts > 0)
    means = np.clip(sums[kept] / counts[kept], low, high)
    return np.concatenate([single, means]), np.concatenate([np.ones(len(single), np.int64), counts[kept]])


def _binners(sample: Array, low: float, high: float) -> list[Callable[[Array], Array]]:
    """Monotone maps to bins: 0 below about `low`, `_BINS` + 1 from about `high`; evenly or by magnitude between."""
    sizes = np.sort(np.abs(sample[(sample != 0) & (sample >= low) & (sample <= high)]))
    small = sizes[len(sizes) // 64]

    def magnitude(values: Array) -> Array:
        # The bits of a positive double, read as an integer, rise with its logarithm.
        return np.copysign((np.abs(values) + small).view(np.int64) - small.view(np.int64), values)

    def binner(scale: Callable[[Array], Array]) -> Callable[[Array], Array]:
        start, end = scale(np.array([low, high]))

        def bins(values: Array) -> Array:
            with np.errstate(over="ignore"):
                places = scale(values) - start
                places *= _BINS / (end - start)
            places += 1
            return places.clip(0, _BINS + 1, out=places).astype(np.intp)

        return bins

    return [binner(np.asarray), *([binner(magnitude)] if high - low > small else [])]
