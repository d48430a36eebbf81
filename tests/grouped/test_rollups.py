"""Stored sketches, merged within partitions and then across them, against merging them all in one step."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from helpers import ITEMS, assert_within_bound, every_kind, every_type, make, rank_errors

import sparksketch as ss
from sparksketch.grouped import roomy
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.combine import Combiner
from sparksketch.grouped.merge import Merger


def stored(sketches):
    return pa.array([None if sketch is None else sketch.to_bytes() for sketch in sketches], pa.binary())


def shuffled(partitions, room=roomy.ROOM_TO_STORE, memory=1 << 27, rows=1000):
    """What some partitions, each of keys and sketches, send through the shuffle."""
    tables = (pa.Table.from_batches([batch_of(columns)]) for columns in partitions)
    sent = (batch for table in tables for batch in Combiner(1, ["s"], memory, room).run(table.to_batches(rows)))
    return pa.Table.from_batches(sent).sort_by("c0")


def reduced(sent, room=roomy.NO_ROOM, memory=1 << 27):
    merged = Merger(1, ["s"], memory, room=room).run(sent.to_batches())
    pairs = (pair for (keys,), column in merged for pair in zip(keys.to_pylist(), column.encode(), strict=True))
    return {key: data.as_py() and ss.from_bytes(data.as_py()) for key, data in pairs}


def of_one_key(sketches, partitions=1):
    return [[pa.array([0] * len(some)), stored(some)] for some in (sketches[i::partitions] for i in range(partitions))]


@every_kind
@pytest.mark.parametrize("weighted", [False, True])
def test_many_sketches_cross_the_shuffle_as_few(kind, weighted):
    random = np.random.default_rng(1)
    values = random.lognormal(size=(60, 700))
    weights = random.random(values.shape) * np.arange(1, 61)[:, None] if weighted else None
    parts = [make(kind, row, None if weights is None else weights[i]) for i, row in enumerate(values)]
    sent = shuffled(of_one_key([*parts, None, make(kind)], 2))
    assert len(sent) == 2
    total = reduced(sent)[0]
    assert (total.spec, total.min, total.max) == (parts[0].spec, values.min(), values.max())
    assert total.n == pytest.approx(weights.sum() if weighted else values.size, rel=1e-12)
    assert_within_bound(total, values.ravel(), None if weights is None else weights.ravel())


@every_kind
@pytest.mark.parametrize("partitions", [1, 4])
def test_a_roll_up_is_as_accurate_as_one_merge_and_its_answers_more_so(kind, partitions):
    squares = np.zeros(3)
    for seed in range(12):
        values = np.random.default_rng(seed).lognormal(size=(64 + 3 * seed, 1000))
        parts = [make(kind, row) for row in values]
        to_ask = shuffled(of_one_key(parts, partitions), roomy.ROOM_TO_ASK)
        results = [
            make(kind).merge(*parts),
            reduced(shuffled(of_one_key(parts, partitions)))[0],
            reduced(to_ask, roomy.Room(roomy.ROOM_TO_ASK, only_kept=True))[0],
        ]
        squares += [np.mean(rank_errors(result, values.ravel())[1] ** 2) for result in results]
    in_one_step, to_store, asked = np.sqrt(squares)
    assert to_store < 1.12 * in_one_step and asked < in_one_step


@every_type
def test_exact_sketches_of_every_type_stay_exact(dtype):
    parts = [ss.KllSketch(dtype=dtype).update([item]) for item in ITEMS[dtype] * 8]
    assert reduced(shuffled(of_one_key(parts)))[0].to_bytes() == parts[0].copy().merge(*parts[1:]).to_bytes()


def test_a_few_sketches_go_on_untouched_and_the_smallest_k_wins():
    values = np.arange(5000.0)
    fine, coarse = ss.KllSketch(400).update(values), ss.KllSketch(50).update(values)
    keys = pa.array([0] * 20 + [1] * 21 + [2] + [3] * 20)
    sent = shuffled([[keys, stored([fine] * 40 + [coarse, coarse] + [None] * 20)]])
    found = reduced(sent)
    assert (len(sent), found[0].k, found[1].k, found[3]) == (4, 400, 50, None)
    assert found[2].to_bytes() == coarse.to_bytes()


def test_a_bound_that_another_library_widened_stays_wide():
    import datasketches as ds

    peer, coarse = ds.kll_doubles_sketch(200), ds.kll_doubles_sketch(20)
    coarse.update(np.arange(1000.0))
    peer.merge(coarse)
    widened = ss.from_datasketches(peer.serialize(), "double")
    parts = [widened, *[ss.KllSketch(100).update(np.arange(1000.0))] * 40]
    assert reduced(shuffled(of_one_key(parts, 2)))[0].rank_bounds(0.5) == widened.rank_bounds(0.5)


@pytest.mark.parametrize("template", [ss.HDigest(targets=[0, 0.5, 0.9, 1]), ss.ReqSketch(1024)], ids=repr)
def test_sketches_that_cannot_be_roomy_are_merged_only_once(template):
    parts = [template.copy().update(np.arange(i, 900.0, 3)) for i in range(20)]
    sent = shuffled(of_one_key(parts))
    assert len(sent) == 20
    assert reduced(sent)[0].to_bytes() == template.copy().merge(*parts).to_bytes()


def test_bytes_follow_from_the_rows_whatever_the_batches_and_none_is_lost():
    random = np.random.default_rng(2)
    keys = random.integers(0, 30, 4000) * (random.random(4000) < 0.4)
    columns = [pa.array(keys), stored([make("kll", random.random(20)) for _ in range(50)] * 80)]
    results = [reduced(shuffled([columns], memory=300_000, rows=rows), memory=300_000) for rows in (7, 4000)]
    assert [s.to_bytes() for s in results[0].values()] == [s.to_bytes() for s in results[1].values()]
    assert [sketch.n for sketch in results[0].values()] == (20 * np.bincount(keys)).tolist()


@pytest.mark.parametrize("keys", [0, 1])
def test_memory_does_not_grow_when_one_key_has_all(keys):
    sketches = stored([make("kll", np.arange(1000.0))] * 200)
    batches = (batch_of([pa.array([0] * 200)] * keys + [sketches]) for _ in range(150))
    tracemalloc.start()
    sent = sum(batch.nbytes for batch in Combiner(keys, ["s"], 8 << 20, roomy.ROOM_TO_STORE).run(batches))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20 and sent < 150 * sketches.nbytes / 10


def test_errors_name_the_column():
    with pytest.raises(ss.MergeError, match="column 's': cannot merge"):
        shuffled(of_one_key([make("kll", [1.0]), make("req", [1.0])] * 10))
    image_that_opens_like_a_roomy_sketch = ss.TDigest().update([1.0]).to_datasketches()
    with pytest.raises(ss.FormatError, match=r"column 's'.*from_datasketches"):
        shuffled([[pa.array([0] * 20), pa.array([image_that_opens_like_a_roomy_sketch] * 20)]])
