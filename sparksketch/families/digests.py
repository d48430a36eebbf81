"""What the two digests share: one sorted row of doubles a sketch, with a weight for each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.family import Family, with_extremes_of
from sparksketch.kernels.arrays import Array, any_of, unsigned_zeros
from sparksketch.kernels.ragged import Ragged

_FEW_RUNS = 4


class DigestFamily(Family):
    interpolates = True

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        draft = with_entries(head, *in_order(items, counts))
        return with_extremes_of(draft, draft.items, is_sorted=True)


def in_order(items: Ragged, counts: Ragged | None) -> tuple[Ragged, Array]:
    """Sorted rows of the items, and their weights."""
    items = items.like(unsigned_zeros(items.values))
    if counts is None:
        return items.sort_own(), np.ones(len(items.values), np.int64)
    order = items.argsort(stable=False)  # equal items are added up before anything looks at them
    return items.like(items.values[order]), counts.values[order]


def with_entries(head: Bank, values: Ragged, weights: Array) -> Bank:
    return replace(head, items=values, sizes=values.counts[:, None], weights=weights, n=values.like(weights).sums())


def entries(bank: Bank) -> tuple[Ragged, Array]:
    assert bank.weights is not None
    return bank.items, bank.weights


def distinct(values: Ragged) -> tuple[Ragged, Array | None]:
    """The distinct values of sorted rows, and the index at which each first stands; None if no value repeats."""
    opens = values.changes()
    if np.count_nonzero(opens) == len(opens):
        return values, None
    return values.filter(opens), np.flatnonzero(opens)


def over_repeats(numbers: Array, firsts: Array | None, ufunc: np.ufunc = np.add) -> Array:
    """One number for each value of `distinct`."""
    return numbers if firsts is None else ufunc.reduceat(numbers, firsts)


def pooled(values: Ragged, weights: Array, sizes: Array, shifts: Array) -> tuple[Ragged, Array, Array | slice]:
    """The parts' entries in one sorted row a sketch: values, weights in the sketch's unit, and their order."""
    if any_of(shifts):
        moves = values.spread(shifts != 0)
        moved = np.maximum(np.rint(np.ldexp(weights, values.spread(shifts))), 1)
        weights = weights.copy()
        weights[moves] = moved[moves]
    if len(sizes) == len(values):
        return values, weights, slice(None)
    together, runs = values.pool(sizes), Ragged(values.counts > 0, sizes).sums()
    # The order of equal values never shows. A stable sort merges a few runs faster.
    order = together.argsort(runs > 1, stable=bool(runs.max() <= _FEW_RUNS))
    return together.like(together.values.take(order, mode="clip")), weights.take(order, mode="clip"), order


def spelled_out(values: Ragged, weights: Array, rows: Array) -> tuple[Ragged, Array]:
    """In the masked rows, an entry of weight w becomes w entries of weight 1."""
    if not any_of(rows):
        return values, weights
    chosen = values.spread(rows)
    if not any_of(chosen & (weights > 1)):
        return values, weights
    copies = np.where(chosen, weights, 1)
    return Ragged(values.values.repeat(copies), values.like(copies).sums()), (weights // copies).repeat(copies)
