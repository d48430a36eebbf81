import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import GRID, assert_within_bound, every_kind, leveled_kinds, make, rank_errors, true_rank

import sparksketch as ss
from sparksketch.grouped import query


@every_kind
def test_a_weight_is_that_many_repeats(kind):
    values, weights = [5.0, 1.0, 3.0, 9.0, np.nan, 7.0], [3, 1, 4, 0, 2, None]
    assert make(kind, values, weights).to_bytes() == make(kind, [5.0] * 3 + [1.0] + [3.0] * 4).to_bytes()
    assert make(kind, [1, 2], [2.0, 2.0]) == make(kind, [1, 2], Decimal(2)) == make(kind, [1, 1, 2, 2])


@every_kind
def test_three_billion_items(kind):
    sketch = ss.from_bytes(make(kind, [1, 2, 3], 10**9).to_bytes())
    assert sketch.n == 3 * 10**9 and type(sketch.n) is int and sketch.is_exact
    assert sketch.quantile(np.arange(1, 7) / 6).tolist() == [1, 1, 2, 2, 3, 3]


@every_kind
@pytest.mark.parametrize("scale", [1, 1e-9, 1e9, 1e-300, 1e300])
def test_fractional_weights_are_exact_while_small(kind, scale):
    weights = np.array([2.13, 2.43, 2.1231]) * scale
    sketch = make(kind).merge(*(make(kind, value, weight) for value, weight in zip([1, 2, 4], weights, strict=True)))
    sketch = ss.from_bytes(sketch.to_bytes())
    assert sketch.quantile(0.5) == 2 and sketch.n == pytest.approx(math.fsum(weights), rel=1e-15)
    # A classic sketch's shape follows from n, which can force a compaction however few the items.
    assert sketch.is_exact or kind == "classic"
    assert sketch.rank([1, 2, 4]) == pytest.approx(
        weights.cumsum() / sketch.n, abs=1e-10 if sketch.is_exact else 1 / 128
    )
    assert sketch.quantile(weights.cumsum() * 0.97, natural=True).tolist() == [1, 2, 4]
    assert sketch.sorted_view()[1][-1] == sketch.n


@pytest.mark.parametrize("kind", ["kll", "req", "req_low", "tdigest", "hdigest"])
def test_equal_fractions_tie_as_whole_weights_do(kind):
    values, tenths = np.arange(1, 11), np.arange(1, 11) / 10
    for sketch in (make(kind, values, 0.1), make(kind, values[:3], 0.1).merge(make(kind, values[3:], 0.1))):
        assert sketch.n == pytest.approx(1, rel=1e-15)
        assert sketch.quantile(tenths).tolist() == values.tolist()
        assert sketch.quantile(tenths[:-1], "exclusive").tolist() == values[1:].tolist()


@every_kind
@pytest.mark.parametrize("parts", [1, 30])
@pytest.mark.parametrize("form", ["whole", "huge", "fractional", "mixed"])
def test_weighted_ranks_are_within_the_bound(kind, parts, form):
    random = np.random.default_rng(1)
    values = random.normal(size=60_000)
    weights = np.exp(values / 2) * random.uniform(1, 9, len(values))
    weights = {"whole": np.ceil(weights).astype(int), "huge": (weights * 1e12).astype(int)}.get(form, weights)
    if form == "mixed":
        weights[:30_000] = 1
    sketch = make(kind)
    for some in np.split(np.arange(len(values)), parts):
        sketch = ss.from_bytes(sketch.update(values[some], weights[some]).to_bytes())
    assert sketch.n == (weights.sum() if weights.dtype == int else pytest.approx(math.fsum(weights), rel=1e-14))
    assert (sketch.min, sketch.max) == (values.min(), values.max())
    assert_within_bound(sketch, values, weights)


@every_kind
def test_the_scale_of_the_weights_costs_no_accuracy(kind):
    def error(scale):
        trials = (np.random.default_rng(seed).random((2, 20_000)) for seed in range(6))
        return np.mean([rank_errors(make(kind, v, w * scale), v, w)[1].mean() for v, w in trials])

    assert max(error(1e-9), error(1e9)) < 1.6 * error(1)


@every_kind
def test_weights_of_wildly_different_sizes(kind):
    values, weights = np.arange(1000.0), np.where(np.arange(1000) % 100 == 50, 1e6, 1e-30)
    sketch = ss.from_bytes(make(kind, values, weights).merge(make(kind, [-1.0, 2000.0], 1e-200)).to_bytes())
    assert (sketch.min, sketch.max, sketch.n) == (-1, 2000, 1e7)
    assert sketch.rank(values[::100]) == pytest.approx(true_rank(values, values[::100], weights), abs=0.02)


@every_kind
def test_counts_reach_the_limit_and_no_further(kind):
    sketch = ss.from_bytes(make(kind, np.arange(3000), [2**62, *[2**50] * 2999]).to_bytes())
    sketch.update(5000, 2**63 - 2 - sketch.n).update(5001)
    before = sketch.to_bytes()
    assert ss.from_bytes(before).n == 2**63 - 1
    assert sketch.quantile([0.25, 0.95, 1]).tolist() == [0, 5000, 5001] and (np.diff(sketch.quantile(GRID)) >= 0).all()
    for overflow in (lambda: sketch.update(1), lambda: sketch.merge(sketch), lambda: make(kind, [1] * 5, 2**62)):
        with pytest.raises(ss.SketchError, match="overflow"):
            overflow()
    with pytest.raises(ss.SketchError, match="overflow"):
        make(kind, [1, 2], 1e308)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1], "-1"), ([1, np.nan], "nan"), (pd.Series([1, np.nan]), "nan"), (np.inf, "inf"), ([1], "2 values but 1"),
     (["a", "b"], "numbers"), ([True, True], "numbers")],
)  # fmt: skip
def test_bad_weights_are_refused(weights, message):
    sketch = make("kll", [5])
    with pytest.raises(ss.SketchError, match=message):
        sketch.update([1, 2], weights)
    assert sketch == make("kll", [5])


@pytest.mark.parametrize("kind", ["kll", "req", "classic", "tdigest"])
def test_exporting_fractional_weights_must_be_asked_for(kind):
    sketch = make(kind, [1.0, 2.0, 4.0], [0.2, 0.5, 0.3])
    with pytest.raises(ss.SketchError, match=r"fractional.*scaled=True"):
        sketch.to_datasketches()
    exported = ss.from_datasketches(sketch.to_datasketches(scaled=True), "double")
    assert (
        exported.rank([1, 2, 4]) == pytest.approx([0.2, 0.7, 1], abs=1 / 128 if kind == "classic" else 1e-9)
        and 2**40 <= exported.n <= 2**41
    )


@pytest.mark.parametrize("seed", range(25, 45))
def test_an_hdigest_keeps_heavy_ties_through_a_change_of_unit(seed):
    random = np.random.default_rng(seed)
    sizes, ties = random.choice([30, 300, 900], 4), [20, 21, 40]
    parts = [np.where(random.random(n) < 0.7, random.choice(ties, n), random.integers(0, 200, n)) for n in sizes]
    digest = ss.HDigest().merge(*(ss.HDigest().update(part, 0.1) for part in parts))
    shares = [np.mean(np.concatenate(parts) == tie) for tie in ties]
    assert digest.rank(ties) - digest.rank(ties, "exclusive") == pytest.approx(shares, abs=0.02)


@every_kind
def test_one_item_that_outweighs_the_others(kind):
    assert make(kind, np.arange(100.0), 0.5).update([50.0], [1e15]).quantile([0.1, 0.5, 0.9]).tolist() == [50] * 3
    sketch = ss.from_bytes(make(kind, [*range(100), 50.5, 60.5], [*[1] * 100, 2**58, 2**58]).to_bytes())
    assert sketch.quantile([0.3, 0.6]).tolist() == [50.5, 60.5]
    assert sketch.quantile([0, 1], "linear").tolist() == [0, 99]


@leveled_kinds
def test_an_item_lighter_than_the_unit_makes_a_sketch_inexact(kind):
    assert not make(kind, [1.0, 2.0], 1e-3).merge(make(kind, [0.0, 9.0], 1e10)).is_exact


def test_equal_fractions_fill_buckets_evenly():
    sketch, values = make("tdigest", range(100), 0.1), pa.array(range(100))
    buckets = query.rank(query.Sketches.decode(pa.array([sketch.to_bytes()] * 100)), values, buckets=10)
    assert buckets.to_pylist() == [i // 10 + 1 for i in range(100)]
