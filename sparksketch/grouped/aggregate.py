"""The column functions that make sketches: of a group, or of an array. Their settings come as columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.families.spec import Spec
from sparksketch.grouped.column import is_binary, is_list, list_lengths, scatter
from sparksketch.grouped.keys import group
from sparksketch.grouped.spans import Spans, merge_spans, sketch_spans
from sparksketch.kernels.arrays import Array, offsets_of
from sparksketch.kernels.ragged import Ragged
from sparksketch.sketches.registry import of_kind


def constant(array: pa.Array | None, name: str, default: object = None) -> object:
    if array is None or array.null_count == len(array):
        return default
    if array.null_count or not array[1:].equals(array[:-1]):
        raise SketchError(f"{name} must be the same in every row")
    return array[0].as_py()


def spec_of(kind: pa.Array | None, k: pa.Array | None) -> Spec:
    settings = constant(kind, "kind", "kll"), constant(k, "k")
    is_plain = all(isinstance(setting, str | int | None) for setting in settings)
    return _named_spec(*settings) if is_plain else _named_spec.__wrapped__(*settings)


@lru_cache(maxsize=64, typed=True)
def _named_spec(kind: object, k: object) -> Spec:
    return of_kind(cast(str, kind), cast(int, k)).spec  # it checks both


def sketch_lists(spec: Spec, lists: pa.Array, elements: pa.Array) -> pa.Array:
    """The sketch of each list, or NULL for NULL. `elements` are those of all lists, in the type that they stand for."""
    sketches = sketch_spans(Spans.back_to_back(list_lengths(lists)), spec, elements)
    return pc.if_else(lists.is_valid(), sketches, None) if lists.null_count else sketches


def sketch_lists_by_kind(lists: pa.Array, elements: pa.Array, kind: pa.Array | None, k: pa.Array | None) -> pa.Array:
    """As `sketch_lists`, where each row names its own kind and k."""
    order, sizes = group([setting for setting in (kind, k) if setting is not None], len(lists))
    if order is None:
        return sketch_lists(spec_of(kind, k), lists, elements)
    places, pieces = Ragged(np.arange(len(elements)), list_lengths(lists)), []
    for rows in np.split(order, offsets_of(sizes)[1:-1]):
        spec = spec_of(*(None if setting is None else setting.take(rows) for setting in (kind, k)))
        pieces.append((rows, sketch_lists(spec, lists.take(rows), elements.take(places.take(rows).values))))
    return scatter(pieces, len(lists), pa.binary())


def merge_arguments(*arguments: pa.Array) -> pa.Array:
    """For each row, the merge of all sketches in the arguments. Each is a sketch or an array of them."""
    if not arguments:
        raise SketchError("give an array of sketches, or several sketches")
    sketches, counts = zip(*map(_sketches_and_counts, arguments), strict=True)
    if len(arguments) == 1:
        return merge_spans(Spans.back_to_back(counts[0]), sketches[0])
    firsts = offsets_of(np.array(list(map(len, sketches))))
    by_row = Ragged.join_all([Ragged(np.arange(firsts[i], firsts[i + 1]), some) for i, some in enumerate(counts)])
    return merge_spans(Spans.back_to_back(by_row.counts), _stacked(sketches).take(by_row.values))


def _sketches_and_counts(argument: pa.Array) -> tuple[pa.Array, Array]:
    if is_list(argument):
        return argument.flatten(), list_lengths(argument)
    return argument, np.ones(len(argument), np.int64)


def _stacked(columns: Sequence[pa.Array]) -> pa.Array:
    for column in columns:
        if column.null_count < len(column) and not is_binary(column):
            raise SketchError(f"sketches are binary, not {column.type}")
    wide = pa.large_binary()
    return pa.concat_arrays([c.cast(wide) if c.null_count < len(c) else pa.nulls(len(c), wide) for c in columns])
