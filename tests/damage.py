"""What must hold for any bytes at all, shared by the quick test and the fuzzer."""

import contextlib

import numpy as np
import pyarrow as pa
from helpers import KINDS, make

import sparksketch as ss
from sparksketch.grouped.column import SketchColumn


def seeds():
    """Small sketches that between them have every form of every codec."""
    found = {}
    for kind in KINDS:
        k, digest = {"classic": 4, "tdigest": 10, "req": 4, "req_low": 4}.get(kind, 8), kind.endswith("digest")
        found[f"{kind} empty"] = make(kind, k=k)
        found[f"{kind} single"] = make(kind, [7], k=k)
        found[f"{kind} large"] = make(kind, np.arange(75, dtype="f4") // 1.2, k=k)
        if kind in ("kll", "tdigest", "hdigest"):
            found[f"{kind} fractional"] = make(kind, [1.0, 2.0], [0.5, 0.75], k=k)
        if not digest:
            found[f"{kind} text"] = make(kind, list("abcdéfghijklmnopqrstuvwxyz"), k=k)
    found["own targets"] = ss.HDigest(targets=[0.5, 0.9]).update(np.arange(20.0))
    return {name: sketch.to_bytes() for name, sketch in found.items()}


def check_sound(sketch):
    items, upto = sketch.sorted_view()
    assert (items[1:] >= items[:-1]).all() and (upto[1:] >= upto[:-1]).all()
    assert ss.from_bytes(sketch.to_bytes()) == sketch
    if sketch.n:
        assert np.isclose(upto[-1], float(sketch.n), rtol=1e-12, atol=0)
        quantiles = sketch.quantile([0, 0.3, 0.5, 0.9, 1])
        assert (quantiles[1:] >= quantiles[:-1]).all() and (quantiles[0], quantiles[-1]) == (items[0], items[-1])
        try:
            merged = sketch.copy().merge(sketch)
        except ss.SketchError as error:
            assert "overflow" in str(error)
        else:
            assert ss.from_bytes(merged.to_bytes()).n == 2 * sketch.n


def check_readers(data, neighbour):
    """`neighbour` is a sound sketch, which stands around `data` in the batched readers."""
    try:
        sketch = ss.from_bytes(data)
    except ss.SketchError:
        sketch = None
    try:
        batched = SketchColumn.decode(pa.array([neighbour] * 9 + [data, None, neighbour])).encode().to_pylist()
    except ss.SketchError:
        assert sketch is None
    else:
        assert batched[8:] == [neighbour, sketch.to_bytes(), None, neighbour]
        check_sound(sketch)
    imported = None
    with contextlib.suppress(ss.SketchError):
        imported = ss.from_datasketches(data[16:], ss.from_bytes(neighbour).dtype or "double")
    if imported is not None:
        check_sound(imported)
