"""One sketch on one core, beside the C++ of Apache DataSketches."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import datasketches as ds
import numpy as np
import pyarrow as pa

import sparksketch as ss
from benchmarks.harness import RANK, Bench, table
from sparksketch.grouped.spans import Spans, merge_spans

# DataSketches' REQ holds floats only. It is handed floats, so that no conversion counts against it.
PAIRS: dict[str, tuple[Callable[[], ss.Sketch], Any, int, str]] = {
    "KLL": (ss.KllSketch, ds.kll_doubles_sketch, 200, "f8"),
    "REQ": (ss.ReqSketch, ds.req_floats_sketch, 12, "f4"),
    "REQ, k = 50": (partial(ss.ReqSketch, 50), ds.req_floats_sketch, 50, "f4"),
    "classic": (ss.ClassicSketch, ds.quantiles_doubles_sketch, 128, "f8"),
    "t-digest": (ss.TDigest, ds.tdigest_double, 200, "f8"),
}


def fed(make: Callable[[], Any], batches: Any) -> Any:
    sketch = make()
    for batch in batches:
        sketch.update(batch)
    return sketch


def merged_as_a_column(stored: pa.Array) -> ss.Sketch:
    return ss.from_bytes(merge_spans(Spans.one(len(stored)), stored)[0].as_py())


def merged_by_peer(peer: Any, k: int, stored: list[bytes]) -> Any:
    total = peer(k)
    for data in stored:
        total.merge(peer.deserialize(data))
    return total


def _checker(values: Any) -> Callable[[Any], None]:
    def check(sketch: Any) -> None:
        answer = sketch.quantile(RANK) if isinstance(sketch, ss.Sketch) else sketch.get_quantile(RANK)
        if abs(np.mean(values <= answer) - RANK) > 0.015:
            raise AssertionError(f"{answer} is not the quantile at {RANK}")

    return check


def run(bench: Bench) -> None:
    values = np.random.default_rng(0).lognormal(size=bench.rows // 2)
    check, few = _checker(values), values[: len(values) // 10].tolist()
    bulk, merges, scalars = [], [], []
    for name, (ours, peer, k, dtype) in PAIRS.items():
        theirs, own = partial(peer, k), values.astype(dtype)
        sides = {"ours": partial(fed, ours, [values]), "theirs": partial(fed, theirs, [own])}
        bulk.append(_row(name, bench.race(sides, check, 2 * bench.repeats), 1e9 / len(values)))

        stored = [ours().update(part).to_bytes() for part in np.array_split(values, 1000)]
        column = pa.array(stored)  # as Spark hands it over
        images = [fed(theirs, [part]).serialize() for part in np.array_split(own, 1000)]
        sides = {
            "ours": partial(merged_as_a_column, column),
            "theirs": partial(merged_by_peer, peer, k, images),
            "objects": lambda stored=stored, ours=ours: ours().merge(*map(ss.from_bytes, stored)),
        }
        times = bench.race(sides, check, 3 * bench.repeats)
        merges.append([*_row(name, times, 1e3), f"{times['objects'] * 1e3:.0f}"])

        sides = {"ours": partial(fed, ours, few), "theirs": partial(fed, theirs, few)}
        scalars.append(_row(name, bench.race(sides, _checker(np.array(few))), 1e9 / len(few)))
    header = ["sparksketch", "`datasketches`", "Times as fast"]
    table(f"`update` with {len(values):,} values", ["ns a value", *header], bulk)
    table("Merging 1,000 serialized sketches", ["ms", *header, "through `from_bytes`"], merges)
    table("Scalar `update`", ["ns a value", *header], scalars)


def _row(name: str, times: dict[str, float], unit: float) -> list[str]:
    return [
        name,
        *(f"{times[side] * unit:.1f}" for side in ("ours", "theirs")),
        f"{times['theirs'] / times['ours']:.2f}",
    ]
