"""The t-digest: Dunning and Ertl, "Computing Extremely Accurate Quantiles Using t-Digests", 2019.

A centroid is an *atom* when all of its weight lies at one value. The image has no flag for that, so an atom
heavier than 1 is stored as two centroids with the same mean, which any reader of the format takes rightly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.digests import (
    DigestFamily,
    distinct,
    entries,
    in_order,
    over_repeats,
    pooled,
    spelled_out,
    with_entries,
)
from sparksketch.families.family import Parts, Shelf, scaled_counts, with_extremes_of
from sparksketch.formats import tdigest
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import FLOAT, ItemType
from sparksketch.kernels import binning
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import Curve, View, with_extremes

_FARTHEST_LOGIT = 18.0  # beyond ranks of 1.5e-8 from an end, centroids stop shrinking


def _atoms(bank: Bank) -> Array:
    means, weights = entries(bank)
    if all_of(bank.exact):
        return np.ones(len(weights), bool)
    repeats = ~means.changes()
    atoms = (weights == 1) | repeats | means.beside(bank.exact)
    atoms[:-1] |= repeats[1:]
    return atoms | (means.values == means.beside(bank.low)) | (means.values == means.beside(bank.high))


def _distinct(means: Ragged, weights: Array, atoms: Array) -> tuple[Ragged, Array, Array]:
    means, firsts = distinct(means)
    return means, over_repeats(weights, firsts), over_repeats(atoms, firsts, np.logical_or)


def _cluster(means: Ragged, weights: Array, atoms: Array, k: Array) -> tuple[Ragged, Array, Array]:
    """Average the entries that fall in one cell of a grid over logit(rank), which is Dunning's scale K_2.

    The grid spans the first entry to the last, so it does not depend on the unit of the weights.
    """
    upto, n = means.like(weights).cumsum(), means.like(weights).sums()
    halves = weights * 0.5
    below = upto - halves
    above = np.add(means.beside(n) - upto, halves, out=halves)
    heavy = np.flatnonzero(atoms & (weights > 1))
    heavy_rows = means.offsets.searchsorted(heavy, "right") - 1
    heavy_widths = weights[heavy] / below[heavy] * (n[heavy_rows] / above[heavy])  # on the scale of logits
    logit = np.log(np.divide(below, above, out=below), out=below)
    logit.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT, out=logit)
    edges = _edges(means)

    first, last = means.like(logit).ends(0)
    cells = 2 * k / np.maximum(last - first, 1)
    while True:
        alone = edges.copy()
        alone[heavy] |= heavy_widths * cells[heavy_rows] >= 0.5
        cell = np.floor(np.multiply(logit, means.beside(cells), out=above), out=above)
        opens = means.like(cell).changes() | alone
        opens[1:] |= alone[:-1]
        counts = means.like(opens).sums()
        stored_twice = np.bincount(heavy_rows[alone[heavy]], minlength=len(counts))
        too_many = counts + stored_twice > tdigest.capacity(k)
        if not any_of(too_many):
            break
        cells = np.where(too_many, 0.9 * cells, cells)

    starts = np.flatnonzero(opens)
    clusters = Ragged(means.values, np.diff(starts, append=len(opens)))
    totals = np.add.reduceat(weights, starts)
    shares = np.divide(weights, clusters.spread(totals), out=above)
    with np.errstate(over="ignore"):
        averages = np.add.reduceat(np.multiply(means.values, shares, out=shares), starts)
    return Ragged(averages.clip(*clusters.ends(0)), counts), totals, alone[starts] & atoms[starts]


def _edges(means: Ragged) -> Array:
    """The entries that are never averaged: the two ends of each row, and the neighbour of an infinite end."""
    firsts, lasts = means.starts, means.offsets[1:] - 1
    edges = np.zeros(len(means.values), bool)
    edges[firsts] = edges[lasts] = True
    edges[firsts[np.isinf(means.values[firsts])] + 1] = True
    edges[lasts[np.isinf(means.values[lasts])] - 1] = True
    return edges


def _cluster_some(means: Ragged, weights: Array, atoms: Array, head: Bank, rows: Array) -> tuple[Ragged, Array, Array]:
    """`_cluster` for the masked rows."""
    columns, is_all = [means, means.like(weights), means.like(atoms)], all_of(rows)
    large, its_weights, its_atoms = columns if is_all else (column.take(np.flatnonzero(rows)) for column in columns)
    fewer, weights, atoms = _cluster(large, its_weights.values, its_atoms.values, head.k[rows])
    if head.dtype == FLOAT:
        fewer = fewer.like(fewer.values.astype(np.float32).astype(np.float64))
    if is_all:
        return fewer, weights, atoms
    counts = np.zeros(len(rows), np.int64)
    counts[rows] = fewer.counts
    pairs = zip(columns, (fewer.values, weights, atoms), strict=True)
    means, all_weights, all_atoms = (old.only(~rows).join(Ragged(new, counts)) for old, new in pairs)
    return means, all_weights.values, all_atoms.values


def _with_atoms_split(means: Ragged, weights: Array, atoms: Array) -> tuple[Ragged, Array]:
    """Split each heavy atom into 1 and the rest, with the 1 outermost at a row's end as DataSketches expects."""
    heavy = atoms & (weights > 1)
    if not any_of(heavy):
        return means, weights
    copies = 1 + heavy
    marked = Ragged(means.values.repeat(copies), means.like(copies).sums())
    first, split = (copies.cumsum() - copies)[heavy], weights.repeat(copies)
    closes = np.isin(first + 2, marked.offsets)
    split[first + closes] = 1
    split[first + ~closes] -= 1
    return marked, split


class TDigestFamily(DigestFamily):
    code = tdigest.FAMILY
    title = "t-digest"
    largest_k = tdigest.MAX_K

    def coarseness(self, k: int, ranks: Array) -> Array:
        """A centroid's width shrinks so toward the ends, and this is about a tenth of it."""
        return ranks * (1 - ranks) / k

    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        long = np.flatnonzero(items.counts >= np.maximum(binning.LONG, 64 * head.k)) if counts is None else ()
        binned = {row: found for row in long if (found := binning.condense(items.row(row), head.k[row]))}
        if not binned:
            return super().intake(head, items, counts, seed)
        lengths = np.zeros(len(items), np.int64)
        lengths[list(binned)] = [len(means) for means, _ in binned.values()]
        means, weights = (Ragged(np.concatenate(arrays), lengths) for arrays in zip(*binned.values(), strict=True))
        if not lengths.all():
            others = items.only(lengths == 0).sorted()
            means, weights = (means.join(others), weights.join(others.like(np.ones(len(others.values), np.int64))))
        head = with_extremes_of(replace(head, exact=lengths == 0), items, is_sorted=False)
        return with_entries(head, *in_order(means, weights))

    def compact(self, head: Bank, parts: Parts, seed: int) -> Bank:
        means, weights, order = pooled(*entries(parts.bank), parts.sizes, parts.shifts)
        means, weights, atoms = _distinct(means, weights, _atoms(parts.bank)[order])
        room = tdigest.capacity(head.k)
        over = means.counts + means.like(atoms & (weights > 1)).sums() > room
        if any_of(over):
            means, weights, atoms = _cluster_some(means, weights, atoms, head, over)
        exact = head.exact & ~over
        means, weights = _with_atoms_split(means, weights, atoms)
        means, weights = spelled_out(means, weights, exact & (means.like(weights).sums() <= room))
        return with_entries(replace(head, exact=exact), means, weights)

    def view(self, bank: Bank) -> View:
        means, weights, atoms = _distinct(*entries(bank), _atoms(bank))
        upto = means.like(weights).cumsum()
        margin = np.where(atoms, 0.0, weights * 0.5)
        return with_extremes(Curve(means, upto - margin, (upto - weights) + margin), bank.low, bank.high, bank.n)

    def masses(self, bank: Bank) -> View:
        """A centroid's mean is that of its weight, wherever that lies."""
        means, weights = entries(bank)
        return View(means, means.like(weights).cumsum())

    def scaled(self, bank: Bank, factors: Array) -> Bank:
        means, weights, atoms = _distinct(*entries(bank), _atoms(bank))
        head, counts = scaled_counts(bank, means.like(weights), factors)
        return self.fit(with_entries(head, *_with_atoms_split(means, counts.values, atoms)), 0)

    def write(self, bank: Bank) -> list[Ragged]:
        return tdigest.write(bank)

    @classmethod
    def read(cls, cursors: Cursors, dtype: ItemType, width: int = 8) -> Iterator[Shelf]:
        for preamble, alike in cursors.alike(tdigest.PREAMBLE.size):
            yield Shelf(alike.rows, cls(), tdigest.read(preamble, alike, dtype, width))

    def write_image(self, bank: Bank) -> list[Ragged]:
        if (bank.retained > tdigest.capacity(bank.k)).any():  # it was read with a buffer, which Java would lose
            bank = self.fit(bank, 0)
        return tdigest.write(bank, 4 if bank.dtype == FLOAT else 8)

    @classmethod
    def read_image(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        return cls.read(cursors, dtype, 4 if dtype == FLOAT else 8)
