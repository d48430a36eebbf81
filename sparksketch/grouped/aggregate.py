"""The bodies of the aggregate functions, which get their settings as columns of one value."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.grouped.build import DEFAULT_MEMORY, Values, batch_of
from sparksketch.grouped.column import SketchColumn, byte_lengths, scatter
from sparksketch.grouped.merge import Merger
from sparksketch.items.types import UNTYPED, item_type, type_of_arrow
from sparksketch.items.values import unpack, valid_mask
from sparksketch.items.weights import clean_weights
from sparksketch.sketches import storage, thinning
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.registry import of_kind


def constant(array: pa.Array | None, name: str, default: Any = None) -> Any:
    if array is None or array.null_count == len(array):
        return default
    if len(array) > 1 and len(array.unique()) > 1:
        raise SketchError(f"{name} must be the same in every row")
    return array[0].as_py()


def template_of(kind: pa.Array | None, k: pa.Array | None) -> Sketch:
    return of_kind(constant(kind, "kind", "kll"), constant(k, "k"))


def sketch_group(template: Sketch, values: pa.Array, weights: pa.Array | None = None) -> bytes:
    """One sketch of a whole group. Rows come in shuffle order, which must not show in the bytes."""
    typed, clean = type_of_arrow(values.type) != UNTYPED, None if weights is None else clean_weights(weights)
    sortable = unpack(values)[1] if pa.types.is_interval(values.type) else values
    if typed and clean is not None:
        order = pc.sort_indices(pa.table({"v": sortable, "w": clean}), [("v", "ascending"), ("w", "ascending")])
        values, clean = values.take(order), clean[order.to_numpy()]
    elif typed and len(values) >= thinning.LONG:  # shorter ones are sorted anyway
        values = values.take(pc.array_sort_indices(sortable))
    bank = Values(template, values, clean).sketch(slice(None), np.array([len(values)]))
    return storage.encode(template._family, bank).values.tobytes()


def merge_group(sketches: pa.Array) -> bytes | None:
    """One sketch from a whole group's; NULL if all are NULL."""
    if sketches.null_count == len(sketches):
        return None
    if byte_lengths(sketches).sum() < DEFAULT_MEMORY // 16:
        merged = SketchColumn.decode(sketches).merge(np.array([len(sketches)]))
    else:  # it is folded in pieces, so the order counts
        ordered = batch_of([sketches.take(pc.array_sort_indices(sketches))])
        ((_, (merged,)),) = Merger(0, ["sketch"], DEFAULT_MEMORY).run([ordered])
    return merged.encode()[0].as_py()


def from_images(data: pa.Array, dtypes: pa.Array) -> pa.Array:
    """Bare DataSketches images as stored sketches."""
    pieces = []
    for dtype in dtypes.drop_null().unique().to_pylist():
        rows = np.flatnonzero(
            valid_mask(data) & pc.equal(dtypes, dtype).fill_null(False).to_numpy(zero_copy_only=False)
        )
        pieces.append((rows, SketchColumn.decode(data.take(rows), item_type(dtype)).encode()))
    return scatter(pieces, len(data), pa.binary())
