"""Aggregates that compute frames ahead give what they give for each frame alone."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import make

import sparksketch as ss
from sparksketch.grouped import query
from sparksketch.grouped.column import SketchColumn
from sparksketch.grouped.frames import Aggregate
from sparksketch.grouped.scalar import QueryFunction
from sparksketch.grouped.spans import Spans, merge_spans, sketch_spans

ROWS = 60
ENDS = np.arange(1, ROWS + 1)
GAPS = np.random.default_rng(0).integers(0, 4, ROWS).cumsum()
FRAMES = {
    "trailing": (ENDS - 7, ENDS),
    "centred": (ENDS - 3, ENDS + 2),
    "ahead": (ENDS + 1, ENDS + 4),
    "growing": (0 * ENDS, ENDS),
    "shrinking": (ENDS - 1, 0 * ENDS + ROWS),
    "by range": (GAPS.searchsorted(GAPS - 5), GAPS.searchsorted(GAPS, "right")),
}


def frames_of(name):
    return list(zip(*(np.clip(bounds, 0, ROWS).tolist() for bounds in FRAMES[name]), strict=True))


def sketches(seed):
    values = np.random.default_rng(seed).random((ROWS, 90))
    return pa.array([None if i % 9 == 4 else make("kll", row).to_bytes() for i, row in enumerate(values)])


def counting(body, calls):
    def counted(spans, *arrays, **named):
        calls.append(len(spans))
        return body(spans, *arrays, **named)

    return counted


@pytest.mark.parametrize("name", FRAMES)
def test_merged_frames_equal_those_merged_alone_in_a_few_calls(name):
    calls = []
    aggregate = Aggregate("here", counting(merge_spans, calls))
    for partition in map(sketches, range(3)):
        for start, stop in frames_of(name):
            alone = merge_spans(Spans.one(stop - start), partition[start:stop])[0].as_py()
            assert aggregate(partition[start:stop]) == alone
    assert sum(calls) < 4 * 3 * ROWS
    assert name == "by range" or len(calls) < ROWS / 2


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("kind", [pa.float64(), pa.int32(), pa.string(), pa.decimal128(5, 1)], ids=str)
def test_sketched_frames_equal_local_sketches(name, kind):
    def body(spans, values, weight):
        return sketch_spans(spans, ss.ReqSketch().spec, values.field(0), weight)

    aggregate = Aggregate("here", body)
    for seed in range(2):
        numbers = np.random.default_rng(seed).integers(0, 99, ROWS)
        values, weights = pa.array(numbers * 1.0, mask=numbers < 9).cast(kind), pa.array(numbers % 3)
        wrapped = pa.StructArray.from_arrays([values], ["v"])
        for start, stop in frames_of(name):
            found = ss.from_bytes(aggregate(wrapped[start:stop], weight=weights[start:stop]))
            local = ss.ReqSketch().update(values[start:stop], weights[start:stop])
            assert found.n == local.n
            assert not local.n or found.to_bytes() == local.to_bytes()


def test_a_fault_shows_only_in_the_frames_that_hold_it():
    column = sketches(0).to_pylist()
    column[30] = b"damaged, but long enough"
    partition, aggregate = pa.array(column), Aggregate("here", merge_spans)
    for start in range(27):
        assert ss.from_bytes(aggregate(partition[start : start + 4])).n >= 270
    with pytest.raises(ss.FormatError, match=r"^here: "):
        aggregate(partition[27:31])


def test_groups_are_never_mistaken_for_frames():
    aggregate = Aggregate("here", merge_spans)
    for value in range(200):  # each array may lie where the one before did
        assert ss.from_bytes(aggregate(pa.array([make("kll", [value]).to_bytes()] * 2))).max == value


@pytest.mark.parametrize("distinct", [3, 1500])
def test_a_sketch_in_many_rows_is_decoded_once_a_batch(monkeypatch, distinct):
    """1,500 of them fill several slabs."""
    base = np.arange(500.0)
    table = pa.array([make("kll", base + i, k=600).to_bytes() for i in range(distinct)] + [None])
    which = np.random.default_rng(0).integers(0, distinct + 1, 6000)
    which[:2] = 0, 1
    decoded, decode = [], SketchColumn.decode
    monkeypatch.setattr(SketchColumn, "decode", lambda array: decoded.append(len(array)) or decode(array))
    ranks = QueryFunction("here", query.rank)(table.take(which), pa.array(which * 1.0 + which % 100))
    assert sum(decoded) == len(set(which) - {distinct})
    assert ranks.to_pylist() == [None if i == distinct else (i % 100 + 1) / 500 for i in which]


def test_a_test_against_one_baseline_goes_a_slab_at_a_time():
    def sizes(first, second):
        return pa.repeat(len(second), len(first))

    column = pa.array([make("kll", np.arange(500.0), k=600).to_bytes()] * 6000)
    assert max(QueryFunction("here", sizes, walks_items=True)(column, column).to_pylist()) < 600
