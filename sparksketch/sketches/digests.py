"""What the two digests share: one sorted row of doubles a sketch, with a weight for each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.family import Family, unsigned_zeros


class DigestFamily(Family):
    interpolates = True

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        items = items.like(unsigned_zeros(items.values))
        if counts is None:
            return with_entries(head, items.sorted(), np.ones(len(items.values), np.int64))
        order = items.argsort()
        return with_entries(head, items.like(items.values[order]), counts.values[order])


def with_entries(head: Bank, values: Ragged, weights: Array) -> Bank:
    return replace(head, levels=[values], weights=values.like(weights), n=values.like(weights).sums())


def entries(bank: Bank) -> tuple[Ragged, Array]:
    assert bank.weights is not None
    return bank.levels[0], bank.weights.values


def runs(values: Ragged) -> tuple[Ragged, Array]:
    """The distinct values of sorted rows, and the index at which each first stands."""
    opens = values.changes()
    return values.filter(opens), np.flatnonzero(opens)


def add_runs(numbers: Array, opens: Array, ufunc: np.ufunc = np.add) -> Array:
    return numbers if len(opens) == len(numbers) else ufunc.reduceat(numbers, opens)


def pooled(values: Ragged, weights: Array, sizes: Array, shifts: Array) -> tuple[Ragged, Array, Array]:
    """The parts' entries in one sorted row a sketch: values, weights in the sketch's unit, and their order."""
    if shifts.any():
        moved = np.maximum(np.rint(np.ldexp(weights, values.spread(shifts))), 1)
        weights = weights.copy()
        weights[values.spread(shifts != 0)] = moved[values.spread(shifts != 0)]
    if len(sizes) == len(values):
        return values, weights, np.arange(len(weights))
    together = values.pool(sizes)
    order = together.argsort(Ragged(values.counts > 0, sizes).sums() > 1)
    return together.like(together.values[order]), weights[order], order


def spelled_out(values: Ragged, weights: Array, rows: Array) -> tuple[Ragged, Array]:
    """In the masked rows, an entry of weight w becomes w entries of weight 1."""
    chosen = values.spread(rows)
    if not (chosen & (weights > 1)).any():
        return values, weights
    copies = np.where(chosen, weights, 1)
    return Ragged(values.values.repeat(copies), values.like(copies).sums()), (weights // copies).repeat(copies)
