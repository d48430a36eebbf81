"""Cutting a total weight into cells, each of which its middle item can stand for.

A cell of 2e + 1 counts moves no rank by more than e. Cells are equally wide, but toward either end they halve, so that
e stays a fixed share of the distance from that end. Where they begin is random, so errors do not pile up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparksketch.kernels import coins
from sparksketch.kernels.arrays import LEVEL_WEIGHTS, Array, ranges
from sparksketch.kernels.ragged import Ragged


@dataclass(frozen=True)
class CellGrid:
    """For each total a row of stretches, within each of which the cells have one width."""

    edges: Array  # of the stretches, from 0 to the total
    widths: Array

    @classmethod
    def of(cls, n: Array, k: Array, tail_share: float) -> CellGrid:
        """No rank is to move by more than n / k, nor by more than `tail_share` of its distance from an end."""
        most = (n // k)[:, None]
        errors = np.minimum(LEVEL_WEIGHTS[: int(most.max()).bit_length() + 1] - 1, most)
        half = (n // 2)[:, None]
        distances = np.minimum(np.ceil(errors / tail_share), half).astype(np.int64)
        distances = np.minimum(np.maximum(distances, errors > 0), half)  # the ends are cells of their own
        edges = np.hstack([distances, n[:, None] - distances[:, ::-1]])
        return cls(edges, 2 * np.hstack([errors, errors[:, -2::-1]]) + 1)

    @property
    def cell_counts(self) -> Array:
        """Roughly."""
        return (np.diff(self.edges) // self.widths).sum(axis=1)

    def cut(self, rows: Array, entropy: Array) -> tuple[Ragged, Array]:
        """For some rows, the last count of each cell and its middle one. Counts are numbered from 1."""
        edges, widths = self.edges[rows], self.widths[rows]
        words = coins.mix(entropy[:, None] + np.arange(widths.shape[1], dtype=np.uint64))
        first_widths = (words >> np.uint64(1)).astype(np.int64) % widths + 1
        lengths = np.diff(edges)
        counts = np.where(lengths > 0, 1 - np.minimum(first_widths - lengths, 0) // widths, 0)
        cells = Ragged(ranges(np.zeros(counts.size, np.int64), counts.ravel()), counts.ravel())
        into_stretch = cells.spread(first_widths.ravel()) + cells.values * cells.spread(widths.ravel())
        into_stretch[cells.offsets[1:][cells.counts > 0] - 1] = lengths[lengths > 0]
        lasts = Ragged(cells.spread(edges[:, :-1].ravel()) + into_stretch, counts.sum(axis=1))
        # Only the first and last cell of a stretch can have two middles, and a coin picks one.
        return lasts, lasts.values - (lasts.differences() - cells.spread(coins.coin(words, 0).ravel())) // 2
