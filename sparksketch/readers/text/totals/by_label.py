"""Which rows with a word such as "total" or "average" do sum up others. Such a word may also be a key like any."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.totals.by_value import EDGE
from sparksketch.readers.text.totals.labels import AVERAGE, STATISTIC, SUBTOTAL, TOTAL


@dataclass(frozen=True)
class Labelled:
    """The rows that have a label. The last four arrays have a column for each column of numbers."""

    lines: Array
    rows_before: Array  # like the sums and counts before, of the rows with no label
    kinds: Array
    words: Array
    alone: Array
    values: Array
    steps: Array  # the value of the last digit that is written
    sums_before: Array
    counts_before: Array

    @classmethod
    def joined(cls, parts: list[Labelled]) -> Labelled:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass
class Unlabelled:
    """All the other rows together."""

    rows: int
    sums: Array
    counts: Array


def find(labelled: Labelled, others: Unlabelled) -> Array:
    """Whether each row sums up others."""
    if not others.rows:
        return np.zeros(len(labelled.lines), bool)
    _, words, uses = np.unique(labelled.words.astype(str), return_inverse=True, return_counts=True)
    at_top, at_bottom = labelled.rows_before == 0, labelled.rows_before == others.rows
    is_only_use = labelled.alone & (np.bincount(words, labelled.alone)[words] == 1)
    adds_up = _adds_up(labelled, others, at_top | at_bottom)

    suspect = labelled.kinds == SUBTOTAL
    suspect |= is_only_use & at_bottom & (labelled.kinds >= AVERAGE)
    suspect |= is_only_use & at_top & (labelled.kinds == TOTAL)
    suspect |= adds_up & (at_top | at_bottom) & (labelled.kinds == TOTAL) & labelled.alone & (uses[words] <= EDGE)
    # A word that is a key adds up now and then by chance. One that labels subtotals does so as a rule.
    suspect |= (2 * np.bincount(words, adds_up) >= uses)[words] & (labelled.kinds != STATISTIC)
    suspect |= _share_the_sum(labelled, others, words)
    statistics = is_only_use & at_bottom & (labelled.kinds == STATISTIC)
    suspect |= statistics & (statistics.sum() > 1)
    # Labelled rows next to each other are one block of figures, such as a total, a mean and a count.
    beside_suspect = np.isin(labelled.rows_before, labelled.rows_before[suspect])
    return suspect | (beside_suspect & labelled.alone)


def _adds_up(labelled: Labelled, others: Unlabelled, at_an_end: Array) -> Array:
    """Whether each row has the sum or mean of the rows up to the next label above or below, or of all rows."""
    _, first_of_block, block = np.unique(labelled.rows_before, return_index=True, return_inverse=True)

    def spans(before: Array, whole: Array) -> list[Array]:
        between = np.diff(np.vstack([np.zeros_like(whole), before[first_of_block], whole]), axis=0)
        return [between[block], between[block + 1], np.where(at_an_end[:, None], whole, before)]

    found = np.zeros(labelled.values.shape, bool)
    is_total, is_average = labelled.kinds[:, None] >= TOTAL, labelled.kinds[:, None] == AVERAGE
    all_sums, all_counts = spans(labelled.sums_before, others.sums), spans(labelled.counts_before, others.counts)
    for sums, counts in zip(all_sums, all_counts, strict=True):
        found |= is_total & _is_near(labelled.values, sums, labelled.steps * counts / 2)
        mean_error = np.abs(labelled.values - sums / np.maximum(counts, 1))
        found |= is_average & (counts > 1) & (mean_error <= labelled.steps * 0.501)
    return (found & (labelled.values != 0)).any(axis=1)


def _share_the_sum(labelled: Labelled, others: Unlabelled, words: Array) -> Array:
    """Whether all the rows with a word have the others' sum between them, as totals by key under a table do."""
    shares = np.zeros((words.max() + 1, labelled.values.shape[1]))
    np.add.at(shares, words, np.nan_to_num(labelled.values))
    matches = _is_near(shares, others.sums, np.zeros(1)) & (others.counts > 2) & (others.sums != 0)
    return matches.any(axis=1)[words] & (labelled.kinds >= TOTAL)


def _is_near(values: Array, sums: Array, rounding: Array) -> Array:
    """Rounded terms may miss their total a little."""
    size = np.abs(sums)
    return np.abs(values - sums) <= np.minimum(rounding, size / 200) + size * 1e-9
