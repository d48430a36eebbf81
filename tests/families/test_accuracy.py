"""The accuracy targets, against Apache DataSketches where it is the yardstick. docs/accuracy.md has the full study.

Our side is seeded. DataSketches cannot be, so each comparison averages enough of its runs to leave a margin of
more than four standard errors.
"""

from functools import reduce

import numpy as np
import pytest
from helpers import make, true_rank
from streams import PATTERNS, stream

import sparksketch as ss

ds = pytest.importorskip("datasketches")
N = 2**20
every_pattern = pytest.mark.parametrize("pattern", PATTERNS)


def fed(template, values, batches=1, parts=1, one_by_one=False):
    pieces = [template.copy() for _ in range(parts)]
    for piece, part in zip(pieces, np.array_split(values, parts), strict=True):
        for batch in np.array_split(part, batches):
            piece.update(batch)
    return reduce(ss.Sketch.merge, pieces) if one_by_one else pieces[0].merge(*pieces[1:])


def test_the_streams_are_the_published_ones():
    assert {pattern: " ".join(f"{x:.0f}" for x in stream(pattern, 16)) for pattern in PATTERNS[3:]} == {
        "zoom-in": "1 16 2 15 3 14 4 13 5 12 6 11 7 10 8 9",
        "zoom-out": "9 8 10 7 11 6 12 5 13 4 14 3 15 2 16 1",
        "sqrt": "1 2 4 7 11 3 5 8 12 6 9 13 10 14 15 0",
        "flip-flop": "1 16 2 15 3 14 4 5 6 7 13 12 8 11 9 10",
    }
    assert stream("sqrt", N).max() == 1_049_044


@pytest.mark.parametrize("n", [10**6, N])
@pytest.mark.parametrize("parts", [1, 8, 64])
def test_kll_has_half_the_error_of_datasketches(n, parts):
    points, ours, theirs = np.linspace(0, n - 1, 2001).round(), [], []
    values = np.random.default_rng(parts).permutation(n).astype(float)
    for seed in range(32):
        ours.append(fed(ss.KllSketch(seed=seed), values, parts=parts).rank(points))
        total = ds.kll_doubles_sketch(200)
        for part in np.array_split(values, parts):
            peer = ds.kll_doubles_sketch(200)
            peer.update(part)
            total.merge(peer)
        theirs.append(total.get_cdf(points, True)[:-1])
    worst = [np.abs(np.array(ranks) - (points + 1) / n).max(axis=1).mean() for ranks in (ours, theirs)]
    assert worst[0] <= worst[1] / 2


@pytest.mark.parametrize("feeding", [{"batches": 365}, {"parts": 365, "one_by_one": True}], ids=str)
def test_kll_keeps_its_accuracy_over_a_year_of_calls(feeding):
    """DataSketches' worst error is 0.7% for both ways, in benchmarks/feeding.py."""
    worst = []
    for n in range(300_000, 600_001, 60_000):
        values, points = np.random.default_rng(n).permutation(n), np.arange(0, n, 50)
        worst.append(np.abs(fed(ss.KllSketch(), values, **feeding).rank(points) - (points + 1) / n).max())
    assert np.mean(worst) < 0.4 * 0.007


@every_pattern
def test_req_on_adversarial_streams(pattern):
    values = stream(pattern, N)
    points = np.sort(values)[np.linspace(0, N - 1, 102).astype(int)[1:-1]]
    truth = true_rank(values, points, side="left")
    squares = []
    for trials, feeding in ((6, {"batches": N // 1000}), (2, {"parts": 64}), (12, {})):
        sketches = [fed(ss.ReqSketch(50, seed=seed), values, **feeding) for seed in range(trials)]
        ranks = np.array([sketch.rank(points, "exclusive") for sketch in sketches])
        lower, upper = sketches[0].rank_bounds(truth, 3)
        assert np.mean((ranks < lower) | (ranks > upper)) <= 0.01
        assert all(s.num_retained <= 6903 and len(s.to_bytes()) <= 28_144 for s in sketches)
        squares.append(np.square(ranks - truth).mean())
    theirs = []
    for _ in range(12):
        peer = ds.req_floats_sketch(50, True)
        peer.update(values)
        theirs.append(peer.get_cdf(points, False)[:-1])
    assert max(squares) <= np.square(theirs - truth).mean()


@every_pattern
@pytest.mark.parametrize("feeding", [{}, {"parts": 64}, {"batches": 64}, {"parts": 365, "one_by_one": True}], ids=str)
def test_hdigest_on_adversarial_streams(pattern, feeding):
    values, ranks = stream(pattern, N).astype(float) ** 2, np.linspace(0, 1, 1001)
    digest = fed(ss.HDigest(64), values, **feeding)
    assert digest.num_retained <= 64 and np.abs(true_rank(values, digest.quantile(ranks)) - ranks).max() < 0.02


@pytest.mark.parametrize("parts", [1, 16])
def test_tdigest_is_no_worse_than_datasketches(parts):
    ranks, ours, theirs = np.array([0.5, 0.99, 0.999]), [], []
    for seed in range(12):
        values = np.random.default_rng(seed).lognormal(size=500_000)
        peer, points = ds.tdigest_double(200), np.quantile(values, ranks, method="inverted_cdf")
        peer.update(values)
        ours.append(true_rank(values, fed(ss.TDigest(200), values, parts=parts).quantile(ranks)) - ranks)
        # Its ranks are the harder test: its released quantiles are far worse, through a defect.
        theirs.append([peer.get_rank(point) for point in points] - ranks)
    assert (np.abs(ours).mean(axis=0) <= np.abs(theirs).mean(axis=0)).all()


def test_hdigest_keeps_the_items_at_its_targets():
    digest = ss.HDigest(targets=[0.02, 0.1, 0.5, 0.9, 0.98]).update(np.random.default_rng(0).permutation(1000) + 1)
    assert [part.tolist() for part in digest.sorted_view()] == [[1, 20, 100, 500, 900, 980, 1000]] * 2
    # A further value moves the later ranks up, and is dropped when its neighbours are nearer their targets.
    assert ss.from_bytes(digest.to_bytes()).update(300).sorted_view()[1].tolist() == [1, 20, 100, 501, 901, 981, 1001]
    assert ss.from_bytes(digest.to_bytes()).targets.tolist() == [0, 0.02, 0.1, 0.5, 0.9, 0.98, 1]
    with pytest.raises(ss.MergeError, match=r"0\.02.*rms"):
        digest.merge(ss.HDigest().update([1]))


@pytest.mark.parametrize(
    ("targets", "at_a_quarter"),
    [("uniform", 0.25), ("triangular", 0.125), ("smoothstep", 0.15625), ("smootherstep", 0.103515625),
     ("quintic", 0.19140625), ("septic", 0.193603515625), ("rms", 0.988281250 / 7)],
)  # fmt: skip
def test_named_curves(targets, at_a_quarter):
    assert ss.HDigest(5, targets).targets == pytest.approx([0, at_a_quarter, 0.5, 1 - at_a_quarter, 1])
    digest = ss.from_bytes(ss.HDigest(64, targets).update(np.arange(10_000.0) ** 2).to_bytes())
    assert (np.diff(digest.targets) > 0).all() and digest.quantile(0.3) == pytest.approx(3000**2, rel=0.005)


def test_hdigest_does_not_collapse_on_ascending_single_values():
    digest = ss.HDigest(9)
    for value in range(1000):
        digest = ss.from_bytes(digest.update(float(value) ** 2).to_bytes())
    assert np.sqrt(digest.quantile(0.5)) / 1000 == pytest.approx(0.5, abs=0.03)


def test_tdigest_of_few_distinct_values_stays_exact():
    values = np.random.default_rng(0).integers(0, 150, 100_000)
    digest = ss.from_bytes(fed(make("tdigest"), values, parts=7).to_bytes())
    assert digest.is_exact and np.array_equal(digest.rank(np.arange(150)), true_rank(values, np.arange(150)))
