"""The seven stream patterns of Apache DataSketches' adversarial study of REQ, as floats from 1 up."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

PATTERNS = ("sorted", "reversed", "random", "zoom-in", "zoom-out", "sqrt", "flip-flop")


def _from_both_ends(takes_high: NDArray[np.bool_]) -> NDArray[np.int64]:
    """At each step the smallest value of 1..n not yet used, or where `takes_high` the largest."""
    return np.where(takes_high, len(takes_high) + 1 - takes_high.cumsum(), (~takes_high).cumsum())


def stream(pattern: str, n: int) -> NDArray[np.float32]:
    steps = np.arange(n)
    if pattern in ("sorted", "reversed"):
        values = steps + 1 if pattern == "sorted" else n - steps
    elif pattern == "random":
        values = np.random.default_rng(0).permutation(n) + 1
    elif pattern in ("zoom-in", "zoom-out"):
        values = _from_both_ends(steps % 2 == 1)[:: 1 if pattern == "zoom-in" else -1]
    elif pattern == "sqrt":
        run, diagonal = np.triu_indices(math.isqrt(2 * n))
        values = np.append(diagonal * (diagonal + 1) // 2 + run + 1, np.zeros(n, np.int64))[:n]
    elif pattern == "flip-flop":
        turns, fifth = 2 * n // 5, n // 5
        phases = [steps[:turns] % 2 == 1, steps[:fifth] < 0, steps[:fifth] > 0, steps[: n - turns - 2 * fifth] % 2 == 1]
        values = _from_both_ends(np.concatenate(phases))
    else:
        raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, not {pattern!r}")
    return values.astype(np.float32)
