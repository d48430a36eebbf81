"""Means, scaling and measures of drift, against NumPy and SciPy."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pytest
from helpers import ITEMS, assert_within_bound, every_kind, every_type, leveled_kinds, make

import sparksketch as ss


def exact_psi(a, b, bins):
    edges = np.sort(a)[-(-np.arange(1, bins) * len(a) // bins) - 1]
    p, q = (np.maximum(np.bincount(edges.searchsorted(x), minlength=bins) / len(x), 1e-4) for x in (a, b))
    return np.sum((q - p) * np.log(q / p))


@every_kind
@pytest.mark.parametrize("seed", range(5))
def test_exact_sketches_give_what_scipy_gives(kind, seed):
    stats = pytest.importorskip("scipy.stats")
    random = np.random.default_rng(seed)
    x, y = random.normal(size=40).round(seed % 3), random.integers(-2, 4, 33)
    a, b = make(kind, x), make(kind, y)
    assert a.is_exact and b.is_exact
    assert a.mean() == pytest.approx(x.mean())
    assert a.mean(0.15, 0.85) == pytest.approx(stats.trim_mean(x, 0.15))
    assert b.mean(upper=0.5) == pytest.approx(np.sort(y.repeat(2))[:33].mean())
    assert ss.wasserstein(a, b) == pytest.approx(stats.wasserstein_distance(x, y))
    for bins in (2, 10, 70):
        assert (ss.psi(a, b, bins), ss.psi(b, a, bins)) == pytest.approx((exact_psi(x, y, bins), exact_psi(y, x, bins)))
    weights = random.integers(1, 4, 8)
    weighted = make(kind, x[:8], weights)
    assert weighted.mean() == pytest.approx(np.average(x[:8], weights=weights))
    assert ss.wasserstein(weighted, b) == pytest.approx(stats.wasserstein_distance(x[:8], y, weights))


@every_kind
def test_inexact_sketches_come_close(kind):
    random = np.random.default_rng(0)
    x, y = random.normal(10, 1, 200_000), random.normal(10.3, 1.4, 200_000)
    a, b = make(kind, x), make("kll", y)
    assert a.mean() == pytest.approx(x.mean(), rel=0.003)
    assert a.mean(0.9) == pytest.approx(np.sort(x)[180_000:].mean(), rel=0.01)
    assert ss.wasserstein(a, b) == ss.wasserstein(b, a) == pytest.approx(np.abs(np.sort(x) - np.sort(y)).mean(), 0.06)
    assert ss.psi(a, b) == pytest.approx(exact_psi(x, y, 10), rel=0.15)
    assert ss.psi(a, a) == ss.wasserstein(a, a) == 0


def test_a_t_digest_keeps_the_mean_of_a_heavy_tail():
    values = np.random.default_rng(0).lognormal(0, 3, 50_000)
    assert ss.TDigest().update(values).mean() == pytest.approx(values.mean(), rel=1e-9)


def test_sloping_cdfs_that_cross():
    even = ss.HDigest(2, "uniform").update(np.linspace(0, 4, 100_001))
    assert even.mean(0.5, 1) == pytest.approx(3, abs=1e-3)
    assert ss.wasserstein(even, make("kll", [2.0])) == pytest.approx(1, abs=1e-3)
    assert ss.wasserstein(even, make("kll", [0.0, 4.0])) == pytest.approx(1, abs=1e-3)


def test_infinities_huge_values_decimals_and_narrow_ranges():
    wild = make("kll", [-math.inf, 1, 3, math.inf])
    assert (wild.mean(0.25, 0.75), wild.mean(0.5), wild.mean(0, 0.5)) == (2, math.inf, -math.inf)
    assert math.isnan(wild.mean())
    assert ss.wasserstein(wild, make("kll", [-math.inf, 2, 3, math.inf])) == 0.25
    assert ss.wasserstein(wild, make("kll", [1.0])) == math.inf
    assert make("kll", [1.5e308] * 4).mean() == 1.5e308
    assert ss.wasserstein(make("kll", [-1e308, 1e308]), make("kll", [1e308])) == 1e308
    tenths = make("kll", [Decimal("0.1"), Decimal("0.3")])
    assert (tenths.mean(), ss.wasserstein(tenths, make("kll", [0.3]))) == pytest.approx((0.2, 0.1))
    assert (tenths.mean(0, 1e-30), tenths.mean(1 - 1e-16)) == pytest.approx((0.1, 0.3))


@every_type
def test_psi_and_scaling_take_every_type(dtype):
    a, b = (ss.KllSketch(dtype=dtype).update(items) for items in (ITEMS[dtype], ITEMS[dtype][2:]))
    assert ss.psi(a, b, 5) == pytest.approx(exact_psi(np.arange(5), np.arange(2, 5), 5))
    assert a.scaled(3) == ss.KllSketch(dtype=dtype).update(ITEMS[dtype], 3)


@every_kind
@pytest.mark.parametrize("factor", [1e-9, 0.5, 0.9, 1, 3, 1e20])
@pytest.mark.parametrize("n", [1, 30, 50_000])
def test_a_scaled_sketch_keeps_its_ranks_and_merges_with_its_new_weight(kind, factor, n):
    values = np.random.default_rng(1).normal(size=n)
    sketch = make(kind, values)
    before = sketch.to_bytes()
    scaled = ss.from_bytes(sketch.scaled(factor).to_bytes())
    assert sketch.to_bytes() == before and (scaled.spec, scaled.min, scaled.max) == (
        sketch.spec,
        sketch.min,
        sketch.max,
    )
    assert scaled.n == pytest.approx(n * factor, rel=1e-12) and (factor != 3 or scaled.n == 3 * n)
    assert sketch.is_exact or not scaled.is_exact
    assert scaled.rank(values[:30]) == pytest.approx(sketch.rank(values[:30]), abs=0.02)
    both = scaled.merge(make(kind, [100.0], [3 * n * factor]))
    assert both.rank(sketch.max) == pytest.approx(0.25, abs=0.02)


@leveled_kinds
def test_a_long_decay_stays_within_the_bound(kind):
    values = np.random.default_rng(2).normal(size=(60, 3000)) + np.arange(60)[:, None] / 20
    total = make(kind)
    for day in values:
        total = total.scaled(0.9).merge(make(kind, day))
    assert_within_bound(total, values.ravel(), (0.9 ** np.arange(60))[::-1].repeat(3000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.mean(0.5, 0.5), "lower must be below upper"),
        (lambda s: s.mean(0, 2), "a rank must be from 0 to 1"),
        (lambda s: s.mean([0, 0.1]), "single ranks"),
        (lambda s: make("kll", ["a"]).mean(), "a mean needs numbers, not string"),
        (lambda s: make("kll").mean(), "empty"),
        (lambda s: s.scaled(0), "factor must be a number above 0"),
        (lambda s: s.scaled(1e308), "overflow"),
        (lambda s: s.scaled(1e-300).scaled(1e-300), "too small"),
        (lambda s: ss.psi(s, s, 1), "bins must be a whole number from 2 to 1000"),
        (lambda s: ss.psi(s, make("kll", ["a"])), "string"),
        (lambda s: ss.psi(s, [1]), "two sketches"),
        (lambda s: ss.wasserstein(s, make("kll", [dt.date.today()])), "needs numbers, not date"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ss.SketchError, match=message):
        call(make("kll", [1.0, 2.0, 3.0]))
