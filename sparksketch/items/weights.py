"""Weights: their checks, and how fractions become the whole counts that sketches work with.

A sketch with fractional weights counts in a unit that is a power of two, chosen so that its total weight
is about 2**40 units. So precision does not depend on the scale of the weights, the total alone gives the
unit, and two sketches reach a common unit by shifting. The exact total is kept beside the count; a total
of 0 means that weights are whole and the unit is 1.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError, error_context
from sparksketch.items.types import BIGINT
from sparksketch.items.values import as_doubles, clean, valid_mask
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

MAX_COUNT = 2**63 - 1
RESOLUTION_BITS = 41


def clean_weights(array: pa.Array) -> Array:
    """Weights as int64 or float64, with 0 for NULL."""
    if pa.types.is_integer(array.type) or (pa.types.is_decimal(array.type) and array.type.scale == 0):
        with error_context("weights"):
            weights = clean(array, BIGINT)[0]
    else:
        weights = np.where(valid_mask(array), as_doubles(array, "weights"), 0.0)
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        raise SketchError(f"weights must be finite and not negative, but one is {weights[bad.argmax()]}")
    return weights


def unit_exponent(total: Array, bits: int = RESOLUTION_BITS) -> Array:
    """The power of two that one count stands for."""
    return np.where(total > 0, np.frexp(total)[1] - bits, 0)


def add_counts(counts: Ragged) -> Array:
    """The sum of each row of counts, or an error if one would overflow."""
    sums = counts.sums()
    if counts.values.max(initial=0) <= MAX_COUNT // max(len(counts.values), 1):
        return sums
    rough = counts.like(counts.values.astype(np.float64)).reduce(np.add)
    if ((sums < 0) | (rough > 1.5 * MAX_COUNT)).any():
        raise SketchError(f"the total weight would overflow the limit of 2**63 - 1 ({rough.max():.4g})")
    return sums


def add_totals(weights: Ragged) -> Array:
    """The sum of each row of fractional weights, in extended precision so that ten tenths make 1."""
    with np.errstate(over="ignore"):
        sums = weights.like(weights.values.astype(np.longdouble)).reduce(np.add).astype(np.float64)
    if np.isinf(sums).any():
        raise SketchError("the total weight would overflow a double")
    return sums


def to_counts(weights: Ragged, bits: int = RESOLUTION_BITS) -> tuple[Ragged, Array]:
    """Positive weights as counts, and for each row its total if that is fractional, otherwise 0."""
    if weights.values.dtype.kind == "i":
        return weights, np.zeros(len(weights))
    total = add_totals(weights)
    broken = weights.like(weights.values != np.floor(weights.values)).reduce(np.logical_or, False)
    total *= broken | (total > 2.0**53)
    return weights.like(in_units(weights.values, weights.spread(unit_exponent(total, bits)))), total


def in_units(weights: Array, exponents: Array) -> Array:
    """Each weight as a count of at least 1, in the unit 2**exponent."""
    return np.maximum(np.rint(np.ldexp(weights, -exponents)), 1).astype(np.int64)


def drop_uncounted(
    items: Array, present: Array | None, weights: Array | None
) -> tuple[Array, Array | None, Array | None]:
    """The items and weights of the rows that count, and the mask of those rows (None for all)."""
    if weights is not None and not weights.all():
        present = weights > 0 if present is None else present & (weights > 0)
    if present is None:
        return items, weights, None
    return items[present], None if weights is None else weights[present], present
