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
    forgiven = (n * _FORGIVEN).astype(np.int64) * (is_fractional & (ranks > 0) & (ranks < 1))
    reaching = np.maximum(whole - forgiven + (rest > 0), 1)
    exceeding = np.minimum(whole + forgiven, n - 1) + 1
    if criterion != "linear":
        found = reaching if criterion == "inclusive" else exceeding
        return Positions(found, found, np.zeros(len(found)))
    # Fractional weights have no single count to interpolate across, but for one that straddles an item's edge.
    first = np.where(is_fractional, reaching, exceeding)
    second = np.where(is_fractional, exceeding, first + (rest > 0))
    return Positions(first, second, np.where(is_fractional, 1 - ranks, rest))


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
