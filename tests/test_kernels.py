"""Each vectorized kernel against its plain twin."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import every_kind, make, true_rank

import sparksketch as ss
from sparksketch.grouped import keys
from sparksketch.grouped.build import Builder, batch_of
from sparksketch.grouped.column import SketchColumn
from sparksketch.grouped.merge import Merger
from sparksketch.ragged import Ragged
from sparksketch.sketches import binning, thinning


def random_rows(seed, dtype):
    random = np.random.default_rng(seed)
    lengths = random.choice([0, 1, 2, 3, 9, 70, 256, 257, 1500], random.integers(1, 25))
    rows = [random.integers(-40, 40, length).astype(dtype) for length in lengths]
    rows = [row.astype(object) if dtype is str else row for row in rows]
    return rows, Ragged(np.concatenate(rows), lengths)


def lists(ragged):
    return [ragged.row(i).tolist() for i in range(len(ragged))]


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
    head, tail = ragged.split(heads)
    assert lists(head) == [row[:count].tolist() for row, count in zip(rows, heads, strict=True)]
    assert lists(head.join(tail)) == lists(ragged) and lists(head.sorted().merge(tail.sorted())) == lists(ordered)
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


KEYS = {
    "few": pa.array([3, None, -2, 3, 7], pa.int8()),
    "far apart": pa.array([2**53, 2**53 + 1, None, -(2**63), 2**63 - 1]),
    "text": pa.array(["", None, "a", "A", "a"]),
    "flags": pa.array([True, False, None, True, True]),
    "lists": pa.array([[], None, [None], [1, 2], [1, 2]]),
    "structs": pa.array([{"a": None}, None, {"a": [0]}, {"a": []}, {"a": [0]}]),
    "nothing": pa.nulls(5),
}


@pytest.mark.parametrize("first", KEYS)
@pytest.mark.parametrize("second", ["few", "text", "structs"])
def test_grouping(first, second):
    random = np.random.default_rng(0)
    columns = [KEYS[name].take(random.integers(0, 5, 300)) for name in (first, second)]
    expected = {}
    for row, key in enumerate(zip(*(column.to_pylist() for column in columns), strict=True)):
        expected.setdefault(repr(key), []).append(row)
    order, sizes = keys.group(columns, 300)
    assert sorted(lists(Ragged(order, sizes))) == sorted(expected.values())


@pytest.mark.parametrize("distinct", [3000, 30_000, 150_000])
def test_grouping_many_keys_is_stable(distinct):
    numbers = np.random.default_rng(0).integers(0, distinct, 200_000)
    order, sizes = keys.group([pa.array(numbers)], len(numbers))
    assert np.array_equal(order, numbers.argsort(kind="stable"))
    assert np.array_equal(sizes, np.unique(numbers, return_counts=True)[1])


@pytest.mark.parametrize("form", ["sparse", "short text", "long text", "decimal", "double"])
def test_grouping_keys_too_many_for_one_hash_table(form):
    numbers = np.random.default_rng(0).integers(0, 400_000, 300_001)
    key = pa.array(numbers * (1 if form == "short text" else 10**11), mask=numbers % 1000 == 0)
    key = key.cast(
        {"sparse": pa.int64(), "decimal": pa.decimal128(30, 2), "double": pa.float64()}.get(form, pa.string()),
        safe=False,
    )
    order, sizes = keys.group([key[1:]], 300_000)
    labels = np.where(numbers % 1000 == 0, 0, numbers)[1:]
    assert len(sizes) == len(np.unique(labels))
    assert np.array_equal(labels[order], labels[order][Ragged(order, sizes).starts].repeat(sizes))


@pytest.mark.parametrize("hot", [7, None])
def test_grouping_with_a_hot_key(hot):
    random = np.random.default_rng(0)
    numbers = np.where(random.random(300_000) < 0.9, 7, random.integers(0, 9000, 300_000))
    columns = [pa.array(numbers, mask=(numbers == 7) & (hot is None)), pa.repeat("same", len(numbers))]
    order, sizes = keys.group(columns, len(numbers))
    assert np.array_equal(order[: sizes[0]], np.flatnonzero(numbers == 7))
    assert np.array_equal(numbers[order], numbers[order][Ragged(order, sizes).starts].repeat(sizes))
    assert sorted(sizes) == sorted(np.unique(numbers, return_counts=True)[1])


def test_all_nans_are_one_key_and_so_are_both_zeros():
    other_nan = np.array([0xFFF8000000000123], np.uint64).view(float)[0]
    assert sorted(keys.group([pa.array([np.nan, other_nan, 0.0, -0.0, None])], 5)[1]) == [1, 2, 2]


def grouped_data(seed, sizes=(0, 1, 2, 5, 90, 200, 201, 450, 3000, 40_000)):
    random = np.random.default_rng(seed)
    key = random.permutation(np.arange(len(sizes)).repeat(np.maximum(sizes, 1)))
    return key, np.where(key == 0, np.nan, random.normal(size=len(key)).round(2)), random.integers(0, 5, len(key))


@every_kind
@pytest.mark.parametrize("weighting", [None, 1, 0.3])
def test_a_bank_gives_the_bytes_of_its_sketches_taken_one_by_one(kind, weighting):
    stored, expected = [], {}
    for seed in range(3):
        key, values, weights = grouped_data(seed)
        weights = weights * np.where(key % 2, weighting or 1, 1)
        columns = [pa.array(array) for array in (key, values, weights)[: 3 if weighting else 2]]
        for batch in Builder(make(kind), 1, ["v"], weighting and "w", 1 << 30).run([batch_of(columns)]):
            for k, data in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                alone = make(kind, values[key == k], weights[key == k] if weighting else None, dtype="double")
                assert data == alone.to_bytes()
                stored.append((k, data))
                expected.setdefault(k, []).append(alone)
    merged = SketchColumn.decode(pa.array([data for _, data in sorted(stored)])).merge(np.full(len(expected), 3))
    assert merged.encode().to_pylist() == [a.merge(b, c).to_bytes() for _, (a, b, c) in sorted(expected.items())]


def rebatched(columns, rows):
    return pa.Table.from_batches([batch_of(columns)]).to_batches(rows)


def test_the_builder_emits_early_and_ignores_batch_boundaries():
    random = np.random.default_rng(0)
    columns = [pa.array(random.integers(0, 3000, 30_000).astype(str).astype(object)), pa.array(random.random(30_000))]
    outputs = []
    for rows in (777, 30_000):
        builder = Builder(make("kll"), 1, ["v"], None, 200_000)
        early = [out for batch in rebatched(columns, rows) for out in builder.add(batch)]
        assert early and sum(part.nbytes for part in builder._held) <= 150_000
        outputs.append(pa.Table.from_batches([*early, *builder.finish()]))
    assert outputs[0].equals(outputs[1])
    assert SketchColumn.decode(outputs[0]["c1"].combine_chunks()).parts[0].bank.n.sum() == 30_000


def test_the_merger_folds_a_huge_group_whatever_the_batches():
    sketches = [make("kll", np.arange(300.0) + i).to_bytes() for i in range(400)]
    columns = [pa.array([0] * 3 + [1] * 390 + [2] * 7), pa.array(sketches)]
    results = []
    for rows in (1, 13, 400):
        merged = list(Merger(1, ["s"], 200_000).run(rebatched(columns, rows)))
        assert [key for (keys_, _) in merged for key in keys_[0].to_pylist()] == [0, 1, 2]
        results.append([data for _, (column,) in merged for data in column.encode().to_pylist()])
    assert results[0] == results[1] == results[2]
    assert [ss.from_bytes(data).n for data in results[0]] == [900, 117_000, 2100]


def test_memory_follows_the_data_not_k():
    import tracemalloc

    batch = batch_of([pa.array(np.arange(60_000) // 3), pa.array(np.arange(60_000.0))])
    for template in (
        ss.KllSketch(65535),
        ss.ReqSketch(1024),
        ss.ClassicSketch(32768),
        ss.TDigest(32767),
        ss.HDigest(65535),
    ):
        tracemalloc.start()
        size = sum(out.nbytes for out in Builder(template, 1, ["v"], None, 1 << 27).run([batch]))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert size < 20_000 * 120 and peak < 25e6
