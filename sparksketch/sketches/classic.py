"""The classic quantiles sketch: Agarwal, Cormode, Huang, Phillips, Wei and Yi, "Mergeable Summaries", 2012."""

from __future__ import annotations

from itertools import zip_longest
from typing import Any

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError, whole_number
from sparksketch.formats import classic
from sparksketch.formats.wire import Reader
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.levels import LeveledFamily, Levels


class Classic(LeveledFamily):
    code = classic.FAMILY
    title = "classic"

    def fit(self, levels: Levels, head: Bank, parts: Bank, sizes: Array) -> dict[str, Array]:
        """Bring each level to the size that k and n dictate, like the carries of a binary addition.

        A surplus is halved into the level above. A shortfall, which weights or thinning cause, is borrowed from it.
        """
        have, carry, carries = [level.counts for level in levels.rows], np.zeros(len(head), np.int64), []
        for size, wanted in zip_longest(have, classic.level_sizes(head.k, head.n), fillvalue=0):
            carry = (size + carry - wanted) // 2
            carries.append(carry)
        for h, carry in enumerate(carries):
            if (carry > 0).any():
                levels.halve(h, 2 * np.maximum(carry, 0))
        for h, carry in reversed(list(enumerate(carries))):
            if (carry < 0).any():
                levels.double(h, np.maximum(-carry, 0))
        return {}

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        # DataSketches' fit to the 99th percentile of the worst error over all ranks stands for 2 deviations.
        return num_std / 2 * 1.576 / bank.k[rows] ** 0.9726

    def write(self, bank: Bank) -> list[Ragged]:
        return classic.write(bank)

    def read(self, reader: Reader, dtype: ItemType) -> Bank:
        return classic.read(reader, dtype)


class ClassicSketch(Sketch):
    """The quantiles sketch of Druid, Hive and Pinot. Choose it to exchange with them; otherwise KLL.

    `k` is a power of two, 2 to 32768. `dtype` is the item type; without it the first update sets it.
    """

    _family_type = Classic

    def __init__(self, k: int = 128, *, dtype: Any = None, seed: int = 0) -> None:
        if whole_number("k", k, classic.MIN_K, classic.MAX_K).bit_count() != 1:
            raise SketchError(f"k must be a power of two for a classic sketch, not {k}")
        super().__init__(Classic(), int(k), dtype, seed)
