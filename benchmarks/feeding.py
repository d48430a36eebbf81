"""The accuracy of sketches that are fed or merged in many calls, beside Apache DataSketches fed in the same way."""

from __future__ import annotations

from collections.abc import Sequence

import datasketches as ds
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import sparksketch as ss
from benchmarks.harness import Bench, table
from benchmarks.one_core import PAIRS, fed, merged_as_a_column, merged_by_peer
from jobs.streams import PATTERNS, stream

Values = NDArray[np.floating]
KLL_LENGTHS = np.linspace(300_000, 600_000, 100).astype(int)
STREAM_LENGTH, REQ_TRIALS, MERGE_TRIALS = 2**20, 32, 16


def run(bench: Bench) -> None:
    _kll()
    _streams()
    _many_stored()


def _merged_in_a_loop(parts: Sequence[ss.Sketch]) -> ss.Sketch:
    total = parts[0].copy()
    for part in parts[1:]:
        total.merge(part)
    return total


def _kll_trial(values: Values) -> dict[str, tuple[ss.Sketch, ds.kll_doubles_sketch]]:
    def peer() -> ds.kll_doubles_sketch:
        return ds.kll_doubles_sketch(200)

    days = np.array_split(values, 365)
    ways = {"one update": (fed(ss.KllSketch, [values]), fed(peer, [values]))}
    ways["365 updates"] = fed(ss.KllSketch, days), fed(peer, days)
    for count in (365, 8, 64):
        pieces = np.array_split(values, count)
        parts = [ss.KllSketch().update(piece) for piece in pieces]
        theirs = merged_by_peer(ds.kll_doubles_sketch, 200, [fed(peer, [piece]).serialize() for piece in pieces])
        if count == 365:
            ways["365 merges, one call each"] = _merged_in_a_loop(parts), theirs
        else:
            ways[f"{count} parts merged in one call"] = ss.KllSketch().merge(*parts), theirs
    return ways


def _kll() -> None:
    worst: dict[str, list[NDArray[np.float64]]] = {}
    for trial, n in enumerate(KLL_LENGTHS):
        points = np.linspace(0, n - 1, 10_000).round()
        for way, (ours, theirs) in _kll_trial(np.random.default_rng(trial).permutation(n).astype(float)).items():
            ranks = np.array([ours.rank(points), theirs.get_cdf(points, True)[:-1]])
            worst.setdefault(way, []).append(np.abs(ranks - (points + 1) / n).max(axis=1))
    means = {way: np.mean(errors, axis=0) for way, errors in worst.items()}
    rows = [[way, f"{ours:.3%}", f"{theirs:.3%}", f"{ours / theirs:.2f}"] for way, (ours, theirs) in means.items()]
    table("KLL's worst rank error", ["Fed as", "sparksketch", "`datasketches`", "Ratio"], rows)


def _req_errors(values: Values) -> NDArray[np.float64]:
    """RMS rank errors in batches of 1,000, ours and theirs."""
    ordered, batches = np.sort(values), np.split(values, range(1000, len(values), 1000))
    points = ordered[np.linspace(0, len(values) - 1, 102).astype(int)[1:-1]]
    ranks = []
    for seed in range(REQ_TRIALS):
        ours = fed(lambda seed=seed: ss.ReqSketch(50, seed=seed), batches)
        theirs = fed(lambda: ds.req_floats_sketch(50, True), batches)
        ranks.append([ours.rank(points, "exclusive"), theirs.get_cdf(points, False)[:-1]])
    return np.sqrt(np.square(ranks - ordered.searchsorted(points) / len(values)).mean(axis=(0, 2)))


def _hdigest_error(values: Values, parts: int) -> float:
    squares, ranks = values.astype(float) ** 2, np.linspace(0, 1, 1001)
    digest = _merged_in_a_loop([ss.HDigest().update(part) for part in np.array_split(squares, parts)])
    return np.abs(np.sort(squares).searchsorted(digest.quantile(ranks), "right") / len(values) - ranks).max()


def _streams() -> None:
    rows = []
    for pattern in PATTERNS:
        values = stream(pattern, STREAM_LENGTH)
        digests = [f"{_hdigest_error(values, parts):.2%}" for parts in (64, 365)]
        rows.append([pattern, *(f"{error:.3%}" for error in _req_errors(values)), *digests])
    header = ["Pattern", "REQ in batches of 1,000", "`datasketches`", "h-digest, 64 merges", "365 merges"]
    table("Hostile streams in many calls", header, rows)


def _many_stored() -> None:
    rows = []
    for name, (ours, peer, k, dtype) in PAIRS.items():
        squares = []
        for trial, n in enumerate(np.linspace(2e6, 4e6, MERGE_TRIALS).astype(int)):
            pieces = np.array_split(np.random.default_rng(trial).permutation(n).astype(dtype), 1000)
            total = merged_as_a_column(pa.array([ours().update(piece).to_bytes() for piece in pieces]))
            images = [fed(lambda peer=peer, k=k: peer(k), [piece]).serialize() for piece in pieces]
            theirs, points = merged_by_peer(peer, k, images), np.linspace(0, n, 1002).round()[1:-1]
            ranks = [total.rank(points), [theirs.get_rank(point) for point in points]]
            squares.append(np.square(ranks - points / n).mean(axis=1))
        rows.append([name, *(f"{error:.4%}" for error in np.sqrt(np.mean(squares, axis=0)))])
    table("1,000 serialized sketches, merged", ["RMS rank error", "sparksketch", "`datasketches`"], rows)
