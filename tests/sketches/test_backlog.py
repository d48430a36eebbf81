"""Values and sketches wait inside a sketch object. Nothing but its speed and accuracy may show that."""

import gc
import pickle
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from helpers import assert_within_bound, every_kind, make

import sparksketch as ss


def calls(kind, seed, count):
    """Updates of every form and merges, each with the values and weights that it adds."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        values, form = random.lognormal(size=random.choice([1, 7, 900, 4000])), random.integers(6)
        weights = [None, None, None, random.integers(1, 4, len(values)), random.random(len(values)), None][form]
        if form == 0:
            yield "update", (float(values[0]),), values[:1], None
        elif form == 5:
            yield "merge", (make(kind, values),), values, None
        else:
            yield "update", (values.tolist() if form == 1 else values, weights), values, weights


@every_kind
def test_any_mixture_of_calls_counts_everything_and_asking_changes_nothing(kind):
    quiet, asked, all_values, all_weights = make(kind), make(kind), [], []
    for number, (method, arguments, values, weights) in enumerate(calls(kind, 0, 500)):
        getattr(quiet, method)(*arguments), getattr(asked, method)(*arguments)
        all_values.append(values)
        all_weights.append(np.ones(len(values)) if weights is None else weights)
        if number % 71 == 0:
            assert asked.max == max(map(max, all_values))
            assert asked.n == pytest.approx(sum(map(np.sum, all_weights)), rel=1e-12)
            asked = pickle.loads(pickle.dumps(asked)) if number % 2 else asked.copy()
    assert asked.to_bytes() == quiet.to_bytes()
    assert_within_bound(quiet, np.concatenate(all_values), np.concatenate(all_weights))


@every_kind
def test_what_waits_is_the_sketchs_own(kind):
    values, weights, other = np.array([2.0, 3.0]), np.array([1, 2]), make(kind, [4.0]).update(5.0)
    sketch = make(kind, [1.0]).merge(other).update(values).update(pa.array(values), weights)
    twin = sketch.copy()
    values[:], weights[:] = -1, 9
    other.update([-2.0, -3.0]), twin.update([-4.0, -5.0]).update(-6.0).merge(other)
    assert sketch.sorted_view()[1][-1] == 8
    assert sketch.quantile(np.arange(1, 9) / 8).tolist() == [1, 2, 2, 3, 3, 3, 4, 5]


@every_kind
def test_an_error_comes_from_the_call_that_causes_it(kind):
    sketch = make(kind, [1]).update([2, 3]).update([4], 2**62).update([5, 6])
    before = sketch.to_bytes()
    for mistake in (
        lambda: sketch.update([1.5]),
        lambda: sketch.update([2**63]),
        lambda: sketch.update([7], 2**62),
        lambda: sketch.merge(make(kind, [7]), sketch),
        lambda: sketch.merge(make(kind, [7]), make(kind, [0.5])),
    ):
        with pytest.raises(ss.SketchError):
            mistake()
    assert sketch.to_bytes() == before


@every_kind
def test_a_merge_is_symmetric_whatever_waits(kind):
    values = np.random.default_rng(0).random((3, 900))
    a, b = make(kind, values[0]).update(values[1]).update(0.5), make(kind, values[2]).update(0.25)
    stored = ss.from_bytes(a.to_bytes()).merge(ss.from_bytes(b.to_bytes()))
    assert a.copy().merge(b).to_bytes() == b.copy().merge(a).to_bytes() == stored.to_bytes()


@pytest.mark.parametrize("kind", ["kll", "req", "tdigest"])
def test_memory_stays_bounded(kind):
    values = np.random.default_rng(0).random(5000)
    stored, sketch, held = make(kind, values).to_bytes(), make(kind), []
    tracemalloc.start()
    for _ in range(6):
        for start in range(100):
            sketch.update(values).update(values[start : start + 2]).merge(ss.from_bytes(stored))
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sketch.n == 600 * 10_002 and max(held) < 3e6


def test_a_class_reads_only_its_own_bytes():
    class Mine(ss.KllSketch):
        pass

    stored = make("kll", [1]).to_bytes()
    assert type(Mine.from_bytes(stored)) is Mine and type(ss.from_bytes(stored)) is ss.KllSketch
    with pytest.raises(ss.FormatError, match="KllSketch, not a ReqSketch"):
        ss.ReqSketch.from_bytes(stored)


def test_specs_are_equal_where_sketches_are_made_alike():
    specs = {ss.ReqSketch(20).update([1.0]).spec, ss.ReqSketch(20, dtype="double").spec}
    assert len(specs) == 1 and ss.ReqSketch(20, False, dtype="double").spec not in specs
