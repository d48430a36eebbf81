"""The laws that every family obeys."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from helpers import GRID, KINDS, assert_within_bound, digest_kinds, every_kind, leveled_kinds, make, rank_errors

import sparksketch as ss

SIZES = [1, 2, 5, 63, 200, 201, 1000, 40_000, 300_001]


def data(n, seed=0):
    return np.random.default_rng(seed).lognormal(size=n)


@every_kind
@pytest.mark.parametrize("n", SIZES)
def test_weights_sum_to_n_and_extremes_are_exact(kind, n):
    values = data(n)
    sketch = make(kind, values)
    items, upto = sketch.sorted_view()
    assert (sketch.n, upto[-1]) == (n, n)
    assert sketch.min == items[0] == sketch.quantile(0) == values.min()
    assert sketch.max == items[-1] == sketch.quantile(1) == values.max()
    assert (np.diff(items) >= 0).all() and (np.diff(upto) >= 0).all()
    assert_within_bound(sketch, values)


@every_kind
@pytest.mark.parametrize("seed", range(5))
def test_exact_while_small(kind, seed):
    values = np.random.default_rng(seed).integers(0, 25, 10 * seed + 7).astype(float)
    sketch = make(kind, values[::2]).merge(make(kind, values[1::2]))
    ordered, n, points = np.sort(values), len(values), np.arange(-1, 26, 0.5)
    assert sketch.is_exact and sketch.num_retained == n
    assert np.array_equal(sketch.rank(points), ordered.searchsorted(points, "right") / n)
    assert np.array_equal(sketch.rank(points, "exclusive", natural=True), ordered.searchsorted(points, "left"))
    assert np.array_equal(sketch.quantile(np.arange(1, n + 1) / n), ordered)
    assert np.array_equal(sketch.quantile(np.arange(n) / n, "exclusive"), ordered)
    assert np.array_equal(sketch.quantile(np.arange(1, n + 1), natural=True), ordered)
    assert np.allclose(sketch.quantile(GRID, "linear"), np.quantile(values, GRID), rtol=0, atol=1e-12)
    assert np.allclose(
        sketch.rank(points[2:], "linear")[points[2:] >= values.min()],
        np.interp(points[2:], ordered, np.linspace(0, 1, n))[points[2:] >= values.min()],
    )
    for bins in (7, [0, 3, 3.5, 24]):
        for ours, numpys in zip(sketch.histogram(bins), np.histogram(values, bins), strict=True):
            assert np.array_equal(ours, numpys)


@every_kind
@pytest.mark.parametrize("criterion", ["inclusive", "exclusive", "linear"])
def test_answers_are_monotone(kind, criterion):
    sketch = make(kind).merge(*(make(kind, data(10_000, seed).round(seed)) for seed in range(5)))
    items = sketch.quantile(np.linspace(0, 1, 2001), criterion)
    assert (np.diff(items) >= 0).all() and items[0] == sketch.min and items[-1] == sketch.max
    ranks = sketch.rank(np.linspace(-1, sketch.max + 1, 5001), criterion)
    assert (np.diff(ranks) >= 0).all() and (ranks[0], ranks[-1]) == (0, 1)


@leveled_kinds
@pytest.mark.parametrize("weight", [1, 2**50 // 30_011, 0.37])
@pytest.mark.parametrize("criterion", ["inclusive", "exclusive"])
def test_quantile_inverts_rank(kind, weight, criterion):
    sketch = make(kind, data(30_011), weight)
    items, upto = sketch.sorted_view()
    items = items[np.diff(upto, prepend=0) > 0]
    for natural in (False, True):
        assert np.array_equal(sketch.quantile(sketch.rank(items, criterion, natural), criterion, natural), items)


@every_kind
@pytest.mark.parametrize("n", [0, *SIZES])
def test_round_trip(kind, n):
    sketch = make(kind, data(n))
    stored = sketch.to_bytes()
    for twin in (ss.from_bytes(stored), pickle.loads(pickle.dumps(sketch)), copy.copy(sketch), copy.deepcopy(sketch)):
        assert type(twin) is type(sketch) and twin == sketch and twin.to_bytes() == stored
        assert twin.is_exact == sketch.is_exact
        assert twin.update(data(500, 1)).to_bytes() == sketch.copy().update(data(500, 1)).to_bytes()
        assert twin != sketch
    assert sketch.to_bytes() == stored


@every_kind
@pytest.mark.parametrize("n", [1, 50, 5000])
def test_empty_is_the_identity(kind, n):
    sketch = make(kind, data(n))
    for empty in (make(kind), make(kind, k=16), make(kind, dtype="double"), ss.from_bytes(make(kind).to_bytes())):
        assert sketch.copy().merge(empty).to_bytes() == empty.merge(sketch).to_bytes() == sketch.to_bytes()


@every_kind
def test_an_empty_sketch_has_no_answers(kind):
    sketch = make(kind, [None, np.nan])
    assert (sketch.n, sketch.min, sketch.max, sketch.num_retained, sketch.is_exact) == (0, None, None, 0, True)
    assert [len(part) for part in sketch.sorted_view()] == [0, 0]
    for question in (sketch.quantile, sketch.rank, sketch.cdf, sketch.histogram, sketch.boundaries):
        with pytest.raises(ss.EmptySketchError):
            question(1)


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_any_merge_tree_is_within_the_bound(kind, seed):
    random, values = np.random.default_rng(seed), data(200_000, seed)
    values = np.sort(values) if seed == 0 else values
    sketches = [make(kind, part) for part in np.split(values, np.sort(random.integers(0, len(values), 60)))]
    while len(sketches) > 1:
        taken = [sketches.pop(random.integers(len(sketches))) for _ in range(min(len(sketches), random.integers(2, 6)))]
        sketches.append(ss.from_bytes(taken[0].merge(*taken[1:]).to_bytes()))
    assert (sketches[0].n, sketches[0].min, sketches[0].max) == (len(values), values.min(), values.max())
    assert_within_bound(sketches[0], values)


@every_kind
@pytest.mark.parametrize("weight", [None, 0.1])
def test_same_bytes_in_any_merge_order(kind, weight):
    parts = [make(kind, data(n, n).round(1), weight and weight * n) for n in (3, 700, 701, 50_000)]
    before = [part.to_bytes() for part in parts]
    results = {first.copy().merge(*rest).to_bytes() for first, *rest in itertools.permutations(parts)}
    assert len(results) == 1
    assert [part.to_bytes() for part in parts] == before


@every_kind
def test_every_pairing_of_small_sketches(kind):
    for a, b in itertools.product([0, 1, 2, 4, 5, 3000], repeat=2):
        first, second = data(a, 1), data(b, 2)
        merged = ss.from_bytes(make(kind, first).to_bytes()).merge(ss.from_bytes(make(kind, second).to_bytes()))
        merged, both = ss.from_bytes(merged.to_bytes()), [*first, *second]
        assert (merged.n, merged.min, merged.max) == (a + b, min(both, default=None), max(both, default=None))


@every_kind
@pytest.mark.parametrize("ordered", [False, True])
def test_bound_holds_one_value_at_a_time(kind, ordered):
    values, sketch = np.sort(data(100_000)) if ordered else data(100_000), make(kind)
    for value in values.tolist():
        sketch.update(value)
    assert sketch.n == len(values)
    assert_within_bound(sketch, values)


@pytest.mark.parametrize("kind", [k if k in ("kll", "req") else pytest.param(k, marks=pytest.mark.slow) for k in KINDS])
def test_bound_holds_after_ten_thousand_small_merges(kind):
    values, total = data(70_000), make(kind)
    for part in values.reshape(10_000, 7):
        total.merge(make(kind, part))
    assert total.n == len(values)
    assert_within_bound(total, values)


@every_kind
def test_a_query_changes_no_bytes_now_or_later(kind):
    asked, quiet = make(kind), make(kind)
    for i, value in enumerate(data(5000).tolist()):
        asked.update(value), quiet.update(value)
        if i % 500 == 0:
            asked.quantile(0.5), asked.to_bytes()
            asked = pickle.loads(pickle.dumps(asked))
    assert asked.to_bytes() == quiet.to_bytes()


@every_kind
def test_a_sketch_owns_its_data(kind):
    values = np.arange(50.0)
    sketch = make(kind, values)
    before = sketch.to_bytes()
    for array in (values, *sketch.sorted_view(), sketch.quantile([0, 1])):
        array[:] = -1
    assert sketch.to_bytes() == before and sketch.quantile(0.5) == 24


@every_kind
def test_merging_with_itself_doubles(kind):
    values = data(3000)
    sketch = make(kind, values)
    assert sketch.merge(sketch).n == 6000
    assert_within_bound(sketch, values)


@pytest.mark.parametrize(
    ("kind", "small", "large"),
    [("kll", 8, 65000), ("req", 4, 1024), ("classic", 16, 4096), ("tdigest", 100, 5000), ("hdigest", 50, 999)],
)
@pytest.mark.parametrize("n", [3, 20_000])
def test_the_smallest_k_wins(kind, small, large, n):
    first, second = data(n, 1), data(50_000, 2)
    a, b = make(kind, first, k=small), make(kind, second, k=large)
    merged = a.copy().merge(b)
    assert merged.k == small and merged.to_bytes() == b.merge(a).to_bytes()
    assert_within_bound(ss.from_bytes(merged.to_bytes()), np.append(first, second))


@every_kind
def test_unlike_sketches_do_not_merge(kind):
    sketch = make(kind, [1, 2])
    before = sketch.to_bytes()
    with pytest.raises(ss.MergeError, match=r"bigint.*double"):
        sketch.merge(make(kind, [3]), make(kind, [0.5]))
    for other in set(KINDS) - {kind}:
        with pytest.raises(ss.MergeError) as error:
            sketch.merge(make(other, [3]))
        assert str(sketch.spec.family) in str(error.value) and str(make(other).spec.family) in str(error.value)
    with pytest.raises(ss.MergeError, match="list"):
        sketch.merge([make(kind)])
    assert sketch.to_bytes() == before


@leveled_kinds
def test_coins_follow_the_seed_and_the_data(kind):
    def kept(values, seed=0):
        return (make(kind, values, seed=seed).sorted_view()[0] - values[0]).tobytes()

    ramp = np.arange(20_000.0)
    assert kept(ramp) == kept(ramp)
    assert len({kept(ramp, seed) for seed in range(20)}) > 10
    assert len({kept(ramp + 20_000 * part) for part in range(20)}) > 10


@leveled_kinds
def test_ranks_are_unbiased(kind):
    values = np.random.default_rng(0).permutation(70_001).astype(float)
    errors = np.array([make(kind, values, seed=seed).rank([9_999, 35_000, 60_123]) for seed in range(100)])
    errors -= np.array([10_000, 35_001, 60_124]) / 70_001
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / 10).all()


@every_kind
def test_infinities_are_items_and_nan_is_not(kind):
    sketch = make(kind, [-np.inf, -1, -0.0, 1, np.inf, np.nan])
    assert (sketch.n, sketch.min, sketch.max) == (5, -np.inf, np.inf)
    assert str(sketch.quantile(0.5)) == "0.0"
    assert sketch.quantile([0.1, 0.9], "linear").tolist() == [-np.inf, np.inf]
    assert make(kind, [-0.0] * 3).to_bytes() == make(kind, [0.0] * 3).to_bytes()
    large = make(kind, np.concatenate([data(200_000), np.full(2000, np.inf), np.full(4000, -np.inf)]))
    items = large.merge(large).quantile(GRID)
    assert (items[1:] >= items[:-1]).all() and np.isfinite(items[10:-10]).all() and items[1] == -np.inf


@digest_kinds
def test_digests_survive_both_ends_of_the_double_range(kind):
    values = np.random.default_rng(0).uniform(0.9, 1, 150_000) * np.finfo(float).max * np.tile([-1, 1], 75_000)
    sketch = make(kind, values).merge(make(kind, values[:3000]))
    items = sketch.quantile(np.linspace(0, 1, 2001))
    assert np.isfinite(items).all() and (items[1:] >= items[:-1]).all()
    assert sketch.rank(0.0) == pytest.approx(0.5, abs=0.02)


@digest_kinds
@pytest.mark.parametrize("parts", [1, 40])
def test_digests_honour_the_criterion_on_a_repeated_value(kind, parts):
    random = np.random.default_rng(0)
    values = random.permutation(np.concatenate([random.normal(size=120_000), np.zeros(80_000)]))
    sketch = ss.from_bytes(make(kind).merge(*(make(kind, part) for part in np.split(values, parts))).to_bytes())
    assert sketch.rank(0.0) == pytest.approx(np.mean(values <= 0), abs=0.001)
    assert sketch.rank(0.0, "exclusive") == pytest.approx(np.mean(values < 0), abs=0.001)
    assert not sketch.quantile([0.31, 0.5, 0.69]).any()
    assert rank_errors(sketch, values)[1].max() < 0.01


@every_kind
def test_bounds_stay_in_range_or_are_refused(kind):
    sketch = make(kind, data(50_000))
    if kind.endswith("digest"):
        with pytest.raises(ss.SketchError, match="no error bounds"):
            sketch.quantile_bounds(0.5)
        return
    (lower, upper), (wide_lower, wide_upper) = sketch.rank_bounds(GRID), sketch.rank_bounds(GRID, 3)
    assert (np.diff([0 * GRID, wide_lower, lower, GRID, upper, wide_upper, 0 * GRID + 1], axis=0) >= 0).all()
    assert wide_lower[100] < lower[100] < 0.5
    assert sketch.quantile_bounds(0.5) == (sketch.quantile(lower[100]), sketch.quantile(upper[100]))
    assert make(kind, [1, 2, 3]).rank_bounds(0.5) == (0.5, 0.5)
