"""What the accuracy jobs share: feeding a stream to a sketch, and spreading trials over Spark."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import streams
from numpy.typing import NDArray
from pyspark import cloudpickle
from pyspark.sql import SparkSession

import sparksketch as ss

Array: TypeAlias = NDArray[np.floating]
Trial: TypeAlias = Callable[[int], Array]  # from a seed to that trial's measurements


def is_digest(sketch: ss.Sketch) -> bool:
    """Digests have neither a seed nor error bounds."""
    return isinstance(sketch, ss.TDigest | ss.HDigest)


def seeded(kind: str, k: int | None, seed: int) -> ss.Sketch:
    plain = ss.of_kind(kind, k)
    if isinstance(plain, ss.ReqSketch):
        return ss.ReqSketch(plain.k, plain.high_ranks, seed=seed)
    if isinstance(plain, ss.KllSketch | ss.ClassicSketch):
        return type(plain)(plain.k, seed=seed)
    return plain


def fed(empty: ss.Sketch, values: Array, batch: int | None = None, parts: int = 1) -> list[ss.Sketch]:
    """A sketch of each of `parts` stretches of the stream, given whole or `batch` values at a time."""
    sketches = [empty.copy() for _ in range(parts)]
    for sketch, part in zip(sketches, np.array_split(values, parts), strict=True):
        for piece in np.split(part, range(batch, len(part), batch)) if batch else [part]:
            sketch.update(piece)
    return sketches


def merged(sketches: list[ss.Sketch], *, one_by_one: bool = False) -> ss.Sketch:
    total, *others = sketches
    if not one_by_one:
        return total.copy().merge(*others) if others else total
    total = total.copy()
    for other in others:
        total.merge(other)
    return total


def spaced_points(ordered: Array, count: int = 100) -> tuple[Array, Array]:
    """Evenly spaced items of a sorted stream, and their exclusive ranks. Min and max are too easy to count."""
    points = ordered[np.linspace(0, len(ordered) - 1, count + 2).astype(int)[1:-1]]
    return points, ordered.searchsorted(points, "left") / len(ordered)


def spread(spark: SparkSession, prepare: Callable[[], Trial], seeds: range) -> Array:
    """A row of measurements for each seed. Each task calls `prepare` once, so that no stream has to travel."""

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        trial = prepare()
        for batch in batches:
            rows = pa.array([trial(seed) for seed in batch["id"].to_pylist()], pa.list_(pa.float64()))
            yield pa.record_batch([batch["id"], rows], ["seed", "row"])

    # Executors do not have jobs/, so the code that they need goes along with the task.
    for name in {streams.__name__, __name__, getattr(prepare, "func", prepare).__module__} - {"__main__"}:
        cloudpickle.register_pickle_by_value(sys.modules[name])  # type: ignore[no-untyped-call]
    found = spark.range(seeds.start, seeds.stop).mapInArrow(task, "seed bigint, row array<double>").collect()
    return np.array([row for _, row in sorted(found)])
