"""Merges that are large enough to have their runs thinned."""

import numpy as np
import pyarrow as pa
import pytest
from helpers import assert_within_bound, leveled_kinds, make

import sparksketch as ss
from sparksketch.families.family import Shelf
from sparksketch.grouped.column import SketchColumn
from sparksketch.kernels import pooling
from sparksketch.kernels.ragged import Ragged

SHAPES = {
    "random": lambda random: random.lognormal(size=(50, 3000))[random.integers(0, 50, 600)],
    "identical": lambda random: np.tile(random.random(3000), (600, 1)),
    "sorted": lambda random: np.arange(600 * 3000.0).reshape(600, -1),
    "tied": lambda random: random.integers(0, 7, (600, 3000)).astype(float),
}


def stored_parts(kind, rows):
    bank = make(kind, dtype="double").spec.build(Ragged(rows.ravel(), np.full(len(rows), 3000)))
    family = make(kind).spec.family
    return SketchColumn(len(rows), [Shelf(np.arange(len(rows)), family, bank)]).encode()


@leveled_kinds
@pytest.mark.parametrize("shape", SHAPES)
def test_thinned_merges_keep_the_bound_and_their_bytes_in_any_order_and_bank(kind, shape, monkeypatch):
    random, thinned, calls = np.random.default_rng(0), pooling.thinned, []
    monkeypatch.setattr(pooling, "thinned", lambda *arguments: calls.append(1) or thinned(*arguments))
    rows = SHAPES[shape](random)
    stored = stored_parts(kind, rows)
    shuffled = pa.concat_arrays(
        [stored.take(random.permutation(600)), stored[:2], stored.take(random.permutation(600))]
    )
    first, _, second = SketchColumn.decode(shuffled).merge(np.array([600, 2, 600])).encode().to_pylist()
    assert calls and first == second == SketchColumn.decode(stored).merge(np.array([600])).encode()[0].as_py()
    total = ss.from_bytes(first)
    assert (total.n, total.min, total.max, total.is_exact) == (rows.size, rows.min(), rows.max(), False)
    assert_within_bound(total, rows.ravel())
    if kind.startswith("req"):  # the tail is never thinned
        end = np.sort(rows.ravel())[:: -1 if kind == "req" else 1][:30]
        counts = total.n - np.arange(30) if kind == "req" else np.arange(30) + 1
        assert np.array_equal(total.quantile(counts, natural=True), end)
