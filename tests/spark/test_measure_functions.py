"""Means, scaling and measures of drift in Spark give what one sketch gives."""

import numpy as np
import pytest
from frames import fails, rows
from helpers import KINDS, make

import sparksketch as ss
from sparksketch import functions as SF


def test_each_row_gets_the_answer_of_its_sketches(spark):
    random = np.random.default_rng(0)
    firsts = [make(kind, random.normal(size=n)) for kind in KINDS for n in (20, 3000)]
    pairs = list(zip(firsts, firsts[3:] + firsts[:3], strict=True)) * 2
    empty = make("kll").to_bytes()
    data = [(i, a.to_bytes(), b.to_bytes(), 0.5 + i) for i, (a, b) in enumerate(pairs)]
    data += [(97, data[0][1], None, None), (98, empty, empty, 2.0), (99, None, data[0][1], 2.0)]
    frame = spark.createDataFrame(data, "i int, a binary, b binary, f double").coalesce(1).orderBy("i")
    calls = "sketch_mean(a)", "sketch_mean(a, 0.1, 0.7)", "sketch_psi(a, b, 7)", "sketch_wasserstein(a, b)"
    in_sql = [tuple(row) for row in frame.selectExpr(*calls, "sketch_scale(a, f)").collect()]
    columns = SF.sketch_mean("a"), SF.sketch_mean("a", 0.1, 0.7), SF.sketch_psi("a", "b", 7)
    in_python = frame.select(*columns, SF.sketch_wasserstein("a", "b"), SF.sketch_scale("a", "f"))
    assert [tuple(row) for row in in_python.collect()] == in_sql
    for i, (a, b) in enumerate(pairs):
        assert in_sql[i][:4] == pytest.approx((a.mean(), a.mean(0.1, 0.7), ss.psi(a, b, 7), ss.wasserstein(a, b)))
        assert in_sql[i][4] == a.scaled(0.5 + i).to_bytes()
    assert in_sql[-3][2:] == (None,) * 3 and in_sql[-2:] == [(None,) * 4 + (empty,), (None,) * 5]
    for call, message in (("sketch_mean(a, 1, 0)", "below upper"), ("sketch_psi(a, b, 2.5)", "whole number")):
        with fails(message):
            frame.selectExpr(call).collect()


def test_compare_adds_the_metrics_asked_for(spark):
    before = spark.range(100).selectExpr("id % 2 AS k", "id AS v", "'a' AS text")
    after = spark.range(100).selectExpr("id % 2 * 2 AS k", "id + 10 AS v", "'a' AS text")
    found = ss.compare(before, after, "v", "k", metrics=["wasserstein", "psi"])
    assert found.columns == ["k", "distance", "threshold", "differs", "wasserstein", "psi"]
    index = ss.psi(make("kll", range(0, 100, 2)), make("kll", range(10, 110, 2)))
    expected = [(0, pytest.approx(10), pytest.approx(index)), (1, None, None), (2, None, None)]
    assert rows(found.select("k", "wasserstein", "psi")) == expected
    assert rows(ss.compare(before, after, "text", metrics="psi").select("psi")) == [(0,)]
    with pytest.raises(ss.SketchError, match=r"column 'text'.*needs numbers"):
        ss.compare(before, after, "text", metrics="wasserstein")
    with pytest.raises(ss.SketchError, match="metrics are psi and wasserstein, not 'kl'"):
        ss.compare(before, after, "v", metrics=["kl"])
