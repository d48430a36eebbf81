"""KLL: Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams", 2016."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparksketch.bank import Bank, heights
from sparksketch.errors import whole_number
from sparksketch.formats import kll
from sparksketch.formats.wire import Reader
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.levels import LeveledFamily, Levels


def _height_for(n: Array, room: Array) -> Array:
    """The levels needed if the top one could hold `room` items."""
    return np.frexp((n - 1).clip(0) // room)[1] + 1


class Kll(LeveledFamily):
    code = kll.FAMILY
    title = "KLL"

    def fit(self, levels: Levels, head: Bank, parts: Bank, sizes: Array) -> dict[str, Array]:
        """From the bottom up, halve each level that is at capacity, for as long as the sketch is too large."""
        capacities, height = kll.Capacities(head.k), heights(levels.rows)
        retained = np.sum([level.counts for level in levels.rows], axis=0)
        # A batch can add many levels. Capacities follow the height that it will take, or the low levels would
        # keep room that the top one needs.
        needed = _height_for(head.n, capacities.total(_height_for(head.n, 3 * head.k)))
        h = 0
        while h < len(levels) and (too_large := retained > capacities.total(height)).any():
            size = levels.size(h)
            due = too_large & (size >= capacities.of_level(h, np.maximum(height, needed)))
            if due.any():
                # Level 0 keeps an item: without one, the iterator of DataSketches' C++ misreports weights.
                amount = due * ((size - (h == 0)) & ~1)
                levels.halve(h, amount)
                retained = retained - amount // 2
                height = np.maximum(height, due * (h + 2))
            h += 1
        if "k_lost" not in parts.extra:
            return {}
        smallest = Ragged(kll.min_k(parts), sizes).filter(parts.n > 0).reduce(np.minimum)
        return {"k_lost": (head.k - smallest)[:, None]}

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        # DataSketches' fit to the 99th percentile of the worst error over all ranks stands for 2 deviations.
        return num_std / 2 * 2.296 / kll.min_k(bank)[rows] ** 0.9723

    def write(self, bank: Bank) -> list[Ragged]:
        return kll.write(bank)

    def read(self, reader: Reader, dtype: ItemType) -> Bank:
        return kll.read(reader, dtype)


class KllSketch(Sketch):
    """The default sketch: the same rank error at every rank, under 1.33% at k = 200 and falling as 1/k.

    `k` is 8 to 65535. `dtype` is the item type by its Spark name; without it the first update sets it.
    """

    _family_type = Kll

    def __init__(self, k: int = 200, *, dtype: Any = None, seed: int = 0) -> None:
        super().__init__(Kll(), whole_number("k", k, kll.MIN_K, kll.MAX_K), dtype, seed)
