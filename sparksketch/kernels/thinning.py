"""Shrinking a long batch without sorting it whole, ahead of a family's own compaction.

Sorting is what a bulk update costs, and a sketch keeps only a few hundred of millions of items. So the
batch is cut into blocks; each block is sorted and keeps every s-th item from a random start, at s times the
weight. That is an ordinary compaction, with a coin for each block. Ranks stay unbiased, and one block adds a
variance of at most (s * weight)**2 / 4. Each step takes the largest s whose noise is small beside the
family's own error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np

from sparksketch.kernels.arrays import Array
from sparksketch.kernels.sorting import NETWORK

Tail = Literal["high", "low"] | None

LONG = 1 << 15  # shorter batches are sorted whole
_CACHED_ITEMS = 1 << 16
# Standard deviations allowed for one step: as shares of n / k, and of a rank's distance from the tail / k.
_SAMPLING_NOISE, _BLOCK_NOISE, _TAIL_NOISE = 0.1, 0.03, 0.02


def thin(items: Array, k: int, tail: Tail, random: np.random.PCG64) -> Iterator[tuple[int, Array]]:
    """Pairs of a level and unsorted items on it, whose weights sum to the length of `items`."""
    return _evenly(items, k, random) if tail is None else _sparing_tail(items, 0, 0, k, tail == "high", random)


def _evenly(items: Array, k: int, random: np.random.PCG64) -> Iterator[tuple[int, Array]]:
    n, level = len(items), 0
    # With blocks of s items there is nothing to sort: one item of each is picked.
    steps = _halvings_within(4 * (_SAMPLING_NOISE / k) ** 2 * n)
    if steps >= 2:
        whole = n >> steps << steps
        yield 0, items[whole:]
        starts = _random_starts(n >> steps, steps, random)
        items, level = items[np.arange(0, whole, 1 << steps) + starts], steps
    while len(items) >= LONG:
        steps = _halvings_within(_BLOCK_NOISE * n / k / _noise(len(items), level))
        if not steps:
            break
        _, rest, items = _thin_blocks(items, steps, random)
        yield level, rest
        level += steps
    yield level, items


def _sparing_tail(
    items: Array, level: int, beyond: int, k: int, high: bool, random: np.random.PCG64
) -> Iterator[tuple[int, Array]]:
    """Thin all but the tail. `beyond` is the weight that lies nearer the accurate end than `items`."""
    for steps, most in ((3, 1 / 16), (2, 1 / 8), (1, 1 / 3)) if len(items) >= LONG else ():
        distance = _noise(len(items), level + steps) * k / _TAIL_NOISE
        share = (distance - beyond) / (len(items) << level)
        if share > most:
            continue
        spare = None
        if share > 0:
            sample = np.sort(items[random.random_raw(4096) % np.uint64(len(items))])
            place = int(share * len(sample)) + 8
            spare = partial(np.less, sample[-place]) if high else partial(np.greater, sample[place])
        tail, rest, kept = _thin_blocks(items, steps, random, spare)
        yield from _sparing_tail(tail, level, beyond, k, high, random)
        yield level, rest
        yield from _sparing_tail(kept, level + steps, beyond + (len(tail) << level), k, high, random)
        return
    yield level, items


def _noise(count: int, level: int) -> float:
    """The most standard deviation that thinning `count` items to the weight of `level` adds to a rank."""
    return float(np.sqrt(count / NETWORK) * 2**level / 2)


def _halvings_within(stride: float) -> int:
    """The halvings that a stride of at most `stride` makes."""
    return min(int(max(stride, 1)).bit_length() - 1, 6)


def _random_starts(count: int, steps: int, random: np.random.PCG64) -> Array:
    return random.random_raw(count // 8 + 1).view(np.uint8)[:count] & np.uint8((1 << steps) - 1)


def _thin_blocks(
    items: Array, steps: int, random: np.random.PCG64, spare: Callable[[Array], Array] | None = None
) -> tuple[Array, Array, Array]:
    """The items that `spare` marks, the others that fill no block, and those that the blocks keep."""
    spared, kept, rest = [items[:0]], [], items[:0]
    for first in range(0, len(items), _CACHED_ITEMS):
        chunk = np.concatenate([rest, items[first : first + _CACHED_ITEMS]])
        if spare is not None:
            # Filling the few holes from the end is faster than closing them up.
            marked = spare(chunk)
            holes = np.flatnonzero(marked)
            spared.append(chunk[holes])
            size = len(chunk) - len(holes)
            chunk[holes[: holes.searchsorted(size)]] = chunk[size:][~marked[size:]]
            chunk = chunk[:size]
        count = len(chunk) // NETWORK
        blocks, rest = chunk[: count * NETWORK].reshape(count, NETWORK), chunk[count * NETWORK :]
        blocks.sort(axis=1)
        strides = blocks.reshape(count, NETWORK >> steps, 1 << steps)
        kept.append(strides[np.arange(count), :, _random_starts(count, steps, random)].ravel())
    return np.concatenate(spared), rest, np.concatenate(kept)


def resample(items: Array, counts: Array, k: int, tail: Tail, random: np.random.PCG64) -> tuple[Array, Array]:
    """Fewer weighted items with the same total, at a cost that does not depend on the weights.

    The total is cut into cells far finer than a sketch resolves; each goes to the item at a random place in it.
    """
    order = items.argsort()
    order = order[::-1] if tail == "high" else order
    upto = counts[order].cumsum()
    n, cells = int(upto[-1]), 64 * k
    if tail is None:
        starts = np.arange(0, n, 1 << max((n // cells).bit_length() - 2, 0), dtype=np.uint64)
    else:
        tiers = [((cells << h) - cells, h) for h in range((n // cells + 1).bit_length())]
        starts = np.concatenate(
            [np.arange(min(cells, -((first - n) >> h)), dtype=np.uint64) * 2**h + first for first, h in tiers]
        )
    sizes = np.diff(starts, append=np.uint64(n))
    picks = upto.searchsorted((starts + random.random_raw(len(starts)) % sizes).astype(np.int64), "right")
    opens = np.flatnonzero(np.diff(picks, prepend=-1))
    return items[order[picks[opens]]], np.add.reduceat(sizes.astype(np.int64), opens)
