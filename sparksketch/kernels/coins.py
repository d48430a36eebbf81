"""Randomness drawn from the data: a retry flips the same coins, and other data flips other coins."""

from __future__ import annotations

import numpy as np

from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = [(np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB))]
_LAST_SHIFT = np.uint64(31)


def mix(words: Array) -> Array:
    """Scramble 64-bit words."""
    words = words.astype(np.uint64, copy=False) + _INCREMENT
    for shift, factor in _ROUNDS:
        words = (words ^ (words >> shift)) * factor
    return words ^ (words >> _LAST_SHIFT)


def bits(items: Array) -> Array:
    """A 64-bit word for each item."""
    if items.dtype == object:
        import pandas as pd  # slow to import, and only strings need it

        return pd.util.hash_array(items, categorize=False)
    return items.view(f"u{items.itemsize}").astype(np.uint64, copy=False)


def checksums(rows: Ragged) -> Array:
    """A word for each row, in one pass and whatever the order of its items. Unlike rows may share one."""
    return rows.like(bits(rows.values)).reduce(np.add)


def entropy(checksum: Array, n: Array, seed: int) -> Array:
    """A random word for each sketch."""
    return mix(mix(checksum) + n.astype(np.uint64) * _INCREMENT + np.uint64(seed))


def coin(words: Array, number: int) -> Array:
    """One of the 64 fair coins in each word, as 0 or 1."""
    return words.view(np.int64) >> number & 1


def places_by_content(rows: Ragged, chosen: Array, checksum: Array, owners: Array) -> Array:
    """Number the `chosen` rows of each owner from 0, in an order that follows from their content alone.

    Equal rows get different numbers, and so different coins. `checksum` and `owners` are those of the chosen.
    """
    order = np.lexsort((checksum, owners))
    repeats = np.append(False, checksum[order][1:] == checksum[order][:-1])
    if any_of(repeats):  # only these are worth a pass with a good hash
        tied, finer = order[repeats | np.roll(repeats, -1)], np.zeros(len(chosen), np.uint64)
        items = rows.take(chosen[tied])
        finer[tied] = items.like(mix(bits(items.values))).reduce(np.add)
        order = np.lexsort((finer, checksum, owners))
    places = np.empty(len(order), np.int64)
    places[order] = np.arange(len(order)) - owners.searchsorted(owners)
    return places


def stream(items: Array, seed: int) -> np.random.PCG64:
    """A source of random words for a long array. Unlike `Generator`'s methods, `random_raw` never changes."""
    sample = bits(np.ascontiguousarray(items[:: len(items) // 1024 + 1]))
    return np.random.PCG64([seed, len(items), int(mix(sample).sum())])
