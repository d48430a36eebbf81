"""The bodies of the scalar column functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import error_context
from sparksketch.grouped.column import SketchColumn, scatter, slabs_of_sketches
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.types import item_type
from sparksketch.items.values import valid_mask


@dataclass
class QueryFunction:
    """A query as a column function: decodes its first argument, a slab at a time."""

    place: str
    query: Callable[..., pa.Array]

    def __call__(self, sketches: pa.Array, *arguments: pa.Array, **named: pa.Array) -> pa.Array:
        def answer(rows: slice) -> pa.Array:
            cut = {name: array[rows] for name, array in named.items()}
            return self.query(Sketches.decode(sketches[rows]), *(array[rows] for array in arguments), **cut)

        prepare_worker()
        with error_context(self.place):
            cuts = list(slabs_of_sketches(sketches)) or [slice(0, 0)]
            return pa.concat_arrays(list(map(answer, cuts)))


def from_images(data: pa.Array, dtypes: pa.Array) -> pa.Array:
    """Bare DataSketches images as stored sketches."""
    pieces = []
    for dtype in dtypes.drop_null().unique().to_pylist():
        has_type = pc.equal(dtypes, dtype).fill_null(False).to_numpy(zero_copy_only=False)
        rows = np.flatnonzero(valid_mask(data) & has_type)
        pieces.append((rows, SketchColumn.decode(data.take(rows), item_type(dtype)).encode()))
    return scatter(pieces, len(data), pa.binary())
