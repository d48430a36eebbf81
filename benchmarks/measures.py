"""How far means and measures of drift are off in sketches that are not exact."""

from __future__ import annotations

from typing import Any

import numpy as np

import sparksketch as ss
from benchmarks.harness import Bench, table

TRIALS, VALUES, DAYS, DECAY = 20, 1_000_000, 100, 0.95
KINDS = {"KLL": "kll", "REQ": "req", "classic": "classic", "t-digest": "tdigest", "h-digest": "hdigest"}
HEADER = ["mean", "5% to 95%", "top 1%", "Wasserstein", "PSI", "rank after the decay"]


def _exact(x: Any, y: Any) -> list[float]:
    """Of sorted values."""
    n = len(x)
    shares = np.diff(y.searchsorted(x[n // 10 - 1 : -1 : n // 10], "right"), prepend=0, append=n) / n
    psi = np.sum((shares - 0.1) * np.log(shares / 0.1))
    return [x.mean(), x[n // 20 : -n // 20].mean(), x[-n // 100 :].mean(), np.abs(x - y).mean(), psi]


def _estimated(a: ss.Sketch, b: ss.Sketch) -> list[float]:
    return [a.mean(), a.mean(0.05, 0.95), a.mean(0.99), ss.wasserstein(a, b), ss.psi(a, b)]


def _rank_error_after_decay(kind: str) -> float:
    days, total = np.random.default_rng(0).lognormal(size=(DAYS, VALUES // DAYS)), ss.of_kind(kind)
    for day in days:
        total = total.scaled(DECAY).merge(ss.of_kind(kind).update(day))
    order = days.argsort(axis=None)
    upto = (DECAY ** np.arange(DAYS))[::-1].repeat(days.shape[1])[order].cumsum()
    return float(np.abs(total.rank(days.ravel()[order[::1000]]) - upto[::1000] / upto[-1]).max())


def run(bench: Bench) -> None:
    errors: dict[str, list[Any]] = {name: [] for name in KINDS}
    for random in map(np.random.default_rng, range(TRIALS)):
        x, y = random.lognormal(size=VALUES), random.lognormal(0.3, size=VALUES)
        truth = np.array(_exact(np.sort(x), np.sort(y)))
        for name, kind in KINDS.items():
            errors[name].append(np.abs(_estimated(ss.of_kind(kind).update(x), ss.of_kind(kind).update(y)) / truth - 1))
    rows = [
        [name, *(f"{error:.2%}" for error in (*np.max(errors[name], axis=0), _rank_error_after_decay(kind)))]
        for name, kind in KINDS.items()
    ]
    table(f"The worst relative error in {TRIALS} trials", ["", *HEADER], rows)
