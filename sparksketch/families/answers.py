"""Every question that a sketch answers, for a whole bank. One sketch and a Spark column both come here.

`rows` names the sketch that each question is for, and never an empty one.
"""

from __future__ import annotations

from functools import cached_property
from numbers import Real

import numpy as np
import pyarrow as pa

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.families.family import Family
from sparksketch.items.types import DOUBLE, ItemType
from sparksketch.items.values import Placed, check_comparable, place
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.positions import positions
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import Curve, View, interpolate, share_between, snap

CRITERIA = ("inclusive", "exclusive", "exclusive_strict", "linear")


def check_criterion(criterion: object) -> str:
    if not isinstance(criterion, str) or criterion.lower() not in CRITERIA:
        raise SketchError(f"criterion must be one of {', '.join(CRITERIA)}, not {criterion!r}")
    return criterion.lower()


def check_linear(criterion: str, dtype: ItemType) -> None:
    if criterion == "linear" and not dtype.is_number:
        raise SketchError(f"the linear criterion needs numbers, not {dtype}")


def check_ranks(ranks: Array, most: float = 1) -> Array:
    valid = (ranks >= 0) & (ranks <= most)
    if not all_of(valid):
        raise SketchError(f"a rank must be from 0 to {most}, not {ranks[valid.argmin()]}")
    return ranks


def check_positive(name: str, value: object, below: float = np.inf) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < below):
        limit = "" if below == np.inf else f" and below {below}"
        raise SketchError(f"{name} must be a number above 0{limit}, not {value!r}")
    return float(value)


def check_splits(splits: Placed, rows: Ragged) -> None:
    """`rows` shows how the splits are grouped into lists."""
    items, doubles = splits.items, splits.doubles
    rising = np.ones(len(items), bool)
    rising[1:] = (items[1:] > items[:-1]) | ((items[1:] == items[:-1]) & splits.between[1:] & ~splits.between[:-1])
    if doubles is not None:
        rising[1:] |= doubles[1:] > doubles[:-1]
    rising[rows.starts[rows.counts > 0]] = True
    if not (rising & splits.present).all():
        raise SketchError("splits must be strictly increasing, with no NULL or NaN")


def _linear_item(low: Array, high: Array, share: Array) -> Array:
    """Any share of an infinity is infinite. Between the two infinities it is the nearer one."""
    items = interpolate(low, high, share)
    one_infinite = (np.isinf(low) != np.isinf(high)) & (share > 0)
    return np.where(one_infinite, np.where(np.isinf(low), low, high), items)


def _linear_share(low: Array, high: Array, value: Array) -> Array:
    """The inverse of `_linear_item`: the share up to which it is not above `value`."""
    past_infinity = np.isneginf(low) & np.isfinite(value)
    return np.where(past_infinity, np.where(np.isinf(high), 0.5, 1.0), share_between(low, high, value))


class Answers:
    def __init__(self, family: Family, bank: Bank) -> None:
        self.family = family
        self.bank = bank
        self.kept = family.kept_type(bank.dtype)

    @cached_property
    def view(self) -> View:
        return self.family.view(self.bank)

    def quantile_type(self, criterion: str) -> ItemType:
        check_linear(criterion, self.kept)
        return DOUBLE if criterion == "linear" else self.kept

    def place(self, values: pa.Array) -> Placed:
        return place(values, self.kept, rounded=self.family.interpolates)

    def quantiles(self, rows: Array, ranks: Array, criterion: str) -> Array:
        """Items at normalized ranks. Under `exclusive_strict` the caller leaves out rank 1."""
        if self.family.gives_exact_answers:
            return self._exact_quantiles(rows, ranks, criterion)
        n = self.bank.n[rows]
        linear, high = criterion == "linear", self.bank.high[rows]
        weights = snap(ranks * (n - 1), n) + 1 if linear else snap(ranks * n, n)
        items = self.quantiles_at(rows, weights, criterion)
        # Past 2**53 a double cannot say "all of the weight".
        return np.where(ranks == 1, self.kept.to_doubles(high) if linear else high, items)

    def _exact_quantiles(self, rows: Array, ranks: Array, criterion: str) -> Array:
        first, second, share = positions(self.bank.n[rows], self.bank.total[rows] > 0, ranks, criterion)
        low, high = (self.view.item(rows, position, inclusive=True) for position in (first, second))
        if criterion != "linear":
            return low
        return _linear_item(self.kept.to_doubles(low), self.kept.to_doubles(high), share)

    def quantiles_at(self, rows: Array, weights: Array, criterion: str) -> Array:
        """Items at natural ranks, in counts."""
        if criterion == "linear":
            self.quantile_type(criterion)
            whole = np.floor(weights)
            low, high = (self.kept.to_doubles(self.view.item(rows, whole + i, inclusive=True)) for i in (0, 1))
            return _linear_item(low, high, weights - whole)
        if any_of(self.bank.total):
            weights = self._forgive_rounding(rows, weights)
        return self.view.item(rows, weights, inclusive=criterion == "inclusive")

    def _forgive_rounding(self, rows: Array, weights: Array) -> Array:
        """Fractional weights were rounded to counts, so a rank that close to an item's edge means the edge."""
        items = self.view.item(rows, weights, inclusive=True)
        below, upto = (self.view.weight(rows, items, inclusive=inclusive) for inclusive in (False, True))
        edge = np.where(weights - below < upto - weights, below, upto)
        return np.where(np.abs(weights - edge) < self._slack[rows], edge, weights)

    @cached_property
    def _slack(self) -> Array:
        """The counts by which rounding may have moved a rank in an exact sketch."""
        return np.where((self.bank.total > 0) & self.bank.exact, 4 * self.bank.retained, 0)

    def ranks(self, rows: Array, values: Placed, criterion: str) -> Array:
        """Normalized ranks."""
        weights, n = self.weights(rows, values, criterion), self.bank.n[rows]
        if criterion == "linear":
            return np.where(n > 1, np.maximum(weights - 1, 0) / np.maximum(n - 1, 1), weights)
        return weights / n

    def weights(self, rows: Array, values: Placed, criterion: str) -> Array:
        """Natural ranks, in counts."""
        inclusive = criterion in ("inclusive", "linear")
        weights = self.view.weight(rows, values.items, inclusive=inclusive)
        if not inclusive and values.between.any():
            weights = np.where(values.between, self.view.weight(rows, values.items, inclusive=True), weights)
        weights = weights * ~values.under
        if criterion != "linear":
            return weights
        self.quantile_type(criterion)
        # The inverse of the linear quantile: between the items at two neighbouring natural ranks.
        whole = np.floor(weights)
        low, high = (self.kept.to_doubles(self.view.item(rows, whole + i, inclusive=True)) for i in (0, 1))
        doubles = self.kept.to_doubles(values.items) if values.doubles is None else values.doubles
        return np.where(whole > 0, whole + _linear_share(low, high, doubles), 0.0)

    def buckets(self, rows: Array, values: Placed, buckets: int) -> Array:
        """1 to `buckets`, by the weight below each value; so a bucket ends at one of `boundaries(buckets)`."""
        below, n = self.weights(rows, values, "exclusive"), self.bank.n[rows]
        return np.minimum(np.floor((below + self._slack[rows]) * float(buckets) / n) + 1, buckets)

    def rank_bounds(self, rows: Array, ranks: Array, num_std: float | Array) -> tuple[Array, Array]:
        is_exact = self.bank.exact[rows] | self.family.gives_exact_answers
        error = self.family.rank_error(self.bank, rows, ranks, num_std) * ~is_exact
        return np.maximum(ranks - error, 0.0), np.minimum(ranks + error, 1.0)

    def worst_error(self, rows: Array) -> Array:
        """A rank error that is seldom exceeded anywhere. For a digest it is an estimate, not a bound."""
        if isinstance(self.view, Curve):
            return self.view.widest_gap()[rows] / self.bank.n[rows] / 2
        ends = [self.family.rank_error(self.bank, rows, np.full(len(rows), end), 2) for end in (0.0, 1.0)]
        return np.maximum(*ends) * ~self.bank.exact[rows]


def kolmogorov_smirnov(
    a: Answers, rows_a: Array, b: Answers, rows_b: Array, alpha: float | Array
) -> tuple[Array, Array]:
    """For pairs of sketches, the largest gap between their CDFs, and the gap that chance and error explain."""
    check_comparable(b.kept, a.kept)
    distance = np.zeros(len(rows_a))
    # Steps differ most at an item. Sloping curves may also do so just before one.
    criteria = ["inclusive", "exclusive"] if a.family.interpolates or b.family.interpolates else ["inclusive"]
    for side, rows in ((a, rows_a), (b, rows_b)):
        items = side.view.items.take(rows)
        values = side.kept.to_arrow(items.values)
        at_a, at_b = (items.spread(rows_a), a.place(values)), (items.spread(rows_b), b.place(values))
        for criterion in criteria:
            gaps = np.abs(a.ranks(*at_a, criterion) - b.ranks(*at_b, criterion))
            distance = np.maximum(distance, items.like(gaps).reduce(np.maximum))
    chance = np.sqrt(-np.log(alpha / 2) / 2 * (1 / a.bank.weight[rows_a] + 1 / b.bank.weight[rows_b]))
    return distance, chance + a.worst_error(rows_a) + b.worst_error(rows_b)
