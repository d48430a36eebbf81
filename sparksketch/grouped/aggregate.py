"""The bodies of the aggregate functions, which get their settings as columns of one value."""

from __future__ import annotations

from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.families import storage
from sparksketch.families.spec import Spec
from sparksketch.grouped.build import DEFAULT_MEMORY, CleanColumn
from sparksketch.grouped.column import SketchColumn, batch_of, byte_lengths
from sparksketch.grouped.merge import Merger
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.weights import clean_weights
from sparksketch.kernels import thinning
from sparksketch.kernels.arrays import unsigned_zeros
from sparksketch.sketches.registry import of_kind


def constant(array: pa.Array | None, name: str, default: object = None) -> object:
    if array is None or array.null_count == len(array):
        return default
    if len(array) > 1 and len(array.unique()) > 1:
        raise SketchError(f"{name} must be the same in every row")
    return array[0].as_py()


def spec_of(kind: pa.Array | None, k: pa.Array | None) -> Spec:
    return of_kind(cast(str, constant(kind, "kind", "kll")), cast(int, constant(k, "k"))).spec  # it checks both


def sketch_group(spec: Spec, values: pa.Array, weights: pa.Array | None = None) -> bytes:
    """One sketch of a whole group. Rows come in shuffle order, which must not show in the bytes."""
    prepare_worker()
    column = CleanColumn(spec, values, None if weights is None else clean_weights(weights))
    items, counts = column.items(slice(None), np.array([len(values)]))
    if counts is not None:
        by_weight = counts.argsort()
        order = by_weight[items.like(items.values[by_weight]).argsort()]
        items, counts = items.like(items.values[order]), counts[order]
    elif len(values) >= thinning.LONG:  # shorter ones are sorted anyway
        items = items.like(unsigned_zeros(items.values)).sorted()
    return storage.encode_one(spec.family, column.spec.build(items, counts))


def merge_group(sketches: pa.Array) -> bytes | None:
    """One sketch from a whole group's; NULL if all are NULL."""
    prepare_worker()
    if sketches.null_count == len(sketches):
        return None
    if byte_lengths(sketches).sum() < DEFAULT_MEMORY // 8:
        merged = SketchColumn.decode(sketches).merge(np.array([len(sketches)]))
    else:  # it is folded in pieces, so the order counts
        ordered = batch_of([sketches.take(pc.array_sort_indices(sketches))])
        ((_, merged),) = Merger(0, ["sketch"], DEFAULT_MEMORY).run([ordered])
    return merged.encode()[0].as_py()
