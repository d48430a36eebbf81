"""Means and measures of drift, for whole banks. `rows` are as in `answers.py`, and never name an empty sketch."""

from __future__ import annotations

import numpy as np

from sparksketch.errors import SketchError
from sparksketch.families.answers import Answers, check_ranks
from sparksketch.items.types import ItemType
from sparksketch.items.values import check_comparable
from sparksketch.kernels import areas
from sparksketch.kernels.arrays import Array, all_of, ranges
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import Curve, View, snap

USUAL_BINS, MOST_BINS = 10, 1000
_LEAST_SHARE = 1e-4  # of a bin in the PSI, which would be infinite for an empty one


def check_numbers(measure: str, dtype: ItemType) -> None:
    if not dtype.is_number:
        raise SketchError(f"{measure} needs numbers, not {dtype}")


def check_bins(bins: Array) -> None:
    valid = (bins >= 2) & (bins <= MOST_BINS) & (bins == np.floor(bins))
    if not all_of(valid):
        raise SketchError(f"bins must be a whole number from 2 to {MOST_BINS}, not {bins[valid.argmin()]:g}")


def check_rank_range(lower: Array, upper: Array) -> None:
    rises = check_ranks(lower) < check_ranks(upper)
    if not all_of(rises):
        raise SketchError(f"lower must be below upper, not {lower[rises.argmin()]} and {upper[rises.argmin()]}")


def mean(answers: Answers, rows: Array, lower: Array, upper: Array) -> Array:
    """Of the weight between two ranks."""
    check_numbers("a mean", answers.kept)
    n = answers.bank.n[rows]
    start, end = snap(lower * n, n), snap(upper * n, n)
    # Ranks so close that they round to one weight mean the item there.
    start = np.where(start < end, start, np.nextafter(end, 0))
    end = np.maximum(end, np.finfo(np.float64).tiny)
    masses = answers.family.masses(answers.bank) or answers.view
    return areas.mean_between(_in_doubles(masses, answers.kept), rows, start, end)


def wasserstein(a: Answers, rows_a: Array, b: Answers, rows_b: Array) -> Array:
    """The area between two CDFs, in the items' unit."""
    for side in (a, b):
        check_numbers("the Wasserstein distance", side.kept)
    return areas.area_between(_in_doubles(a.view, a.kept), rows_a, _in_doubles(b.view, b.kept), rows_b)


def psi(a: Answers, rows_a: Array, b: Answers, rows_b: Array, bins: Array) -> Array:
    """The population stability index. Each bin ends at a quantile of `a`, and holds it."""
    check_comparable(b.kept, a.kept)
    inner = Ragged(ranges(np.ones_like(bins), bins - 1), bins - 1)
    edges = a.kept.to_arrow(a.quantiles(inner.spread(rows_a), inner.values / inner.spread(bins), "inclusive"))
    ones = Ragged(np.ones(len(bins)), np.ones_like(bins))

    def shares(side: Answers, rows: Array) -> Array:
        upto = inner.like(side.ranks(inner.spread(rows), side.place(edges), "inclusive")).join(ones)
        return np.maximum(upto.differences(), _LEAST_SHARE)

    expected, found = shares(a, rows_a), shares(b, rows_b)
    return Ragged((found - expected) * np.log(found / expected), bins).reduce(np.add)


def _in_doubles(view: View, kept: ItemType) -> View:
    return view if isinstance(view, Curve) else View(view.items.like(kept.to_doubles(view.items.values)), view.upto)
