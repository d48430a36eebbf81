"""Which counts of a sorted group an exact quantile lies at. Counts are numbered from 1."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.views import snap

_SAFE_IN_DOUBLES = 2**40
# With fractional weights, a rank this near an item's edge means the edge: three tenths of ten are 0.3.
_FORGIVEN = 2.0**-48
_FINEST_RANK = 10**15


class Positions(NamedTuple):
    first: Array
    second: Array  # the same, unless the criterion is linear
    share: Array  # of the way from the first to the second


def positions(n: Array, is_fractional: Array, ranks: Array, criterion: str) -> Positions:
    """Element by element, for totals `n` above 0."""
    is_linear = (criterion == "linear") & ~is_fractional
    whole, rest = _product(ranks, n - is_linear, is_fractional)
    is_exclusive = criterion.startswith("exclusive")
    forgiven = (n * _FORGIVEN).astype(np.int64) * (is_fractional & (ranks > 0) & (ranks < 1))
    whole = whole + forgiven if is_exclusive else whole - forgiven
    first = np.clip(np.minimum(whole, n - 1) + (is_exclusive | is_linear | (rest > 0) | (whole >= n)), 1, n)
    share = rest * is_linear
    return Positions(first, first + (share > 0), share)


def _product(ranks: Array, n: Array, is_fractional: Array) -> tuple[Array, Array]:
    """The whole part of rank * n as it was meant, and the rest."""
    is_huge = (n > _SAFE_IN_DOUBLES) & ~is_fractional
    product = snap(ranks * np.where(is_huge, 0, n), n)
    whole = np.where(ranks == 1, n, np.floor(product).astype(np.int64))
    rest = product - np.floor(product)
    if any_of(is_huge):
        meant = {rank: Fraction(rank).limit_denominator(_FINEST_RANK) for rank in np.unique(ranks).tolist()}
        exactly = np.vectorize(meant.get, [object])(ranks[is_huge]) * n[is_huge].astype(object)
        whole[is_huge], rest[is_huge] = exactly // 1, exactly % 1
    return whole, rest
