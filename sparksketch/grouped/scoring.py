"""Ranks and buckets of rows, read from their keys' sketches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sparksketch.errors import error_context
from sparksketch.grouped import query
from sparksketch.grouped.column import SketchColumn, slabs_of_sketches
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.types import MONTHS, ItemType
from sparksketch.items.values import as_months, check_comparable
from sparksketch.kernels.ragged import Ragged


class Steps(NamedTuple):
    """For each sketch its distinct items, and one more score: that of values which have passed 0, 1, ... of them."""

    items: Ragged
    scores: Ragged


@dataclass
class Scorer:
    """Values arrive in forms that every engine can send: timestamps and months as plain integers."""

    name: str
    dtype: ItemType
    criterion: str
    buckets: int | None

    def check_against(self, answer_types: Iterable[ItemType | None]) -> None:
        with error_context(f"column {self.name!r}"):
            for kept in filter(None, answer_types):
                check_comparable(self.dtype, kept)

    def score(self, sketches: Sketches, values: pa.Array) -> pa.Array:
        if self.dtype.kind == "timestamp":
            values = values.view(self.dtype.arrow)
        elif self.dtype == MONTHS:
            values = as_months(values)
        return query.rank(sketches, values, self.criterion, buckets=self.buckets)

    def steps(self, sketches: SketchColumn) -> Steps | None:
        """The scores as tables to look up; None unless they are steps over plain numbers of the values' own type."""
        if len(sketches.answers) != 1 or self.criterion == "linear" or not sketches.length:
            return None
        (answers,), (shelf,) = sketches.answers, sketches.shelves
        is_plain = answers.kept == self.dtype and self.dtype.kind in ("double", "float", "bigint")
        if not is_plain or answers.family.interpolates or len(shelf.rows) < sketches.length:
            return None
        items = answers.view.items.filter(answers.view.items.changes())
        at_items = self.score(Sketches(sketches, items.owners()), pa.array(items.values)).to_numpy()
        # An empty sketch gets no score at all.
        filled = (items.counts > 0).astype(np.int64)
        beyond = 0 if self.criterion == "inclusive" else self.buckets or 1
        outermost = Ragged(np.full(filled.sum(), beyond, at_items.dtype), filled)
        scores = items.like(at_items)
        return Steps(items, outermost.join(scores) if self.criterion == "inclusive" else scores.join(outermost))

    def from_table(self, sketches: pa.Array, batches: Iterable[tuple[pa.Array, ...]]) -> Iterator[pa.Array]:
        """Batches of a row number in `sketches` (-1 for none) and a value."""
        prepare_worker()
        with error_context(f"column {self.name!r}"):
            column = SketchColumn.decode(sketches, with_outlines=True)
            for rows, values in batches:
                yield self.score(Sketches(column, rows.to_numpy()), values)

    def from_stream(self, batches: Iterable[tuple[pa.Array, ...]]) -> Iterator[pa.Array]:
        """Batches of whether a row opens its key, the key's sketch if so (and if there is one), and a value."""
        prepare_worker()
        current = SketchColumn(1, [])
        with error_context(f"column {self.name!r}"):
            for opens, sketches, values in batches:
                starts = np.flatnonzero(opens.to_numpy(zero_copy_only=False))
                ends = np.append(starts, len(values))
                scores = [self.score(Sketches(current, np.zeros(ends[0], np.int64)), values[: ends[0]])]
                sketches = sketches.take(starts)
                for some in slabs_of_sketches(sketches):
                    cuts = ends[some.start : some.stop + 1]
                    column = Sketches(SketchColumn.decode(sketches[some], with_outlines=True)).repeat(np.diff(cuts))
                    scores.append(self.score(column, values[cuts[0] : cuts[-1]]))
                if len(starts):
                    current = SketchColumn.decode(sketches[-1:], with_outlines=True)
                yield pa.concat_arrays(scores)
