"""What every codec checks before it hands on a bank."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError
from sparksketch.formats.wire import require
from sparksketch.items.types import ItemType
from sparksketch.items.weights import MAX_COUNT
from sparksketch.ragged import Array, Ragged


def count(stored: Array) -> Array:
    """Unsigned counts from the bytes, as int64."""
    signed = stored.astype(np.int64)
    require(signed >= 0, "a count is past the limit of 2**63 - 1")
    return signed


def ordinary(items: Array) -> Array:
    """The items with no NaN among them, and -0.0 as 0.0."""
    if items.dtype.kind != "f" or not len(items):
        return items
    with np.errstate(invalid="ignore"):
        least = items.min()
    require(not np.isnan(least), "an item is NaN; is the item type right?")
    return items if least > 0 else items + items.dtype.type(0)


def require_order(holds: Any, dtype: ItemType) -> None:
    if dtype.kind == "string" and not np.all(holds):
        raise FormatError(
            "the strings are not in UTF-8 byte order: the sketch was sorted by another rule, "
            "which its bytes do not record, or it is damaged"
        )
    require(holds, "items are out of order, or outside min and max; is the item type right?")


def require_within(rows: Ragged, low: Array, high: Array, dtype: ItemType) -> None:
    """Of sorted rows."""
    if len(rows.values):
        first, last = rows.ends(dtype.blank)
        require_order((rows.counts == 0) | ((low <= first) & (last <= high)), dtype)


def leveled(
    dtype: ItemType,
    k: Array,
    n: Array,
    extremes: tuple[Array, Array, Array],
    levels: list[Ragged],
    extra: dict[str, Array] | None = None,
) -> Bank:
    """A checked bank of a family with levels.

    `extremes` is min, max and the mask of images that store them; for the others level 0 gives them.
    """
    levels = [level.like(ordinary(level.values)) for level in levels]
    if not levels[0].is_sorted():  # some writers set the "sorted" flag wrongly, so it is not consulted
        levels[0] = levels[0].sorted()
    sizes = np.array([level.counts for level in levels]).T
    rough = sizes @ 2.0 ** np.arange(len(levels))
    exact = (sizes << np.arange(len(levels))).sum(axis=1)
    require((rough < 1.5 * MAX_COUNT) & (exact == n), "the weights do not sum to n")
    low, high, stored = extremes
    first, last = levels[0].ends(dtype.blank)
    low, high = np.where(stored, ordinary(low), first), np.where(stored, ordinary(high), last)
    require_order(all(level.is_sorted() for level in levels[1:]), dtype)
    for level in levels:
        require_within(level, low, high, dtype)
    whole = sizes[:, 0] == n
    require_order(~whole | ((low == first) & (high == last)), dtype)
    if dtype.storage.kind == "i":
        require((low >= dtype.limits[0]) & (high <= dtype.limits[1]), f"an item does not fit in {dtype}")
    return Bank(dtype, k, n, np.zeros(len(n)), whole, low, high, levels, extra=extra or {})


def digest(dtype: ItemType, k: Array, low: Array, high: Array, values: Ragged, weights: Array) -> Bank:
    """A checked bank of digests."""
    values, low, high = values.like(ordinary(values.values)), ordinary(low), ordinary(high)
    require_order(values.is_sorted(), dtype)
    require_within(values, low, high, dtype)
    require(weights > 0, "a weight is not positive")
    counts = values.like(weights)
    require(counts.cumsum() > 0, "the weights sum past the limit of 2**63 - 1")
    n = counts.sums()
    first, last = values.ends(0)
    exact = (n == values.counts) & (first == low) & (last == high)
    return Bank(dtype, k, n, np.zeros(len(n)), exact, low, high, [values], counts)
