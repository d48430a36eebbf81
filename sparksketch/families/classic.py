"""The classic quantiles sketch: Agarwal, Cormode, Huang, Phillips, Wei and Yi, "Mergeable Summaries", 2012."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.family import Parts, Shelf
from sparksketch.families.leveled import LeveledFamily
from sparksketch.formats import classic
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.levels import Levels
from sparksketch.kernels.ragged import Ragged


class Classic(LeveledFamily):
    code = classic.FAMILY
    title = "classic"
    largest_k = classic.MAX_K

    def shrink(self, levels: Levels, head: Bank, parts: Parts) -> dict[str, Array]:
        """Bring each level to the size that k and n dictate, like the carries of a binary addition.

        A surplus is halved into the level above. A shortfall, which weights or thinning cause, is borrowed from it.
        """
        carry, carries = np.zeros(len(head), np.int64), []
        for size, wanted in zip_longest(levels.sizes.T, classic.level_sizes(head.k, head.n).T, fillvalue=0):
            carry = (size + carry - wanted) // 2
            carries.append(carry)
        for h, carry in enumerate(carries):
            pairs = np.maximum(carry, 0)
            if any_of(pairs):
                levels.halve(h, levels.size(h) - 2 * pairs, pairs, levels.coin(h))
        for h, carry in reversed(list(enumerate(carries))):
            if any_of(carry < 0):
                levels.double(h, np.maximum(-carry, 0))
        return {}

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        # DataSketches' fit to the 99th percentile of the worst error over all ranks stands for 2 deviations.
        return num_std / 2 * 1.576 / bank.k[rows] ** 0.9726

    def write(self, bank: Bank) -> list[Ragged]:
        return classic.write(bank)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        for preamble, alike in cursors.alike(classic.PREAMBLE.size):
            yield Shelf(alike.rows, cls(), classic.read(preamble, alike, dtype))
