"""Grouping, building and merging over Arrow batches, against plain Python."""

import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from helpers import ITEMS, every_kind, every_type, lists, make

import sparksketch as ss
from sparksketch.grouped import keys
from sparksketch.grouped.buffer import Buffer, lanes_for
from sparksketch.grouped.build import Builder
from sparksketch.grouped.column import SketchColumn, batch_of
from sparksketch.grouped.finishes import Encode
from sparksketch.grouped.merge import Merger
from sparksketch.items.types import item_type
from sparksketch.items.values import as_arrow, clean
from sparksketch.kernels.ragged import Ragged

KEYS = {
    "few": pa.array([3, None, -2, 3, 7], pa.int8()),
    "far apart": pa.array([2**53, 2**53 + 1, None, -(2**63), 2**63 - 1]),
    "text": pa.array(["", None, "a", "A", "a"]),
    "flags": pa.array([True, False, None, True, True]),
    "lists": pa.array([[], None, [None], [1, 2], [1, 2]]),
    "structs": pa.array([{"a": None}, None, {"a": [0]}, {"a": []}, {"a": [0]}]),
    "nothing": pa.nulls(5),
    "lists of nothing": pa.array([[None, None], [], None, [None], []]),
    "long text": pa.array(["x" * 300 + "a", "x" * 300 + "b", "x" * 8, "x" * 9, "x" * 8], pa.large_string()),
    "bytes": pa.array([b"", b"\0", b"\0\0", None, b"\0"]),
    "decimals": pa.array([Decimal("-1.5"), Decimal(10**25), None, Decimal(0), Decimal("-1.5")]),
    "days": pa.array([datetime.date(1, 1, 1), datetime.date(2026, 1, 1), None, None, datetime.date(2026, 1, 1)]),
    "floats": pa.array([np.nan, 1.5, None, np.inf, np.nan], pa.float32()),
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


@pytest.mark.parametrize("step", [1, 61, 3600 * 10**6, 2**52])
@pytest.mark.parametrize("stray", [0, 1])
def test_grouping_integers_on_steps(step, stray):
    numbers = np.random.default_rng(0).integers(-2000, 2000, 5000) * step
    numbers[1] += stray  # where no sample looks
    missing = np.arange(5000) % 7 == 3
    order, sizes = keys.group([pa.array(numbers, mask=missing)], len(numbers))
    expected = {}
    for row, key in enumerate(np.where(missing, None, numbers)):
        expected.setdefault(key, []).append(row)
    assert sorted(lists(Ragged(order, sizes))) == sorted(expected.values())


@pytest.mark.parametrize("name", KEYS)
def test_a_key_has_one_hash_in_any_batch(name):
    column, random = KEYS[name], np.random.default_rng(0)
    alone = np.array([keys.hashes([column.take([row])])[0] for row in range(5)])
    spellings = list(map(repr, column.to_pylist()))
    assert all(alone[spellings.index(spelling)] == word for spelling, word in zip(spellings, alone, strict=True))
    rows = random.integers(0, 5, 100)
    assert np.array_equal(keys.hashes([column.take(rows)[3:]]), alone[rows][3:])


def test_bytes_under_a_null_do_not_change_its_hash():
    for values in (pa.array([5, 6]), pa.array(["left", "over"]), pa.array([[1], [2]]), pa.array([True, False])):
        valid = pa.array([False, False, True]).buffers()[1]
        column = pa.concat_arrays([values, values])
        children = [column.values] if pa.types.is_list(column.type) else None
        hidden = pa.Array.from_buffers(
            column.type, 3, [valid, *column.buffers()[1 : column.type.num_buffers]], children=children
        )
        assert keys.hashes([hidden]).tolist() == [0, 0, keys.hashes([values])[0]]


FORMS = {
    "counters": lambda numbers: [pa.array(numbers)],
    "days": lambda numbers: [pa.array(numbers * 86_400 * 10**6, pa.timestamp("us", "UTC"))],
    "doubles": lambda numbers: [pa.array(numbers - 500.0)],
    "decimals": lambda numbers: [pa.array(numbers).cast(pa.decimal128(30, 2))],
    "paths": lambda numbers: [pa.array([f"/a/long/common/start/{n}/and/a/long/common/end" for n in numbers])],
    "pairs": lambda numbers: [pa.array(numbers // 40), pa.array(numbers % 40).cast(pa.string())],
    "lists": lambda numbers: [pa.array([[7, n] for n in numbers])],
}


@pytest.mark.parametrize("form", FORMS)
def test_lanes_are_even_and_hold_whole_groups_in_order(form):
    numbers = np.random.default_rng(0).integers(0, 3000, 20_000)
    columns = FORMS[form](numbers)
    buffer = Buffer(len(columns), 61, 1 << 15)
    assert [needed for batch in rebatched([*columns, np.arange(20_000)], 999) for needed in buffer.add(batch)]
    buffer.deal()
    lanes = [buffer.rows(slice(lane, lane + 1))[-1].to_numpy() for lane in range(61)]
    assert sorted(np.concatenate(lanes)) == list(range(20_000)) and max(map(len, lanes)) < 2 * 20_000 / 61
    assert all((np.diff(rows) > 0).all() for rows in lanes)
    assert sum(len(set(numbers[rows])) for rows in lanes) == len(set(numbers))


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
    column = pa.array([np.nan, other_nan, 0.0, -0.0, None])
    assert sorted(keys.group([column], 5)[1]) == [1, 2, 2]
    nan, its_twin, zero, minus_zero, _ = keys.hashes([column])
    assert nan == its_twin != zero == minus_zero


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
        for batch in Builder(make(kind).spec, 1, ["v"], weighting and "w", 1 << 30).run([batch_of(columns)]):
            for k, data in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                alone = make(kind, values[key == k], weights[key == k] if weighting else None, dtype="double")
                assert data == alone.to_bytes()
                stored.append((k, data))
                expected.setdefault(k, []).append(alone)
    merged = SketchColumn.decode(pa.array([data for _, data in sorted(stored)])).merge(np.full(len(expected), 3))
    assert merged.encode().to_pylist() == [a.merge(b, c).to_bytes() for _, (a, b, c) in sorted(expected.items())]


def through_bare(template, dtype, partitions):
    """Each key's bytes, after every partition has been built and the results merged."""
    built = [
        out
        for columns in partitions
        for out in Builder(template.spec, 1, ["v"], None, 1 << 30, bare=True).run([columns])
    ]
    ordered = pa.Table.from_batches(built).sort_by("c0")
    merged = Merger(1, ["v"], 1 << 30, [template.spec.for_values(item_type(dtype))]).run(ordered.to_batches())
    pairs = (zip(key.to_pylist(), column.encode().to_pylist(), strict=True) for (key,), column in merged)
    return ordered, dict(pair for some in pairs for pair in some)


@every_kind
def test_small_groups_travel_as_bare_items_and_are_sketched_once(kind):
    # Key 0 has only NaNs, and keys 3 and 4 are small in some partitions only.
    sizes = [(0, 1, 128, 128, 3000, 129), (0, 1, 128, 129, 2, 129), (0, 1, 128, 5, 2, 129)]
    data = [grouped_data(seed, its_sizes)[:2] for seed, its_sizes in enumerate(sizes)]
    sent, found = through_bare(make(kind), "double", map(batch_of, data))
    assert [len(row) for row in sent["c1"].to_pylist()[:9]] == [4] * 3 + [4 + 8] * 3 + [4 + 8 * 128] * 3
    for k in range(6):
        parts = [values[key == k] for key, values in data]
        small = np.concatenate([[], *(part for part in parts if len(part) <= 128)])
        large = [make(kind, part) for part in parts if len(part) > 128]
        assert found[k] == make(kind, small, dtype="double").merge(*large).to_bytes()


@every_type
def test_bare_items_of_every_type(dtype):
    values = item_type(dtype).to_arrow(clean(as_arrow(ITEMS[dtype]), item_type(dtype))[0]).take([0, 1, 2, 3, 4, None])
    _, found = through_bare(ss.KllSketch(), dtype, [batch_of([pa.array([0, 1, 0, 1, 0, 2]), values])] * 2)
    expected = [ITEMS[dtype][::2] * 2, ITEMS[dtype][1::2] * 2, []]
    assert [ss.from_bytes(found[k]) for k in range(3)] == [make("kll", items, dtype=dtype) for items in expected]


def rebatched(columns, rows):
    return pa.Table.from_batches([batch_of(columns)]).to_batches(rows)


def test_the_builder_emits_early_and_ignores_batch_boundaries():
    random = np.random.default_rng(0)
    columns = [pa.array(random.integers(0, 3000, 30_000).astype(str).astype(object)), pa.array(random.random(30_000))]
    outputs = []
    for rows in (777, 30_000):
        builder = Builder(make("kll").spec, 1, ["v"], None, 200_000)
        early = [out for batch in rebatched(columns, rows) for out in builder.add(batch)]
        assert early and builder._held_bytes.sum() <= 100_000
        outputs.append(pa.Table.from_batches([*early, *builder.finish()]))
    assert outputs[0].equals(outputs[1])
    assert SketchColumn.decode(outputs[0]["c1"].combine_chunks()).shelves[0].bank.n.sum() == 30_000


@pytest.mark.parametrize("distinct", [5, 3000, 10**6])
@pytest.mark.parametrize("hot_share", [0, 0.9])
def test_the_builder_loses_no_row_in_lanes_over_many_flushes(distinct, hot_share):
    random, memory = np.random.default_rng(0), 12 << 16
    key = random.integers(0, distinct, 200_000) * (random.random(200_000) >= hot_share)
    values, outputs = random.random(len(key)), []
    for rows in (777, 200_000):
        builder = Builder(make("kll").spec, 1, ["v"], None, memory)
        early = [out for batch in rebatched([key, values], rows) for out in builder.add(batch)]
        assert len(builder._held) == 3 and builder._held_bytes.sum() <= memory
        outputs.append(pa.Table.from_batches([*early, *builder.finish()]))
    assert outputs[0].equals(outputs[1])
    assert distinct > 5 or len(outputs[0]) == 5  # what fits is given out once
    ((_, _, bank),) = SketchColumn.decode(outputs[0]["c1"].combine_chunks()).shelves
    found, highs, true_highs = outputs[0]["c0"].to_numpy(), np.zeros(distinct), np.zeros(distinct)
    np.maximum.at(highs, found, bank.high)
    np.maximum.at(true_highs, key, values)
    assert np.array_equal(np.bincount(found, bank.n), np.bincount(key)) and np.array_equal(highs, true_highs)


def test_wide_rows_and_small_budgets_have_fewer_lanes():
    cases = [(160 << 20, 2), (20 << 20, 2), (20 << 20, 15), (160 << 20, 16), (1024, 2), (4 << 30, 2)]
    assert [lanes_for(memory, columns, 2 << 20) for memory, columns in cases] == [61, 11, 3, 1, 1, 251]


def test_a_lane_is_charged_for_its_own_rows():
    texts = pa.array(["x" * 10_000 if row % 11 == 0 else "" for row in range(1100)])
    buffer = Buffer(1, 11, 1 << 15)
    needed = max(buffer.add(batch_of([pa.array(np.arange(1100)), texts])))
    assert buffer.costs[0] > 900_000 and buffer.costs[1:].max() < 5000 and needed > 3 * 900_000


def test_sketches_of_keys_that_have_stopped_coming_are_given_out():
    builder, random, first_lane = Builder(make("kll").spec, 1, ["v"], None, 3 << 18), np.random.default_rng(0), []
    for key in (np.arange(60_000) % 40 * 3, np.arange(200_000) % 44 * 3 + np.arange(200_000) % 2 + 1):
        list(builder.add(batch_of([key, random.random(len(key))])))
        first_lane.append(builder._held_bytes[0])
    assert first_lane[0] > 1 << 17 > first_lane[1]


@pytest.mark.parametrize("name", KEYS)
def test_the_merger_folds_under_any_key(name):
    columns = [KEYS[name].take([0] * 30), pa.array([make("kll", np.arange(100.0)).to_bytes()] * 30)]
    (((key,), merged),) = Merger(1, ["s"], 20_000).run([batch_of(columns)])
    assert repr(key.to_pylist()) == repr(KEYS[name][:1].to_pylist()) and merged.shelves[0].bank.n.tolist() == [3000]


def test_the_merger_folds_a_huge_group_whatever_the_batches():
    sketches = [make("kll", np.arange(300.0) + i).to_bytes() for i in range(400)]
    columns = [pa.array([0] * 3 + [1] * 390 + [2] * 7), pa.array(sketches)]
    results = []
    for rows in (1, 13, 400):
        merged = list(Merger(1, ["s"], 200_000).run(rebatched(columns, rows)))
        assert [key for (keys_, _) in merged for key in keys_[0].to_pylist()] == [0, 1, 2]
        results.append([data for _, column in merged for data in column.encode().to_pylist()])
    assert results[0] == results[1] == results[2]
    assert [ss.from_bytes(data).n for data in results[0]] == [900, 117_000, 2100]


def test_memory_follows_the_data_not_k():
    batch = batch_of([pa.array(np.arange(60_000) // 3), pa.array(np.arange(60_000.0))])
    for template in (
        ss.KllSketch(65535),
        ss.ReqSketch(1024),
        ss.ClassicSketch(32768),
        ss.TDigest(32767),
        ss.HDigest(65535),
    ):
        tracemalloc.start()
        size = sum(out.nbytes for out in Builder(template.spec, 1, ["v"], None, 1 << 27).run([batch]))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert size < 20_000 * 120 and peak < 25e6


@pytest.mark.parametrize("kind", ["kll", "req", "tdigest"])
@pytest.mark.parametrize("width", [3, 20])
def test_bundled_columns_give_the_bytes_of_each_column_alone(kind, width):
    key, values, _ = grouped_data(0, sizes=(0, 1, 5, 128, 129, 450, 3000))
    whole = (np.nan_to_num(values) * 100).astype(int)
    columns = [pa.array(values + i if i % 3 else whole + i, mask=whole % 7 == i) for i in range(width)]
    names, dtypes = [f"v{i}" for i in range(width)], [item_type(column.type) for column in columns]
    built = list(Builder(make(kind).spec, 1, names, None, 1 << 30, bare=True).run([batch_of([key, *columns])]))
    merger = Merger(1, names, 1 << 30, [make(kind).spec.for_values(dtype) for dtype in dtypes])
    (merged,) = merger.run(pa.Table.from_batches(built * 2).sort_by("c0").to_batches())
    _, *found = Encode([None] * width)(merged)
    for column, dtype, sketches in zip(columns, dtypes, found, strict=True):
        _, alone = through_bare(make(kind), dtype, [batch_of([key, column])] * 2)
        assert sketches.to_pylist() == list(alone.values())


def test_wide_rows_lose_nothing_over_many_flushes():
    random = np.random.default_rng(0)
    key, columns = random.integers(0, 9, 30_000), list(random.random((20, 30_000)))
    names = [f"v{i}" for i in range(20)]
    built = pa.Table.from_batches(
        Builder(make("kll").spec, 1, names, None, 1 << 21).run(rebatched([key, *columns], 999))
    )
    found = built["c0"].to_numpy()
    for values, sketches in zip(columns, built.columns[1:], strict=True):
        ((_, _, bank),) = SketchColumn.decode(sketches.combine_chunks()).shelves
        assert np.array_equal(np.bincount(found, bank.n), np.bincount(key))
        assert [bank.high[found == k].max() for k in range(9)] == [values[key == k].max() for k in range(9)]


def test_an_error_in_a_bundle_names_its_column():
    sound = make("kll", [1.0]).to_bytes()
    with pytest.raises(ss.FormatError, match="column 'b'"):
        list(Merger(0, ["a", "b", "c"], 1 << 30).run([batch_of([[sound], [sound[:-1]], [sound]])]))
