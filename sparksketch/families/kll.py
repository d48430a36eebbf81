"""KLL: Karnin, Lang and Liberty, "Optimal Quantile Approximation in Streams", 2016."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from sparksketch.bank import Bank, heights
from sparksketch.families.family import Parts, Shelf
from sparksketch.families.leveled import LeveledFamily
from sparksketch.formats import kll
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.levels import Levels
from sparksketch.kernels.ragged import Ragged


class Kll(LeveledFamily):
    code = kll.FAMILY
    title = "KLL"
    largest_k = kll.MAX_K

    def shrink(self, levels: Levels, head: Bank, parts: Parts) -> dict[str, Array]:
        """Halve the levels that are due, so that each chain of halvings keeps the middle item of every stride.

        Halvings on consecutive levels make one long stride. With a coin each they would keep any item in it, and a
        rank could be off by the whole stride. So the top one flips a coin and those under it do the opposite, which
        keeps the middle. Where the strides begin is random instead, so ranks stay unbiased at half the variance.
        """
        plan = _pairs_to_halve(levels, head)
        picks = _picks(levels, plan)
        for h, pairs in plan.items():
            levels.halve(h, np.minimum(levels.second_coin(h), pairs), pairs, picks[h])
        if "k_lost" not in parts.bank.extra:
            return {}
        smallest = Ragged(kll.min_k(parts.bank), parts.sizes).filter(parts.bank.n > 0).reduce(np.minimum)
        return {"k_lost": np.maximum(head.k - smallest, 0)[:, None]}

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        # DataSketches' fit to the 99th percentile of the worst error over all ranks stands for 2 deviations.
        return num_std / 2 * 2.296 / kll.min_k(bank)[rows] ** 0.9723

    def write(self, bank: Bank) -> list[Ragged]:
        return kll.write(bank)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        for preamble, alike in cursors.alike(kll.PREAMBLE.size):
            yield Shelf(alike.rows, cls(), kll.read(preamble, alike, dtype))


def _pairs_to_halve(levels: Levels, head: Bank) -> dict[int, Array]:
    """From the bottom up, each level that is at capacity is halved, for as long as the sketch is too large."""
    capacities, sizes = kll.Capacities(head.k), levels.sizes
    height, retained = heights(sizes), sizes.sum(axis=1)
    too_large = retained > capacities.total(height)
    if not any_of(too_large):
        return {}
    # A batch can add many levels. Capacities follow the height that it will take, or the low levels would
    # keep room that the top one needs.
    final_height = _height_for(head.n, capacities.total(_height_for(head.n, 3 * head.k)))
    plan, pairs, h = {}, np.zeros(len(head), np.int64), 0
    while any_of(too_large & (h < height)):
        size = levels.size(h) + pairs
        due = too_large & (size >= capacities.of_level(h, np.maximum(height, final_height)))
        # The lowest item stays by a coin. Level 0 always keeps one: without it, the iterator of DataSketches' C++
        # misreports weights.
        staying = 1 if h == 0 else levels.second_coin(h)
        pairs = np.where(due, (size - staying) >> 1, 0)
        if any_of(due):
            plan[h] = pairs
            retained = retained - pairs
            height = np.maximum(height, due * (h + 2))
            too_large = retained > capacities.total(height)
        h += 1
    return plan


def _picks(levels: Levels, plan: dict[int, Array]) -> dict[int, Array]:
    """For each level of the plan, which item of a pair moves up."""
    picks, top_coin = {}, np.zeros(0, np.int64)
    for h in reversed(plan):
        if h + 1 not in plan:
            picks[h] = top_coin = levels.coin(h)
            continue
        is_top = plan[h + 1] == 0
        if any_of(is_top):
            top_coin = np.where(is_top, levels.coin(h), top_coin)
        picks[h] = top_coin ^ ~is_top
    return picks


def _height_for(n: Array, room: Array) -> Array:
    """The levels needed if the top one could hold `room` items."""
    return np.frexp(np.maximum(n - 1, 0) // room)[1] + 1
