"""Times small calls with whichever sparksketch is on the path, through its public interface, and prints JSON."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

import sparksketch as ss

FAMILIES = {"KLL": "kll", "REQ": "req", "classic": "classic", "t-digest": "tdigest", "h-digest": "hdigest"}
RANK, UPDATES, SKETCHES = 0.9, 1000, 365


def updated(kind: str, batches: Sequence[NDArray[np.float64] | list[float]]) -> bytes:
    sketch = ss.of_kind(kind)
    for batch in batches:
        sketch.update(batch)
    return sketch.to_bytes()


def merged(kind: str, parts: Sequence[ss.Sketch]) -> bytes:
    total = ss.of_kind(kind)
    for part in parts:
        total.merge(part)
    return total.to_bytes()


def seconds(work: Callable[[], bytes | float], values: NDArray[np.float64]) -> float:
    """The time of work that gives a sketch of `values`, or their quantile."""
    start = time.perf_counter()
    result = work()
    elapsed = time.perf_counter() - start
    answer = ss.from_bytes(result).quantile(RANK) if isinstance(result, bytes) else result
    if abs(np.mean(values <= answer) - RANK) > 0.02:
        raise AssertionError(f"{answer} is not the quantile at {RANK}")
    return elapsed


def timings(kind: str) -> dict[str, float]:
    random = np.random.default_rng(0)
    batches, days = random.lognormal(size=(UPDATES, 100)), random.lognormal(size=(SKETCHES, 10_000))
    arrays, lists = list(batches), batches.tolist()
    parts = [ss.of_kind(kind).update(day) for day in days]
    stored = [part.to_bytes() for part in parts]
    return {
        "update": seconds(lambda: updated(kind, arrays), batches) / UPDATES,
        "update_list": seconds(lambda: updated(kind, lists), batches) / UPDATES,
        "merge": seconds(lambda: merged(kind, parts), days) / SKETCHES,
        "ask": seconds(lambda: np.median([ss.from_bytes(data).quantile(RANK) for data in stored]), days) / SKETCHES,
    }


if __name__ == "__main__":
    by_family = {family: timings(kind) for family, kind in FAMILIES.items()}
    print(json.dumps({work: {family: by_family[family][work] for family in FAMILIES} for work in by_family["KLL"]}))
