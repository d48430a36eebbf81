"""The last step of a verb: from merged sketches to the columns of its result, keys first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.bank import Bank
from sparksketch.errors import error_context
from sparksketch.families.family import Shelf
from sparksketch.families.outline import k_of_last_cut
from sparksketch.grouped import query
from sparksketch.grouped.bundles import work_on
from sparksketch.grouped.column import split_evenly
from sparksketch.grouped.merge import Merged
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.results import convert_for_display
from sparksketch.kernels.arrays import Array

Finish: TypeAlias = Callable[[Merged], list[pa.Array]]


@dataclass
class Encode:
    blanks: Sequence[bytes]  # for each column, what stands in place of NULL

    def __call__(self, merged: Merged) -> list[pa.Array]:
        columns = zip(split_evenly(merged.sketches.encode(), len(self.blanks)), self.blanks, strict=True)
        return [*merged.keys, *(column.fill_null(blank) if column.null_count else column for column, blank in columns)]


@dataclass
class EncodeFitted(Encode):
    """For outlines, which a merge only pools. They are cut once more, to be broadcast."""

    def __call__(self, merged: Merged) -> list[pa.Array]:
        shelves = [shelf._replace(bank=_coarser(shelf)) for shelf in merged.sketches.shelves]
        return super().__call__(Merged(merged.keys, replace(merged.sketches, shelves=shelves)))


@dataclass
class Quantiles:
    name: str
    ranks: Sequence[float]
    criterion: str
    result: pa.DataType
    bounds: bool = False  # whether each answer is followed by its lower and its upper bound

    def __call__(self, merged: Merged) -> list[pa.Array]:
        sketches, ranks = _once_a_rank(Sketches(merged.sketches), self.ranks)
        with error_context(f"column {self.name!r}"):
            answers = [query.quantile(sketches, ranks, self.criterion, result=self.result)]
            if self.bounds:
                answers += self._bounds(sketches, pc.if_else(answers[0].is_valid(), ranks, None))
        by_rank = zip(*(split_evenly(column, len(self.ranks)) for column in answers), strict=True)
        return [*merged.keys, *chain.from_iterable(by_rank)]

    def _bounds(self, sketches: Sketches, ranks: pa.Array) -> list[pa.Array]:
        criterion = self.criterion.removesuffix("_strict")  # a bound at rank 1 is the maximum
        ends = query.rank_bounds(sketches, ranks).flatten()
        return [query.quantile(sketches, end, criterion, result=self.result) for end in ends]


@dataclass
class Describe:
    """A row for each key and column."""

    names: Sequence[str]
    ranks: Sequence[float]
    count: pa.DataType
    result: pa.DataType

    def __call__(self, merged: Merged) -> list[pa.Array]:
        rows_by_column = np.arange(merged.sketches.length).reshape(len(self.names), -1)
        groups, every = rows_by_column.shape[1], list(range(len(self.names)))

        def describe(columns: list[int]) -> list[pa.Array]:
            return self._facts(merged, rows_by_column[columns].T.ravel())

        keys = [key.take(np.arange(groups).repeat(len(every))) for key in merged.keys]
        names = pa.array(self.names, pa.string()).take(np.tile(every, groups))
        return [*keys, names, *work_on(every, self.names, describe)]

    def _facts(self, merged: Merged, rows: Array) -> list[pa.Array]:
        sketches = Sketches(merged.sketches, rows)
        count = query.total_weight(sketches, result=self.count, convert=convert_for_display).fill_null(0)
        ranks = [0, *self.ranks, 1]
        items = query.quantile(*_once_a_rank(sketches, ranks), result=self.result, convert=convert_for_display)
        return [count, *split_evenly(items, len(ranks))]


def _coarser(shelf: Shelf) -> Bank:
    return shelf.family.fit(replace(shelf.bank, k=k_of_last_cut(shelf.bank.k)), 0)


def _once_a_rank(sketches: Sketches, ranks: Sequence[float]) -> tuple[Sketches, pa.Array]:
    """All the sketches with the first rank, then all with the second, and so on."""
    asked = pa.array(np.repeat(np.array(ranks, np.float64), len(sketches)))
    return Sketches(sketches.column, np.tile(sketches.rows, len(ranks))), asked
