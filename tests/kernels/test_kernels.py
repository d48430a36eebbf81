"""Each vectorized kernel against its plain twin."""

import numpy as np
import pytest
from helpers import lists, true_rank

from sparksketch.kernels import binning, thinning
from sparksketch.kernels.arrays import gather
from sparksketch.kernels.curves import add_curves
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.selecting import items_at, sorted_sample
from sparksketch.kernels.views import Curve


def random_rows(seed, dtype):
    random = np.random.default_rng(seed)
    lengths = random.choice([0, 1, 2, 3, 9, 70, 256, 257, 1500], random.integers(1, 25))
    rows = [random.integers(-40, 40, length).astype(dtype) for length in lengths]
    rows = [row.astype(object) if dtype is str else row for row in rows]
    return rows, Ragged(np.concatenate(rows), lengths)


@pytest.mark.parametrize("dtype", [np.float32, np.int64, str])
@pytest.mark.parametrize("seed", range(8))
def test_ragged(seed, dtype):
    (rows, ragged), random = random_rows(seed, dtype), np.random.default_rng(seed)
    ordered = ragged.sorted()
    assert lists(ordered) == [sorted(row.tolist()) for row in rows] and ordered.is_sorted()
    assert ragged.is_sorted() == (lists(ragged) == lists(ordered))
    stable = [start + np.argsort(row, kind="stable") for start, row in zip(ragged.starts, rows, strict=True)]
    assert np.array_equal(ragged.argsort(), np.concatenate(stable))
    heads = random.integers(0, ragged.counts + 1)
    head, tail = ragged.stretch(0 * heads, heads), ragged.stretch(heads, ragged.counts - heads)
    assert lists(head) == [row[:count].tolist() for row, count in zip(rows, heads, strict=True)]
    assert lists(head.join(tail)) == lists(ragged) and lists(head.sorted().merge(tail.sorted())) == lists(ordered)
    thirds = ragged.stretch(heads, (ragged.counts - heads + 2) // 3, 3)
    assert lists(thirds) == [row[count::3].tolist() for row, count in zip(rows, heads, strict=True)]
    chosen = random.integers(0, len(rows), 10)
    assert lists(ragged.take(chosen)) == [rows[i].tolist() for i in chosen]
    chosen = chosen[ragged.counts[chosen] > 0]
    needles = random.integers(-45, 45, len(chosen)).astype(dtype).astype(ragged.values.dtype)
    for side in ("left", "right"):
        expected = [
            ordered.starts[i] + ordered.row(i).searchsorted(x, side) for i, x in zip(chosen, needles, strict=True)
        ]
        assert ordered.search(chosen, needles, right=side == "right").tolist() == expected


@pytest.mark.parametrize("tail", [None, "high", "low"])
@pytest.mark.parametrize("order", ["random", "sorted", "periodic", "tied"])
def test_thinning_keeps_the_weight_and_adds_little_noise(tail, order):
    n, k = 2_000_003, 200 if tail is None else 12
    steps = np.arange(n)
    values = {"random": np.random.default_rng(0).random(n), "sorted": steps, "periodic": steps % 256, "tied": steps % 3}
    values = values[order].astype(float)
    levels, pieces = zip(*thinning.thin(values, k, tail, np.random.PCG64(0)), strict=True)
    items, weights = np.concatenate(pieces), np.repeat(2 ** np.array(levels), list(map(len, pieces)))
    assert weights.sum() == n and len(items) < n / 8
    ordered = np.sort(values)
    points = ordered[[10, 1000, 10**5, n // 3, n // 2, -(10**5), -1000, -10]]
    truth = ordered.searchsorted(points, "right") / n
    allowed = {None: 0.4, "high": 0.1 * (1 - truth), "low": 0.1 * truth}[tail] / k
    assert (np.abs(true_rank(items, points, weights) - truth) <= allowed + 1e-12).all()


@pytest.mark.parametrize("draw", ["normal", "lognormal", "standard_cauchy"])
def test_bins_have_exact_counts_and_means(draw):
    values = getattr(np.random.default_rng(0), draw)(size=500_000) ** (3 if draw == "lognormal" else 1)
    means, weights = binning.condense(values, 200)
    order = means.argsort()
    starts = np.cumsum(weights[order]) - weights[order]
    assert weights.sum() == len(values) > 5 * len(means)
    assert np.allclose(np.add.reduceat(np.sort(values), starts) / weights[order], means[order], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("longest", [3, 900])
def test_gathering_and_joining(longest):
    random = np.random.default_rng(0)
    values, starts, counts = random.random(9000), random.integers(0, 4000, 40), random.integers(1, longest, 40)
    for steps in (1, 2, random.integers(1, 5, 40)):
        each = zip(starts, counts, np.broadcast_to(steps, 40), strict=True)
        expected = [x for start, count, step in each for x in values[start::step][:count]]
        assert gather(values, starts, counts, steps).tolist() == expected
    parts = [Ragged(random.random(lengths.sum()), lengths) for lengths in random.integers(0, longest, (3, 40))]
    assert lists(Ragged.join_all(parts)) == [a + b + c for a, b, c in zip(*map(lists, parts), strict=True)]
    ends = random.integers(0, parts[0].counts + 1)
    expected = [row[: end // 2] + row[end:] for row, end in zip(lists(parts[0]), ends, strict=True)]
    assert lists(parts[0].without(ends // 2, ends)) == expected


def test_a_sum_of_curves_is_the_sum_at_every_value():
    random, sizes, curves = np.random.default_rng(0), np.array([1, 2, 7]), []
    for _ in range(sizes.sum()):
        points = np.unique(random.integers(0, 30, random.integers(1, 12))).astype(float)
        weights = np.append(0, random.random(2 * len(points) - 1).cumsum())
        curves.append(Curve(Ragged.one(points), weights[1::2], weights[::2]))
    sums, at = add_curves(Curve.stack(curves), sizes), np.arange(-1, 31, 0.25)
    for row, some in enumerate(np.split(np.array(curves), sizes.cumsum()[:-1])):
        for inclusive in (False, True):
            expected = sum(curve.weight(np.zeros(len(at), int), at, inclusive=inclusive) for curve in some)
            assert sums.weight(np.full(len(at), row), at, inclusive=inclusive) == pytest.approx(expected)


@pytest.mark.parametrize("spread", [1.0, 1e-13, 0.0])
def test_any_order_sorts_doubles_that_differ_only_in_their_last_bits(spread):
    random = np.random.default_rng(0)
    values = (1 + spread * random.normal(size=9000)) * random.choice([-1.0, 1.0], 9000)
    values[:8] = np.inf, -np.inf, np.inf, 0.0, 5e-324, -5e-324, np.finfo(float).max, np.finfo(float).min
    order = Ragged.one(values).argsort(stable=False)
    assert (np.sort(order) == np.arange(9000)).all() and (values[order] == np.sort(values)).all()


@pytest.mark.parametrize("shape", ["normal", "skewed", "ties", "huge", "infinite", "large integers", "float"])
def test_selecting_agrees_with_a_sort(shape):
    random = np.random.default_rng(0)
    normal = random.normal(size=300_000)
    items = {
        "normal": normal,
        "skewed": np.exp(30 * normal),
        "ties": normal.round() * (normal > 0),
        "huge": normal * 3e307,
        "infinite": np.where(normal > 3.5, np.inf, normal),
        "large integers": (normal * 500).astype(np.int64) + 2**62,
        "float": normal.astype(np.float32),
    }[shape]
    places = np.unique([0, len(items) - 1, *random.integers(0, len(items), 500)])
    assert np.array_equal(items_at(items, places, sorted_sample(items, 4000)), np.sort(items)[places])
