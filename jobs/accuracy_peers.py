"""Measure our sketches beside those of the `datasketches` package, at the same k and on the same values.

Executors need that package too. Its sketches cannot be seeded, so its figures move a little from run to run.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial

import datasketches as ds
import numpy as np
from common import OK, exit_with, positive, print_table, session
from pyspark.sql import SparkSession
from streams import PATTERNS, stream
from trials import Array, Trial, fed, merged, spaced_points, spread

import sparksketch as ss

TAIL = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999}


def req_trial(k: int, n: int, pattern: str) -> Trial:
    """Mean squared rank errors, ours and theirs, at the points of the accuracy study."""
    values = stream(pattern, n)
    points, truth = spaced_points(np.sort(values))

    def measure(seed: int) -> Array:
        peer = ds.req_floats_sketch(k, True)
        peer.update(values)
        ours = ss.ReqSketch(k, seed=seed).update(values).rank(points, "exclusive")
        theirs = [peer.get_rank(point, False) for point in points]
        errors = np.array([ours, theirs]) - truth
        return np.square(errors).mean(axis=1)

    return measure


def kll_trial(k: int, n: int, parts: int) -> Trial:
    """Worst rank errors over 10,000 points: ours merged in one call, ours one by one, and theirs."""
    values = stream("random", n).astype(np.float64)
    points, truth = spaced_points(np.sort(values), min(n - 2, 10_000))

    def measure(seed: int) -> Array:
        total = ds.kll_doubles_sketch(k)
        for part in np.array_split(values, parts):
            peer = ds.kll_doubles_sketch(k)
            peer.update(part)
            total.merge(peer)
        sketches = fed(ss.KllSketch(k, seed=seed), values, parts=parts)
        ours = [merged(sketches, one_by_one=way).rank(points, "exclusive") for way in (False, True)]
        return np.abs([*ours, total.get_cdf(points, False)[:-1]] - truth).max(axis=1)

    return measure


def tdigest_trial(k: int, n: int) -> Trial:
    """Rank errors of our quantiles, our ranks, their quantiles and their ranks. The seed draws the data."""
    ranks = np.array(list(TAIL.values()))

    def measure(seed: int) -> Array:
        values = np.random.default_rng(seed).lognormal(size=n)
        ours, peer, ordered = ss.TDigest(k).update(values), ds.tdigest_double(k), np.sort(values)
        peer.update(values)
        true_rank, points = partial(ordered.searchsorted, side="right"), ordered[np.ceil(ranks * n).astype(int) - 1]
        errors = [
            true_rank(ours.quantile(ranks)) / n - ranks,
            ours.rank(points) - true_rank(points) / n,
            true_rank([peer.get_quantile(rank) for rank in ranks]) / n - ranks,
            np.array([peer.get_rank(point) for point in points]) - true_rank(points) / n,
        ]
        return np.abs(errors).T.ravel()

    return measure


def req(spark: SparkSession, args: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for pattern in args.patterns:
        ours, theirs = spread(spark, partial(req_trial, args.k, args.n, pattern), range(args.trials)).mean(0) ** 0.5
        rows.append({"Pattern": pattern, "sparksketch": f"{ours:.4%}", "datasketches": f"{theirs:.4%}"})
        rows[-1]["Ratio"] = ratio(ours, theirs)
    return rows


def kll(spark: SparkSession, args: argparse.Namespace) -> list[dict[str, str]]:
    rows = []
    for parts in args.parts:
        together, apart, theirs = spread(spark, partial(kll_trial, args.k, args.n, parts), range(args.trials)).mean(0)
        rows.append(
            {
                "n": f"{args.n:,}",
                "Parts": str(parts),
                "datasketches": f"{theirs:.3%}",
                "One call (ratio)": f"{together:.3%} ({ratio(together, theirs)})",
                "One by one (ratio)": f"{apart:.3%} ({ratio(apart, theirs)})",
            }
        )
    return rows


def tdigest(spark: SparkSession, args: argparse.Namespace) -> list[dict[str, str]]:
    means = spread(spark, partial(tdigest_trial, args.k, args.n), range(args.trials)).mean(0).reshape(len(TAIL), -1)
    names = [f"{library} {query}" for library in ("sparksketch", "datasketches") for query in ("quantile", "rank")]
    return [
        {"At": label, **{name: f"{error:.5%}" for name, error in zip(names, errors, strict=True)}}
        for label, errors in zip(TAIL, means, strict=True)
    ]


def ratio(ours: float, theirs: float) -> str:
    return f"{ours / theirs:.2f}" if theirs else "-"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    families = parser.add_subparsers(required=True, dest="family")
    for compare, k, figure in (
        (req, 50, "RMS rank error on the adversarial streams"),
        (kll, 200, "mean worst rank error on a shuffled stream"),
        (tdigest, 200, "mean rank error on lognormal values"),
    ):
        family = families.add_parser(compare.__name__, help=figure)
        family.set_defaults(compare=compare)
        family.add_argument("--k", type=positive, default=k, help=f"(default: {k})")
        family.add_argument("--n", type=positive, default=2**20, help="the length of a stream (default: 2**20)")
        family.add_argument("--trials", type=positive, default=256, help="(default: 256)")
        if compare is req:
            family.add_argument("--patterns", nargs="+", choices=PATTERNS, default=PATTERNS, help="(default: all)")
        if compare is kll:
            family.add_argument("--parts", nargs="+", type=positive, default=[1, 8, 64], help="(default: 1 8 64)")
    args = parser.parse_args(argv)
    try:
        ss.of_kind(args.family, args.k)
    except ss.SketchError as error:
        parser.error(str(error))
    print_table(args.compare(session("accuracy beside datasketches"), args))
    return OK


if __name__ == "__main__":
    exit_with(main)
