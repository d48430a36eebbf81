"""The arguments of a sketch's methods on their way in, and the shape of its answers on their way out."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.items.values import as_arrow, as_doubles, is_scalar
from sparksketch.items.weights import clean_weights
from sparksketch.kernels.arrays import Array

Stored: TypeAlias = bytes | bytearray | memoryview
Ranks: TypeAlias = float | Iterable[float]


def as_bytes(data: Stored) -> bytes:
    try:
        return data if type(data) is bytes else bytes(memoryview(data))
    except TypeError:
        raise SketchError(f"a stored sketch is bytes, not {type(data).__name__}") from None


def weights_for(values: pa.Array, weights: object) -> Array:
    each = clean_weights(as_arrow(weights, "weights", nan_is_null=False))
    each = each.repeat(len(values)) if is_scalar(weights) else each
    if len(each) != len(values):
        raise SketchError(f"there are {len(values)} values but {len(each)} weights")
    return each


def flattened(values: object, what: str) -> pa.Array:
    return as_arrow(values.ravel() if isinstance(values, np.ndarray) else values, what)


def flat_ranks(ranks: Ranks, *, keep_integers: bool = False) -> Array:
    if type(ranks) is float:
        return np.array([ranks])
    array = flattened(ranks, "ranks")
    whole = keep_integers and array.type == pa.int64() and not array.null_count
    return array.to_numpy() if whole else as_doubles(array, "ranks")


def shaped_like(questions: object, answers: Array) -> float | Array:
    if is_scalar(questions):
        return answers.tolist()[0]
    return answers.reshape(questions.shape) if isinstance(questions, np.ndarray) else answers
