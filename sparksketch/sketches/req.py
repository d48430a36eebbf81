"""REQ: Cormode, Karnin, Liberty, Thaler and Veselý, "Relative Error Streaming Quantiles", 2021."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError, whole_number
from sparksketch.formats import req
from sparksketch.formats.wire import Reader, pack_one
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.family import Family
from sparksketch.sketches.levels import LeveledFamily, Levels
from sparksketch.sketches.thinning import Tail

_STAGES = 6
_SHARED_STAGE = 2


def _even(size: Any) -> Any:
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
    even, sections = _even(np.array(sizes)), req.FIRST_SECTIONS << np.arange(_STAGES)
    lasts = 2.0 ** (sections - 1) * 2 * sections * even[:-1]
    return np.array(sizes[:-1]), np.where((even[:-1] > 4) & (even[1:] >= 4), lasts, np.inf)


def _geometry(k: Array, n: Array) -> tuple[Array, Array]:
    """The unrounded section size and the number of sections, for each sketch and each level it can reach."""
    distinct, which = np.unique(k, return_inverse=True)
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
    high_ranks: bool

    def __str__(self) -> str:
        return f"REQ ({self.tail} ranks, high_ranks={self.high_ranks})"

    @property
    def tail(self) -> Tail:
        return "high" if self.high_ranks else "low"

    def fit(self, levels: Levels, head: Bank, parts: Bank, sizes: Array) -> dict[str, Array]:
        """Halve the far end of each full level. How far in that reaches follows the ruler sequence."""
        unrounded, sections = _geometry(head.k, head.n)
        section, compactions = _even(unrounded), np.zeros(sections.shape, np.uint64)
        if "compactions" in parts.extra:
            before = Ragged(parts.extra["compactions"], sizes).reduce(np.bitwise_or)[:, : sections.shape[1]]
            compactions[:, : before.shape[1]] = before
        capacity = 2 * sections * section
        h = 0
        while h < min(len(levels), capacity.shape[1]):
            due = levels.size(h) >= capacity[:, h]
            if due.any():
                count = compactions[:, h]
                lowest_zero_bit = np.frexp((~count & (count + np.uint64(1))).astype(np.float64))[1]
                keep = capacity[:, h] - np.clip(lowest_zero_bit, 1, sections[:, h]) * section[:, h]
                levels.halve(h, due * ((levels.size(h) - keep) & ~1), lowest=self.high_ranks)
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

    def read(self, reader: Reader, dtype: ItemType) -> Bank:
        return req.read(reader, dtype)

    @classmethod
    def variants(cls, reader: Reader) -> Ragged:
        return pack_one(req.favours_high_ranks(reader))

    @classmethod
    def of_variant(cls, data: bytes) -> Family:
        return cls(data != b"\0")


def _fill_empty_levels(levels: Levels, n: Array) -> None:
    """Weights can leave a level empty under the top one, which DataSketches' C++ cannot iterate over."""
    owed, above, loans = np.zeros(len(n), np.int64), n, []
    for h in range(len(levels) - 1):
        above = above - (levels.size(h) << h)
        owed = ((levels.size(h) <= owed) & (above > 0)).astype(np.int64)
        loans.append((h, owed))
    for h, amount in reversed(loans):
        if amount.any():
            levels.double(h, amount)


class ReqSketch(Sketch):
    """A sketch for tails: the rank error shrinks toward rank 1, or with `high_ranks=False` toward rank 0.

    `k` is even, 4 to 1024. `dtype` is the item type by its Spark name; without it the first update sets it.
    """

    _family_type = Req
    _family: Req

    def __init__(self, k: int = 12, high_ranks: bool = True, *, dtype: Any = None, seed: int = 0) -> None:
        if whole_number("k", k, req.MIN_K, req.MAX_K) % 2:
            raise SketchError(f"k must be even for a REQ sketch, not {k}")
        if not isinstance(high_ranks, bool | np.bool_):
            raise SketchError(f"high_ranks must be True or False, not {high_ranks!r}")
        super().__init__(Req(bool(high_ranks)), int(k), dtype, seed)

    @property
    def high_ranks(self) -> bool:
        return self._family.high_ranks

    def _settings(self) -> dict[str, Any]:
        return {"k": self.k, "high_ranks": self.high_ranks}
