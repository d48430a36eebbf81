"""The bodies of the aggregate and table functions, which get their settings as columns of one value."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.grouped.build import DEFAULT_MEMORY, Builder, Values, batch_of
from sparksketch.grouped.column import SketchColumn, byte_lengths, scatter
from sparksketch.grouped.merge import Merger
from sparksketch.items.types import UNTYPED, item_type, type_of_arrow
from sparksketch.items.values import as_arrow, valid_mask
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
    if typed and clean is not None:
        order = pc.sort_indices(pa.table({"v": values, "w": clean}), [("v", "ascending"), ("w", "ascending")])
        values, clean = values.take(order), clean[order.to_numpy()]
    elif typed and len(values) >= thinning.LONG:  # shorter ones are sorted anyway
        values = values.take(pc.array_sort_indices(values))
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


class Partials:
    """`sketch_partials`: the table's last column is the value, and those before it are keys.

    A table function's result type is fixed, so keys come back as text: the first as `key`, all as `keys`.
    """

    SCHEMA = "key string, keys array<string>, sketch binary"

    def __init__(self) -> None:
        self._builder: Builder | None = None

    def eval(
        self,
        table: pa.RecordBatch,
        kind: pa.Array | None = None,
        k: pa.Array | None = None,
        weight: pa.Array | None = None,
    ) -> Iterator[pa.Table]:
        if not isinstance(table, pa.RecordBatch):
            raise SketchError("the first argument of sketch_partials must be TABLE(...)")
        names, weight_name = table.schema.names, constant(weight, "weight")
        order = list(range(len(names)))
        if weight_name is not None:
            matches = [i for i in order if names[i] == weight_name] or [
                i for i in order if names[i].lower() == str(weight_name).lower()
            ]
            if len(matches) != 1 or len(names) < 2:
                raise SketchError(f"weight must name one of the columns {names} beside the value, not {weight_name!r}")
            order.append(order.pop(matches[0]))
        if self._builder is None:
            keys = len(names) - 1 - (weight_name is not None)
            for i in order[:keys]:
                _text(table.column(i)[:0])  # refuses a type before any work
            self._builder = Builder(template_of(kind, k), keys, [names[order[keys]]], weight_name, DEFAULT_MEMORY)
        yield from map(_with_text_keys, self._builder.add(batch_of([table.column(i) for i in order])))

    def terminate(self) -> Iterator[pa.Table]:
        if self._builder is not None:
            yield from map(_with_text_keys, self._builder.finish())


def _with_text_keys(batch: pa.RecordBatch) -> pa.Table:
    *keys, sketches = batch.columns
    texts, rows = [_text(key) for key in keys], batch.num_rows
    by_row = np.arange(rows * len(texts)).reshape(len(texts), rows).T.ravel()
    flat = pa.concat_arrays([pa.array([], pa.string()), *texts]).take(by_row)
    lists = pa.ListArray.from_arrays(pa.array(np.arange(rows + 1) * len(texts), pa.int32()), flat)
    return pa.table({"key": texts[0] if texts else pa.nulls(rows, pa.string()), "keys": lists, "sketch": sketches})


def _text(key: pa.Array) -> pa.Array:
    """Text that Spark casts back to the same key."""
    kind = key.type
    if pa.types.is_nested(kind) or pa.types.is_duration(kind) or kind in (pa.binary(), pa.large_binary()):
        raise SketchError(f"sketch_partials cannot give a key of type {kind} as text: cast it, or use to_json or hex")
    if pa.types.is_timestamp(kind) and kind.tz:
        return as_arrow(pc.binary_join_element_wise(key.view(pa.timestamp(kind.unit)).cast(pa.string()), "Z", ""))
    return key.cast(pa.string())
