"""The outline: sorted items with weights, for the verbs that answer from raw values and store nothing.

A batch is sorted and cut into cells, which moves no rank by more than n / k. Merging only pools the items, so the
same bound holds for the whole: it is certain, whatever the data and its partitions. Only a pool of many parts is cut
again, into cells an eighth as wide, and by then the parts' errors have mostly cancelled.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.families.family import Family, Parts, Shelf, with_extremes_of
from sparksketch.formats import outline
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import ItemType
from sparksketch.items.weights import in_units
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array, all_of, any_of, unsigned_zeros
from sparksketch.kernels.cells import CellGrid
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.selecting import items_at, sorted_sample
from sparksketch.kernels.views import UnitView, View

TAIL_ERROR = 0.02  # as a share of a rank's distance from the nearer end
_FIRST_CUT = 0.9  # of the error; the rest is for cutting a pool again
_ROOM = 8
_LONG = 1 << 17  # fewer items are sorted whole
_MOST_BARE = 2**24 - 1


def k_before_last_cut(error: float) -> int:
    """For an outline that is cut once more after its merge. That cut gets three fifths of the error."""
    return math.ceil(2.5 / error)


def k_of_last_cut(k: Array) -> Array:
    """Half as coarse again as the first, which had two fifths."""
    return (2 * k + 2) // 3


def k_for(error: float) -> int:
    return max(math.ceil(1 / (_FIRST_CUT * error)), 2)


@dataclass(frozen=True)
class Outline(Family):
    code = outline.FAMILY
    title = "outline"
    largest_k = outline.MAX_K
    spares_tails: bool = True

    def empty(self, dtype: ItemType, k: Array) -> Bank:
        return replace(super().empty(dtype, k), weights=np.empty(0, np.int64))

    def most_bare(self, k: int) -> int:
        return min(k - 1, _MOST_BARE)

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        cut = self._cut_unsorted(head, items) if counts is None else None
        if cut is not None:
            return cut
        own = unsigned_zeros(items.values) if items.values.dtype.kind == "f" else items.values.copy()
        bank = _in_order(head, items.like(own), None if counts is None else counts.values)
        return with_extremes_of(bank, bank.items, is_sorted=True)

    def fit(self, drafts: Bank, seed: int) -> Bank:
        return self._cut(drafts, 1)

    def fit_for_merge(self, drafts: Bank, seed: int) -> Bank:
        return self._cut(drafts, _ROOM)

    def merge(self, parts: Bank, sizes: Array, room: Array | None = None) -> Bank:
        """An outline has room of its own."""
        return super().merge(parts, sizes)

    def compact(self, head: Bank, parts: Parts, seed: int) -> Bank:
        bank, counts = parts.bank, parts.bank.weights
        assert counts is not None
        if any_of(parts.shifts):
            shifts = bank.items.spread(parts.shifts)
            counts = np.where(shifts == 0, counts, in_units(counts, -shifts))
        items = bank.items.pool(parts.sizes)
        if any_of(head.total):
            head = replace(head, n=items.like(counts).sums())
        if all_of(head.n == items.counts):
            return self._cut(_in_order(head, items.like(items.values.copy()), None), _ROOM)
        return self._cut(_in_order(head, items, counts), _ROOM)

    def view(self, bank: Bank) -> View:
        assert bank.weights is not None
        if all_of(bank.n == bank.retained):
            return UnitView(bank.items)
        return View(bank.items, bank.items.like(bank.weights).cumsum())

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        everywhere = 1 / (_FIRST_CUT * bank.k[rows])
        in_tails = TAIL_ERROR * np.minimum(ranks, 1 - ranks) if self.spares_tails else everywhere
        return num_std / 2 * np.minimum(everywhere, in_tails)

    def scaled(self, bank: Bank, factors: Array) -> Bank:
        raise SketchError("an outline cannot be scaled")

    def write(self, bank: Bank) -> list[Ragged]:
        return outline.write(bank, self.spares_tails)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        for preamble, alike in cursors.alike(outline.PREAMBLE.size):
            spares_tails, weight_bytes = outline.PREAMBLE.unpack(preamble)
            bank = outline.read(weight_bytes, alike, dtype)
            bank.extra.update(cls.read_extra(alike))
            alike.finish()
            yield Shelf(alike.rows, cls(spares_tails), bank)

    @classmethod
    def read_extra(cls, cursors: Cursors) -> dict[str, Array]:
        return {}

    def _grid(self, n: Array, k: Array, room: int) -> CellGrid:
        return CellGrid.of(n, k * room, _FIRST_CUT * TAIL_ERROR / room if self.spares_tails else np.inf)

    def _cut_unsorted(self, head: Bank, items: Ragged) -> Bank | None:
        """What sorting and cutting would give, if all rows are long and a sample shows that they are due."""
        if items.values.dtype == object or not len(items) or any_of(items.counts < np.maximum(_LONG, 64 * head.k)):
            return None
        grid, rows = self._grid(head.n, head.k, 1), np.arange(len(items))
        samples = [sorted_sample(items.row(row), 8 * int(head.k[row])) for row in rows]
        distinct = np.array([np.count_nonzero(Ragged.one(sample).changes()) for sample in samples])
        if any_of(distinct <= np.maximum(head.k, 2 * grid.cell_counts)):
            return None
        middle_items = np.array([sample[len(sample) // 2] for sample in samples])
        lasts, middles = grid.cut(rows, coins.entropy(coins.bits(middle_items), head.n, 0))
        picked = [items_at(items.row(row), lasts.like(middles).row(row) - 1, samples[row]) for row in rows]
        bank = with_steps(head, lasts.like(unsigned_zeros(np.concatenate(picked))), lasts.values)
        return with_extremes_of(replace(bank, exact=np.zeros(len(rows), bool)), bank.items, is_sorted=True)

    def _cut(self, bank: Bank, room: int) -> Bank:
        """Outlines that cells would at least halve are cut. Repeats cost nothing, so few distinct items stay exact."""
        k = bank.k * room
        if not any_of(bank.retained >= k):
            return bank
        opens = bank.items.changes()
        distinct = bank.items.like(opens).sums()
        if any_of((bank.retained >= k) & (2 * distinct <= bank.retained)):
            bank = _without_repeats(bank, np.flatnonzero(opens), distinct)
        large = np.flatnonzero(distinct >= k)
        if not len(large):
            return bank
        grid = self._grid(bank.n[large], bank.k[large], room)
        is_due = distinct[large] > 2 * grid.cell_counts
        due = large[is_due]
        if not len(due):
            return bank
        middle_items = bank.items.values[bank.items.starts[due] + bank.retained[due] // 2]
        entropy = coins.entropy(coins.bits(middle_items), bank.n[due], 0)
        lasts, middles = grid.cut(np.flatnonzero(is_due), entropy)
        items = lasts.like(self.view(bank).item(lasts.spread(due), middles, inclusive=True))
        head = replace(bank, items=Ragged.empty(len(bank), items.values.dtype), weights=None).take(due)
        cut = with_steps(replace(head, exact=np.zeros(len(due), bool)), items, lasts.values)
        if len(due) == len(bank):
            return cut
        others = np.setdiff1d(np.arange(len(bank)), due, assume_unique=True)
        return Bank.stack([cut, bank.take(others)]).take(np.append(due, others).argsort())


def with_steps(head: Bank, items: Ragged, upto: Array) -> Bank:
    """`head` with sorted items, given the weight up to each. Of equal items, the last is kept."""
    closes = np.roll(items.changes(), -1)
    if not all_of(closes):
        items, upto = items.filter(closes), upto[closes]
    return replace(head, items=items, sizes=items.counts[:, None], weights=items.like(upto).differences())


def _without_repeats(bank: Bank, firsts: Array, distinct: Array) -> Bank:
    """`firsts` are the places of the items that differ from the one before, of which each row has `distinct`."""
    assert bank.weights is not None
    items = Ragged(bank.items.values[firsts], distinct)
    is_unweighted = all_of(bank.n == bank.retained)
    weights = np.diff(firsts, append=len(bank.weights)) if is_unweighted else np.add.reduceat(bank.weights, firsts)
    return replace(bank, items=items, sizes=distinct[:, None], weights=weights)


def _in_order(head: Bank, items: Ragged, counts: Array | None) -> Bank:
    """`head` with the items sorted. Without counts that is done in place."""
    if counts is None:
        items, counts = items.sort_own(), np.broadcast_to(np.int64(1), len(items.values))
    else:
        order = items.argsort()
        items, counts = items.like(items.values[order]), counts[order]
    return replace(head, items=items, sizes=items.counts[:, None], weights=counts)
