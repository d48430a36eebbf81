"""What every codec checks before it hands on a bank."""

from __future__ import annotations

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError
from sparksketch.formats.wire import require
from sparksketch.items.types import ItemType
from sparksketch.items.weights import MAX_COUNT
from sparksketch.kernels.arrays import LEVEL_WEIGHTS, Array, all_of, any_of, unsigned_zeros
from sparksketch.kernels.ragged import Ragged

CONTRADICTION = "the preamble contradicts itself"
_SAFE_LEVELS = 30  # with at most 2**32 items on each, so few cannot overflow a sum

Extremes = tuple[Array, Array]


def count(stored: Array) -> Array:
    """Unsigned counts from the bytes, as int64."""
    signed = stored.astype(np.int64)
    require(signed >= 0, "a count is past the limit of 2**63 - 1")
    return signed


def refuse_nan(*arrays: Array) -> None:
    for items in arrays:
        require(items.dtype.kind != "f" or not any_of(np.isnan(items)), "an item is NaN; is the item type right?")


def require_order(holds: bool, dtype: ItemType, *items: Array) -> None:
    """NaN is in order with nothing, so `items` are searched for one only when the order fails."""
    if holds:
        return
    refuse_nan(*items)
    if dtype.kind == "string":
        raise FormatError(
            "the strings are not in UTF-8 byte order: the sketch was sorted by another rule, "
            "which its bytes do not record, or it is damaged"
        )
    raise FormatError("damaged sketch: items are out of order, or outside min and max; is the item type right?")


def _least_and_most(levels: Ragged, height: int, blank: object) -> Extremes:
    """Of each sketch, from the ends of its `height` sorted levels."""
    if height == 1:
        return levels.ends(blank)
    if len(levels) == height:
        items = Ragged.one(levels.values)
        return items.reduce(np.minimum, blank), items.reduce(np.maximum, blank)
    filled = np.flatnonzero(levels.counts)
    firsts = Ragged(levels.values[levels.offsets[filled]], np.bincount(filled // height, None, len(levels) // height))
    lasts = firsts.like(levels.values[levels.offsets[filled + 1] - 1])
    return firsts.reduce(np.minimum, blank), lasts.reduce(np.maximum, blank)


def _extremes(
    dtype: ItemType, items: Ragged, ends: Extremes, stored: Extremes | None
) -> tuple[Ragged, Array, Array, Array]:
    """The items and extremes with no NaN and no -0.0, and the mask of sketches that retain both extremes."""
    least, most = ends
    with np.errstate(invalid="ignore"):  # a signalling NaN
        low, high = stored or ends
        require_order(all_of((low <= least) & (most <= high)), dtype, low, high, least, most)
    if items.values.dtype.kind == "f" and any_of(low <= 0):
        items, low, high = items.like(unsigned_zeros(items.values)), unsigned_zeros(low), unsigned_zeros(high)
    return items, low, high, (low == least) & (high == most)


def leveled(
    dtype: ItemType,
    k: int,
    n: Array,
    items: Ragged,
    sizes: Array,
    extremes: Extremes | None = None,
    extra: dict[str, Array] | None = None,
) -> Bank:
    """A checked bank of a family with levels. Where an image stores no `extremes`, its items give them."""
    height = sizes.shape[1]
    require(sizes @ LEVEL_WEIGHTS[:height] == n, "the weights do not sum to n")
    if height > _SAFE_LEVELS:
        require(sizes @ 2.0 ** np.arange(height) < 1.5 * MAX_COUNT, "the weights do not sum to n")
    levels = Ragged(items.values, sizes.ravel())
    if not levels.is_sorted():  # level 0 need not be. Some writers set the "sorted" flag wrongly, so it is not read
        refuse_nan(items.values)
        upper = np.arange(len(levels)) % height > 0
        require_order(levels.only(upper).is_sorted(), dtype)
        levels = levels.sorted(~upper)
    with np.errstate(invalid="ignore"):
        ends = _least_and_most(levels, height, dtype.blank)
    items, low, high, has_extremes = _extremes(dtype, items.like(levels.values), ends, extremes)
    whole = sizes[:, 0] == n
    require_order(not any_of(whole & ~has_extremes), dtype)
    if dtype.storage.kind == "i":
        require((low >= dtype.limits[0]) & (high <= dtype.limits[1]), f"an item does not fit in {dtype}")
    return Bank(dtype, np.full(len(n), k), n, np.zeros(len(n)), whole, low, high, items, sizes, extra=extra or {})


def digest(dtype: ItemType, k: Array, values: Ragged, weights: Array, extremes: Extremes | None = None) -> Bank:
    """A checked bank of digests."""
    require_order(values.is_sorted(), dtype, values.values)
    values, low, high, has_extremes = _extremes(dtype, values, values.ends(dtype.blank), extremes)
    require(weights > 0, "a weight is not positive")
    counts = values.like(weights)
    if weights.max(initial=0) > MAX_COUNT // max(len(weights), 1):
        require(counts.cumsum() > 0, "the weights sum past the limit of 2**63 - 1")
    n = counts.sums()
    exact = (n == values.counts) & has_extremes
    return Bank(dtype, k, n, np.zeros(len(n)), exact, low, high, values, values.counts[:, None], weights)


def few_items(dtype: ItemType, k: int, items: Ragged) -> Bank:
    """A checked bank of sketches with one level, whose images hold nothing but its items."""
    return leveled(dtype, k, items.counts, items, items.counts[:, None])
