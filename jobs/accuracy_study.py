"""Measure a sketch's rank error on adversarial streams. Each stream is fixed; only the sketch's seed varies."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from common import OK, exit_with, positive, print_table, session
from pyspark.sql import SparkSession
from streams import PATTERNS, stream
from trials import Array, Trial, fed, is_digest, merged, seeded, spaced_points, spread

import sparksketch as ss

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEVIATIONS = (1, 2, 3)


@dataclass(frozen=True)
class Study:
    kind: str = "req"
    k: int | None = None
    n: int = 2**20
    batch: int | None = None
    parts: int = 1
    one_by_one: bool = False
    squared: bool = False

    def values(self, pattern: str) -> Array:
        values = stream(pattern, self.n)
        return values.astype(np.float64) ** 2 if self.squared else values

    def sketch(self, values: Array, seed: int) -> ss.Sketch:
        parts = fed(seeded(self.kind, self.k, seed), values, self.batch, self.parts)
        return merged(parts, one_by_one=self.one_by_one)

    def trial(self, pattern: str) -> Trial:
        values, asked = self.values(pattern), np.linspace(0, 1, 1001)
        ordered = np.sort(values)
        points, truth = spaced_points(ordered)

        def measure(seed: int) -> Array:
            sketch = self.sketch(values, seed)
            answered = ordered.searchsorted(sketch.quantile(asked), "right") / self.n
            facts = [sketch.num_retained, len(sketch.to_bytes()), np.abs(answered - asked).max()]
            return np.append(facts, sketch.rank(points, "exclusive") - truth)

        return measure

    def __str__(self) -> str:
        words = [f"{self.kind}, k = {ss.of_kind(self.kind, self.k).k}, n = {self.n:,}"]
        words += ["values squared"] * self.squared
        if self.batch:
            words.append(f"fed in batches of {self.batch:,}")
        if self.parts > 1:
            words.append(f"{self.parts} parts merged {'one by one' if self.one_by_one else 'in one call'}")
        return ", ".join(words if self.batch or self.parts > 1 else [*words, "fed whole"])


@dataclass(frozen=True)
class Result:
    ranks: Array  # the true ranks of the points
    bounds: Array | None  # the allowed errors, by deviations, lower or upper, and point; digests have none
    items: Array  # this and the rest have a row for each trial
    sizes: Array
    quantile_errors: Array  # the worst gap between one of 1,001 ranks and the true rank of its quantile
    errors: Array  # estimated minus true rank, at each point

    @property
    def share_outside(self) -> float | None:
        """The share of all errors that lie outside the bounds at 3 deviations."""
        if self.bounds is None:
            return None
        lower, upper = self.bounds[-1]
        return float(np.mean((self.errors < lower) | (self.errors > upper)))

    def summary(self) -> dict[str, str]:
        return {
            "Trials": f"{len(self.errors):,}",
            "Outside 3 SD": "no bounds" if self.share_outside is None else f"{self.share_outside:.3%}",
            "RMS error": f"{np.sqrt(np.mean(self.errors**2)):.4%}",
            "Worst rank": f"{np.abs(self.errors).max():.3%}",
            "Worst quantile": f"{self.quantile_errors.max():.3%}",
            "Most items": f"{self.items.max():,.0f}",
            "Most bytes": f"{self.sizes.max():,.0f}",
        }


def run(spark: SparkSession, study: Study, pattern: str, trials: int, saved: Path | None = None) -> Result:
    """Trials with the seeds from 0 up. Those that the folder `saved` already holds are not run again."""
    values = study.values(pattern)
    sample, (_, ranks) = study.sketch(values, 0), spaced_points(np.sort(values))
    trials = 1 if is_digest(sample) else trials
    name = "_".join(f"{field.name}={getattr(study, field.name)}" for field in fields(study))
    file = saved / f"{ss.__version__}_{name}_{pattern}.npy" if saved else None
    rows = np.load(file) if file and file.exists() else np.empty((0, 3 + len(ranks)))
    if len(rows) < trials:
        rows = np.vstack([rows, spread(spark, partial(study.trial, pattern), range(len(rows), trials))])
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished = file.with_suffix(".new.npy")
            np.save(unfinished, rows)
            unfinished.replace(file)
    bounds = None if is_digest(sample) else np.array([sample.rank_bounds(ranks, z) for z in DEVIATIONS]) - ranks
    items, sizes, quantile_errors = rows[:trials, :3].T
    return Result(ranks, bounds, items, sizes, quantile_errors, rows[:trials, 3:])


def draw(study: Study, results: dict[str, Result]) -> Figure:
    """A panel for each pattern: the median error, its contours, and the bounds that the sketch claims."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    columns = min(len(results) + 1, 4)
    rows = len(results) // columns + 1
    figure = Figure(figsize=(3.1 * columns, 2.5 * rows + 0.7), layout="constrained")
    axes = figure.subplots(
        rows, columns, sharey=True, squeeze=False, gridspec_kw={"hspace": 0.1, "wspace": 0.06}
    ).ravel()
    shades = ("#4a8ac4", "#9cc2e4", "#d9e8f5")
    dash_styles = (":", "--", "-")
    for ax, (pattern, result) in zip(axes, results.items(), strict=False):
        ax.axhline(0, color="0.8", linewidth=0.6)
        if result.bounds is not None:
            for z, bounds, color, dashes in zip(DEVIATIONS, result.bounds, shades, dash_styles, strict=True):
                low, high = np.quantile(result.errors, [NormalDist().cdf(-z), NormalDist().cdf(z)], axis=0)
                ax.fill_between(result.ranks, low, high, color=color, lw=0, zorder=-z, label=f"measured, ±{z} SD")
                lines = ax.plot(result.ranks, bounds.T, dashes, color="#c4512d", linewidth=0.9)
                lines[0].set_label(f"rank_bounds, ±{z} SD")
        label = "error" if result.bounds is None else "median error"
        ax.plot(result.ranks, np.median(result.errors, axis=0), color="#10304f", linewidth=0.9, label=label)
        ax.set(title=pattern, xlim=(0, 1))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[len(results) :]:
        ax.set_axis_off()
    axes[len(results)].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    trials = len(next(iter(results.values())).errors)
    figure.suptitle(f"{study}: {trials:,} trial{'s' * (trials > 1)}")
    figure.supxlabel("true rank", fontsize="medium")
    figure.supylabel("estimated minus true rank", fontsize="medium")
    return figure


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", default="req", help="the family, as ss.of_kind names it (default: req)")
    parser.add_argument("--k", type=positive, help="the sketch's size (default: the family's own)")
    parser.add_argument("--n", type=positive, default=2**20, help="the length of a stream (default: 2**20)")
    parser.add_argument("--trials", type=positive, default=256, help="(default: 256; a digest needs and gets 1)")
    parser.add_argument("--patterns", nargs="+", choices=PATTERNS, default=PATTERNS, help="(default: all)")
    parser.add_argument("--batch", type=positive, help="values for each update (default: all at once)")
    parser.add_argument("--parts", type=positive, default=1, help="sketch this many stretches, then merge them")
    parser.add_argument("--one-by-one", action="store_true", help="merge a part a call, not all in one call")
    parser.add_argument("--squared", action="store_true", help="square the values, which is harder to interpolate")
    parser.add_argument("--save", type=Path, help="a local folder of raw errors; trials found there are not run again")
    parser.add_argument("--plot", type=Path, help="the picture to write, such as errors.png")
    args = parser.parse_args(argv)
    study = Study(**{field.name: getattr(args, field.name) for field in fields(Study)})
    try:
        print(study)
    except ss.SketchError as error:
        parser.error(str(error))

    spark = session("accuracy study")
    results = {pattern: run(spark, study, pattern, args.trials, args.save) for pattern in args.patterns}
    print_table([{"Pattern": pattern, **result.summary()} for pattern, result in results.items()])
    if args.plot:
        draw(study, results).savefig(args.plot, dpi=100)
    return OK


if __name__ == "__main__":
    exit_with(main)
