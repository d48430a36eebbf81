"""The last step of a verb: from merged sketches to the columns of its result, keys first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from sparksketch.errors import error_context
from sparksketch.grouped import query
from sparksketch.grouped.bundles import work_on
from sparksketch.grouped.column import split_evenly
from sparksketch.grouped.merge import Merged
from sparksketch.grouped.query import Convert, Sketches
from sparksketch.grouped.results import convert_exactly, convert_for_display
from sparksketch.kernels.arrays import Array

Finish: TypeAlias = Callable[[Merged], list[pa.Array]]


@dataclass
class Encode:
    blanks: Sequence[bytes]  # for each column, what stands in place of NULL

    def __call__(self, merged: Merged) -> list[pa.Array]:
        columns = zip(split_evenly(merged.sketches.encode(), len(self.blanks)), self.blanks, strict=True)
        return [*merged.keys, *(column.fill_null(blank) if column.null_count else column for column, blank in columns)]


@dataclass
class Quantiles:
    name: str
    ranks: Sequence[float]
    criterion: str
    result: pa.DataType

    def __call__(self, merged: Merged) -> list[pa.Array]:
        with error_context(f"column {self.name!r}"):
            items = _at_ranks(Sketches(merged.sketches), self.ranks, self.criterion, self.result, convert_exactly)
        return [*merged.keys, *items]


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
        return [count, *_at_ranks(sketches, [0, *self.ranks, 1], "inclusive", self.result, convert_for_display)]


def _at_ranks(
    sketches: Sketches, ranks: Sequence[float], criterion: str, result: pa.DataType, convert: Convert
) -> list[pa.Array]:
    asked = pa.array(np.repeat(np.array(ranks, np.float64), len(sketches)))
    once_a_rank = Sketches(sketches.column, np.tile(sketches.rows, len(ranks)))
    return split_evenly(query.quantile(once_a_rank, asked, criterion, result=result, convert=convert), len(ranks))
