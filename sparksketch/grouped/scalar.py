"""The bodies of the scalar column functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter, methodcaller
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import error_context
from sparksketch.grouped.column import SketchColumn, distinct_sketches, is_binary, scatter, slabs_of_sketches
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.types import item_type
from sparksketch.items.values import valid_mask
from sparksketch.kernels.arrays import Array

# From the sketches of some rows, and a function that cuts an argument down to those rows.
Answer: TypeAlias = Callable[[Sketches, Callable[[pa.Array], pa.Array]], pa.Array]


@dataclass
class QueryFunction:
    """A query as a column function. It decodes each distinct sketch in its first argument once, a slab at a time."""

    place: str
    query: Callable[..., pa.Array]
    walks_items: bool = False  # whether each row takes memory for all items of its sketches, even where they repeat

    def __call__(self, sketches: pa.Array, *arguments: pa.Array, **named: pa.Array) -> pa.Array:
        def answer(asked: Sketches, cut: Callable[[pa.Array], pa.Array]) -> pa.Array:
            return self.query(asked, *map(cut, arguments), **{name: cut(array) for name, array in named.items()})

        prepare_worker()
        with error_context(self.place):
            if not len(sketches):
                return answer(Sketches.decode(sketches), lambda array: array)
            distinct, places = (sketches, None) if self.walks_items else distinct_sketches(sketches)
            if places is not None:
                return _of_distinct(distinct, places, answer)
            others = [array for array in (*arguments, *named.values()) if is_binary(array)]
            cuts = slabs_of_sketches(sketches, *others)
            return pa.concat_arrays([answer(Sketches.decode(sketches[rows]), itemgetter(rows)) for rows in cuts])


def _of_distinct(distinct: pa.Array, places: Array, answer: Answer) -> pa.Array:
    pieces = []
    for some in slabs_of_sketches(distinct):
        # A NULL goes with the first slab, where its place is still -1.
        rows = np.flatnonzero((places >= (some.start or -1)) & (places < some.stop))
        asked = Sketches(SketchColumn.decode(distinct[some]), places[rows] - some.start)
        pieces.append((rows, answer(asked, methodcaller("take", rows))))
    return scatter(pieces, len(places), pieces[0][1].type)


def from_images(data: pa.Array, dtypes: pa.Array) -> pa.Array:
    """Bare DataSketches images as stored sketches."""
    pieces = []
    for dtype in dtypes.drop_null().unique().to_pylist():
        has_type = pc.equal(dtypes, dtype).fill_null(False).to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(valid_mask(data) & has_type)
        pieces.append((rows, SketchColumn.decode(data.take(rows), item_type(dtype)).encode()))
    return scatter(pieces, len(data), pa.binary())
