"""The outline behind exact answers. It counts fractional weights finely, and carries sums that prove an answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.outline import Outline
from sparksketch.formats import outline, wire
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

TALLIES = "tallies"  # in a bank's `extra`
_CACHED_ITEMS = 1 << 15


class Tally(IntEnum):
    """Sums that every merge adds up. Checksums wrap around."""

    ROWS = 0  # that went into the outline
    CHECKSUM = 1  # of those rows
    # The others are for an outline of a bracket's inside, and tell of the group around it.
    GROUP_CHECKSUM = 2
    GROUP_WEIGHT = 3
    BELOW = 4
    AT_LOW = 5
    AT_HIGH = 6


def fingerprints(items: Array, weights: Array | None) -> Array:
    """A word for each row. Their sum changes if any row does, and not with their order."""
    words = np.empty(len(items), np.uint64)
    for start in range(0, len(items), _CACHED_ITEMS):
        some = slice(start, start + _CACHED_ITEMS)
        bits = coins.bits(items[some])
        words[some] = coins.mix(bits if weights is None else bits + coins.mix(coins.bits(weights[some])))
    return words.view(np.int64)


def _checksums(items: Ragged, weights: Array | None) -> Array:
    if len(items) > 1:
        return items.like(fingerprints(items.values, weights)).sums()
    # One row may fill a task's whole buffer, so its words are never held all at once.
    pieces = (slice(start, start + _CACHED_ITEMS) for start in range(0, len(items.values), _CACHED_ITEMS))
    sums = [fingerprints(items.values[some], None if weights is None else weights[some]).sum() for some in pieces]
    return np.array(sums, np.int64).sum(keepdims=True)


@dataclass(frozen=True)
class TalliedOutline(Outline):
    code = outline.TALLIED_FAMILY
    resolution_bits = 61
    gives_exact_answers = True

    def empty(self, dtype: ItemType, k: Array) -> Bank:
        return replace(super().empty(dtype, k), extra={TALLIES: np.zeros((len(k), len(Tally)), np.int64)})

    def draft(self, dtype: ItemType, k: int, items: Ragged, weights: Array | None, seed: int) -> Bank:
        checksums = _checksums(items, weights)
        bank = super().draft(dtype, k, items, weights, seed)
        bank.extra[TALLIES][:, Tally.ROWS] = items.counts
        bank.extra[TALLIES][:, Tally.CHECKSUM] = checksums
        return bank

    def merge(self, parts: Bank, sizes: Array, room: Array | None = None) -> Bank:
        """An empty outline has tallies too."""
        sums = Ragged(parts.extra[TALLIES], sizes).reduce(np.add)
        return replace(super().merge(parts, sizes), extra={TALLIES: sums})

    def write(self, bank: Bank) -> list[Ragged]:
        tallies = Ragged(bank.extra[TALLIES].ravel(), np.full(len(bank), len(Tally)))
        return [*super().write(bank), wire.pack(tallies)]

    @classmethod
    def read_extra(cls, cursors: Cursors) -> dict[str, Array]:
        tallies = cursors.items(np.full(len(cursors), len(Tally)), np.dtype("<i8"))
        return {TALLIES: tallies.values.reshape(-1, len(Tally))}
