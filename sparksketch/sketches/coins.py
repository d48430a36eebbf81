"""Randomness drawn from the data: a retry flips the same coins, and other data flips other coins."""

from __future__ import annotations

import numpy as np

from sparksketch.ragged import Array, Ragged


def mix(words: Array) -> Array:
    """Scramble 64-bit words, with the constants of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = words.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def bits(items: Array) -> Array:
    """A 64-bit word for each item."""
    if items.dtype == object:
        import pandas as pd  # slow to import, and only strings need it

        return pd.util.hash_array(items, categorize=False)
    return items.view(f"u{items.itemsize}").astype(np.uint64, copy=False)


def flips(levels: list[Ragged], n: Array, seed: int) -> Array:
    """64 coins for each sketch, as the bits of a word. They do not depend on the order of the items."""
    if len(n) == 1:
        levels = [Ragged.one(np.concatenate([level.values for level in levels]))]
    content = np.zeros(len(n), np.uint64)
    for level in levels:
        if len(level.values):
            words = bits(level.values)
            # Round doubles differ only in their top bits, which a plain sum would soon push out.
            content += level.like(words ^ (words >> np.uint64(29))).reduce(np.add)
    return mix(mix(content) + mix(n) * np.uint64(2 * seed % 2**64 + 1) + np.uint64(seed))


def coin(words: Array, level: int) -> Array:
    return (words >> np.uint64(level) & np.uint64(1)).astype(bool)


def stream(items: Array, seed: int) -> np.random.PCG64:
    """A source of random words for a long array. Unlike `Generator`'s methods, `random_raw` never changes."""
    sample = bits(np.ascontiguousarray(items[:: len(items) // 1024 + 1]))
    return np.random.PCG64([seed, len(items), int(mix(sample).sum())])
