"""The table that tells which family to pick: error, size and speed on lognormal values."""

from __future__ import annotations

import time

import numpy as np

import sparksketch as ss
from benchmarks.harness import Bench, table

RANKS = np.array([0.5, 0.99, 0.9999])
TRIALS, PARTS = 20, 8
TEMPLATES = {
    "`KllSketch()`": ss.KllSketch(),
    "`KllSketch(k=2000)`": ss.KllSketch(2000),
    "`ReqSketch()`": ss.ReqSketch(),
    "`ReqSketch(k=50)`": ss.ReqSketch(50),
    "`ClassicSketch()`": ss.ClassicSketch(),
    "`TDigest()`": ss.TDigest(),
    "`HDigest()`": ss.HDigest(),
}


def run(bench: Bench) -> None:
    n = bench.rows // 5
    found: dict[str, list[list[float]]] = {name: [] for name in TEMPLATES}
    for trial in range(TRIALS):
        values = np.random.default_rng(trial).lognormal(size=n)
        ordered = np.sort(values)
        for name, template in TEMPLATES.items():
            start = time.perf_counter()
            sketch = template.copy().merge(*(template.copy().update(part) for part in np.array_split(values, PARTS)))
            seconds = time.perf_counter() - start
            errors = ordered.searchsorted(sketch.quantile(RANKS), "right") / n - RANKS
            found[name].append([*np.abs(errors), len(sketch.to_bytes()), seconds])
    rows = []
    for name, trials in found.items():
        *errors, size, _ = np.mean(trials, axis=0)
        speed = n / np.min(trials, axis=0)[-1] / 1e6
        rows.append(
            [
                name,
                *(f"{100 * error:.2g}%" if error > 1e-6 else "under 0.0001%" for error in errors),
                f"{size:,.0f}",
                f"{speed:.0f}",
            ]
        )
    header = ["", "Error at p50", "at p99", "at p99.99", "Bytes", "Million values a second"]
    table(f"{n:,} values in {PARTS} merged parts, mean of {TRIALS} trials", header, rows)
