"""REQ: Cormode, Karnin, Liberty, Thaler and Veselý, "Relative Error Streaming Quantiles", 2021."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.family import Parts, Shelf
from sparksketch.families.leveled import LeveledFamily
from sparksketch.formats import req
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.levels import Levels
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.thinning import Tail

_STAGES = 6
_SHARED_STAGE = 2


def _nearest_even(size: Array) -> Array:
    return 2 * np.floor(size / 2 + 0.5).astype(np.int64)


@cache
def _growth(k: int) -> tuple[Array, Array]:
    """For each stage, the unrounded section size, and the number of items after which the next stage begins.

    A stage has twice the sections of the one before, each smaller by sqrt(2). DataSketches moves on after
    2**(sections - 1) compactions. Here one compaction may take millions, so it is that many levelfuls.
    """
    sizes = [np.float32(k)]
    for _ in range(_STAGES):
        sizes.append(sizes[-1] / np.sqrt(np.float32(2)))
    even, sections = _nearest_even(np.array(sizes)), req.FIRST_SECTIONS << np.arange(_STAGES)
    lasts = 2.0 ** (sections - 1) * 2 * sections * even[:-1]
    return np.array(sizes[:-1]), np.where((even[:-1] > 4) & (even[1:] >= 4), lasts, np.inf)


def _geometry(k: Array, n: Array) -> tuple[Array, Array]:
    """The unrounded section size and the number of sections, for each sketch and each level it can reach."""
    distinct, which = (k[:1], np.zeros_like(k)) if all_of(k == k[0]) else np.unique(k, return_inverse=True)
    sizes, lasts = (np.array(table) for table in zip(*map(_growth, distinct.tolist()), strict=True))
    passed = n[:, None] >> np.arange(int(n.max()).bit_length() + 1)
    stage = (passed[:, :, None] >= lasts[which][:, None, :]).sum(axis=2)
    # The top levels see few items but cause most of the error, so they follow level 0 through its first stages.
    stage = np.maximum(stage, np.minimum(stage[:, :1], _SHARED_STAGE))
    return sizes[which[:, None], stage], req.FIRST_SECTIONS << stage


@dataclass(frozen=True)
class Req(LeveledFamily):
    code = req.FAMILY
    title = "REQ"
    largest_k = req.MAX_K
    high_ranks: bool

    def __str__(self) -> str:
        return f"REQ ({self.tail} ranks, high_ranks={self.high_ranks})"

    @property
    def tail(self) -> Tail:
        return "high" if self.high_ranks else "low"

    def shrink(self, levels: Levels, head: Bank, parts: Parts) -> dict[str, Array]:
        """Halve the far end of each full level. How far in that reaches follows the ruler sequence.

        Neighbouring levels pick opposite items of their pairs, so that their errors partly cancel. The farthest item
        stays by a coin, which makes it random where the pairs begin, and so keeps ranks unbiased.
        """
        unrounded, sections = _geometry(head.k, head.n)
        section, compactions = _nearest_even(unrounded), np.zeros(sections.shape, np.uint64)
        if "compactions" in parts.bank.extra:
            before = Ragged(parts.bank.extra["compactions"], parts.sizes).reduce(np.bitwise_or)[:, : sections.shape[1]]
            compactions[:, : before.shape[1]] = before
        capacity = 2 * sections * section
        lowest_zero_bit = np.frexp((~compactions & (compactions + np.uint64(1))).astype(np.float64))[1]
        keep = capacity - np.minimum(np.maximum(lowest_zero_bit, 1), sections) * section
        first_pick, h = levels.coin(0), 0
        while h < min(len(levels), capacity.shape[1]):
            size = levels.size(h)
            due = size >= capacity[:, h]
            if any_of(due):
                spared = levels.second_coin(h) * due
                pairs = np.where(due, (size - keep[:, h] - spared) >> 1, 0)
                levels.halve(h, spared if self.high_ranks else size - 2 * pairs - spared, pairs, first_pick ^ h % 2)
                compactions[:, h] += due
            h += 1
        _fill_empty_levels(levels, head.n)
        return {"compactions": compactions, "section_size": unrounded, "sections": sections.astype(np.uint8)}

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        k, distance = bank.k[rows], 1 - ranks if self.high_ranks else ranks
        never_compacted = distance <= 3 * k / bank.n[rows]
        return np.where(never_compacted, 0.0, num_std * np.minimum(np.sqrt(0.0512 / 3) * distance, 0.084) / k)

    def write(self, bank: Bank) -> list[Ragged]:
        return req.write(bank, self.high_ranks)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        for preamble, alike in cursors.alike(req.PREAMBLE.size):
            yield Shelf(alike.rows, cls(req.favours_high_ranks(preamble)), req.read(preamble, alike, dtype))


def _fill_empty_levels(levels: Levels, n: Array) -> None:
    """Weights can leave a level empty under the top one, which DataSketches' C++ cannot iterate over."""
    if all_of(levels.sizes[:, :-1]):
        return
    owed, above, loans = np.zeros(len(n), np.int64), n, []
    for h in range(len(levels) - 1):
        above = above - (levels.size(h) << h)
        owed = ((levels.size(h) <= owed) & (above > 0)).astype(np.int64)
        loans.append((h, owed))
    for h, amount in reversed(loans):
        if any_of(amount):
            levels.double(h, amount)
