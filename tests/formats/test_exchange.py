"""Bytes exchanged with Apache DataSketches: its test files, its C++ through Python, and its Java inside Spark."""

import csv
import struct

import numpy as np
import pytest
from helpers import GRID, assert_within_bound, make

import sparksketch as ss
from sparksketch import functions as SF

ds = pytest.importorskip("datasketches")
CLASSES = {"KLL": ss.KllSketch, "REQ": ss.ReqSketch, "classic": ss.ClassicSketch, "t-digest": ss.TDigest}
FORMS = ["empty", "single", "three", "exact", "estimating", "thinned", "merged", "weighted", "heavy", "negative"]


def test_every_published_file(samples):
    rows = list(csv.DictReader((samples / "manifest.csv").read_text().splitlines()))
    assert len(rows) > 150
    for row in rows:
        data, n, text = (samples / row["file"]).read_bytes(), int(row["n"]), row["type"] == "string"
        if text and n >= 10 and not row["file"].startswith("java/kll"):
            with pytest.raises(ss.FormatError, match="not in UTF-8 byte order"):
                ss.from_datasketches(data, "string")
            continue
        sketch = ss.from_datasketches(data, row["type"])
        expected = (CLASSES[row["family"]], int(row["k"]), n, int(row["retained"]))
        assert (type(sketch), sketch.k, sketch.n, sketch.num_retained) == expected, row
        assert ss.from_bytes(sketch.to_bytes()) == sketch
        assert ss.from_datasketches(sketch.to_datasketches(), row["type"]).n == n
        if n:
            assert [sketch.min, sketch.max] == [row[end] if text else float(row[end]) for end in ("min", "max")], row
            counts = np.unique(np.ceil(GRID[1:] * n).astype(int))
            points = [f"{c:{len(row['max'])}}" for c in counts] if text else counts - 1 + float(row["min"])
            assert sketch.rank(points) == pytest.approx(counts / n, abs=1e-12 if sketch.is_exact else 0.02), row
            assert sketch.merge(sketch).update(sketch.max).n == 2 * n + 1
        if "Qk128" in row["file"]:
            assert ss.from_datasketches(data, "double").quantile(0.5, "exclusive") == {50: 26, 1000: 501}[n]
        if "tdigest_ref" in row["file"]:
            ranks = ss.from_datasketches(data, row["type"]).rank([2500, 5000, 7500])
            assert ranks == pytest.approx([0.25, 0.5, 0.75], abs=1e-4)


def example(kind, form, dtype):
    """Our sketch, and the values and weights that went into it."""
    size = {"empty": 0, "single": 1, "three": 3, "exact": 50, "thinned": 300_000, "heavy": 2}.get(form, 20_000)
    values = np.random.default_rng(size).permutation(size) * (-1 if form == "negative" else 1)
    values = values.astype({"double": "f8", "float": "f4", "bigint": "i8"}[dtype])
    weights = {"weighted": np.arange(size) % 1000 + 1, "heavy": np.array([2**20, 2**21])}.get(form)
    if form == "merged":
        return make(kind).merge(*(make(kind, part) for part in np.split(values, 10))), values, None
    return make(kind, values, weights, dtype=dtype), values, weights


def assert_grown(sketch, values, weights, more):
    """The peer has added `more` to the example and then merged the example in again."""
    weights = 2 * (np.ones(len(values), int) if weights is None else weights)
    values, weights = np.append(values, more), np.append(weights, np.ones(len(more), int))
    assert (sketch.n, sketch.min, sketch.max) == (weights.sum(), values.min(), values.max())
    assert_within_bound(sketch, values.astype(float), weights, slack=2)


CPP = {
    ("kll", "double"): ds.kll_doubles_sketch,
    ("kll", "float"): ds.kll_floats_sketch,
    ("req", "float"): ds.req_floats_sketch,
    ("req_low", "float"): ds.req_floats_sketch,
    ("classic", "double"): ds.quantiles_doubles_sketch,
    ("classic", "float"): ds.quantiles_floats_sketch,
    ("tdigest", "double"): ds.tdigest_double,
    ("tdigest", "float"): ds.tdigest_float,
}


@pytest.mark.parametrize(("kind", "dtype"), CPP)
@pytest.mark.parametrize("form", FORMS)
def test_cpp_reads_updates_and_merges_ours(kind, dtype, form):
    sketch, values, weights = example(kind, form, dtype)
    image = sketch.to_datasketches()
    peer = CPP[kind, dtype].deserialize(image)
    assert (peer.get_total_weight() if kind == "tdigest" else peer.n) == sketch.n
    assert ss.from_datasketches(peer.serialize(), dtype) == sketch
    if sketch.n:
        assert (peer.get_min_value(), peer.get_max_value()) == (sketch.min, sketch.max)
    if len(values) >= 50:
        points = np.quantile(values, GRID[1:-1], method="lower")
        theirs = [peer.get_rank(x) if kind == "tdigest" else peer.get_rank(x, True) for x in points]
        # It does not put a dropped min or max back, and its t-digest counts half of an item's own weight.
        slack = 1e-7 + (1000 if (kind, form) == ("tdigest", "weighted") else 1) / sketch.n
        assert theirs == pytest.approx(sketch.rank(points), abs=slack)
    if kind != "tdigest" and (kind, form) != ("kll", "heavy") and sketch.n:
        assert sum(weight for _, weight in peer) == sketch.n
    more = np.linspace(-5000, 25_000, 30_000).astype(values.dtype)
    peer.update(more)
    peer.merge(CPP[kind, dtype].deserialize(image))
    assert_grown(ss.from_datasketches(peer.serialize(), dtype), values, weights, more)


@pytest.mark.parametrize(("kind", "dtype"), CPP)
@pytest.mark.parametrize("n", [0, 1, 2, 4, 5, 100, 30_000])
def test_we_read_and_merge_what_cpp_writes(kind, dtype, n):
    values = -np.random.default_rng(n).permutation(n).astype("f4")
    peer = CPP[kind, dtype](*{"req": (12, True), "req_low": (12, False)}.get(kind, (make(kind).k,)))
    for value in values.tolist():
        peer.update(value)
    sketch = ss.from_datasketches(peer.serialize(), dtype).merge(make(kind, np.arange(1, 999), dtype=dtype))
    assert (sketch.n, sketch.min) == (n + 998, 1 - n)
    assert_within_bound(sketch, np.append(values, np.arange(1, 999)), slack=2)


@pytest.mark.parametrize(("kind", "peer"), [("kll", "kll"), ("req", "req"), ("classic", "quantiles")])
def test_strings_cross_to_cpp_and_back(kind, peer):
    class Utf8(ds.PyObjectSerDe):
        def get_size(self, item):
            return 4 + len(item.encode())

        def to_bytes(self, item):
            return struct.pack("<I", len(item.encode())) + item.encode()

        def from_bytes(self, data, offset):
            (size,) = struct.unpack_from("<I", data, offset)
            return data[offset + 4 : offset + 4 + size].decode(), 4 + size

    sketch = make(kind, [f"{'é😀a'[i % 3]}{i}" for i in range(3000)])
    theirs = getattr(ds, f"{peer}_items_sketch").deserialize(sketch.to_datasketches(), Utf8())
    assert theirs.get_rank("é5", True) == sketch.rank("é5")
    theirs.update("😀z")
    back = ss.from_datasketches(theirs.serialize(Utf8()), "string")
    assert (back.n, back.min, back.max) == (3001, sketch.min, "😀z")


def test_a_smaller_min_k_is_kept_and_widens_the_bounds():
    peer, coarse = ds.kll_doubles_sketch(200), ds.kll_doubles_sketch(20)
    coarse.update(np.arange(5000.0))
    peer.merge(coarse)
    sketch = ss.from_datasketches(peer.serialize(), "double").merge(make("kll", np.arange(900.0))).update([1.0])
    assert ss.from_bytes(sketch.to_bytes()).rank_bounds(0.5)[1] - 0.5 == pytest.approx(
        peer.normalized_rank_error(False)
    )


def test_the_wrong_door_is_named():
    sketch = make("kll", np.arange(1000.0))
    for attempt, message in [
        (lambda: ss.from_bytes(sketch.to_datasketches()), "from_datasketches"),
        (lambda: ss.from_datasketches(sketch.to_bytes(), "double"), "from_bytes"),
        (lambda: ss.from_datasketches(sketch.to_datasketches(), "float"), "item type"),
        (lambda: ss.from_datasketches(sketch.to_datasketches(), None), "dtype is needed"),
        (lambda: ss.from_datasketches(ds.hll_sketch(10).serialize_compact(), "double"), "family 7"),
        (lambda: ss.from_bytes("text"), "bytes, not str"),
        (ss.HDigest().to_datasketches, "no h-digest"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            attempt()


JAVA = [("kll", "double"), ("kll", "float"), ("kll", "bigint"), ("req", "float"), ("req_low", "float"),
        ("classic", "double"), ("tdigest", "double")]  # fmt: skip


@pytest.fixture
def java(jvm, spark):
    if spark.version < "4.1":
        pytest.skip("this Spark bundles a DataSketches from before 6.2")
    return jvm.org.apache.datasketches


def java_sketch(java, kind, dtype, image):
    memory = java.memory.Memory.wrap(image)
    if kind == "kll":
        name = {"double": "KllDoublesSketch", "float": "KllFloatsSketch", "bigint": "KllLongsSketch"}[dtype]
        return getattr(java.kll, name).heapify(memory)
    if kind == "classic":
        assert java.quantiles.DoublesSketch.wrap(memory).getK() == 128  # the zero-copy reader is stricter
        return java.quantiles.UpdateDoublesSketch.heapify(memory)
    return (java.tdigest.TDigestDouble if kind == "tdigest" else java.req.ReqSketch).heapify(memory)


def assert_same_answers(java, peer, sketch, values):
    search = java.quantilescommon.QuantileSearchCriteria
    ranks, points = [0.0, 1e-9, 0.07, 0.29, 0.5, 0.999, 1.0], np.quantile(values, GRID[::40], method="lower").tolist()
    for criterion, theirs in (("inclusive", search.INCLUSIVE), ("exclusive", search.EXCLUSIVE)):
        items = np.array([peer.getQuantile(rank, theirs) for rank in ranks], values.dtype)
        assert np.array_equal(items, sketch.quantile(ranks, criterion))
        assert [peer.getRank(point, theirs) for point in points] == sketch.rank(points, criterion).tolist()


@pytest.mark.parametrize(("kind", "dtype"), JAVA)
@pytest.mark.parametrize("form", FORMS)
def test_java_agrees_and_updates_and_merges(java, kind, dtype, form):
    sketch, values, weights = example(kind, form, dtype)
    image = sketch.to_datasketches()
    peer = java_sketch(java, kind, dtype, image)
    assert (peer.getTotalWeight() if kind == "tdigest" else peer.getN()) == sketch.n
    if sketch.n and kind != "tdigest":
        assert_same_answers(java, peer, sketch, values)
    more = np.linspace(-5000, 25_000, 150).astype(values.dtype)
    for value in more.tolist():
        peer.update(value)
    if kind == "classic":
        union = java.quantiles.DoublesUnion.builder().build()
        union.union(peer), union.union(java_sketch(java, kind, dtype, image))
        peer = union.getResult()
    else:
        peer.merge(java_sketch(java, kind, dtype, image))
    back = ss.from_datasketches(peer.toByteArray(), dtype)
    assert_grown(back, values, weights, more)
    if kind != "tdigest":
        assert_same_answers(java, peer, back, more)


def test_we_read_javas_weighted_and_updatable_kll(java):
    peer = java.kll.KllDoublesSketch.newHeapInstance(200)
    peer.update(2.0, 10**12), peer.update(-1.0, 5 * 10**11)
    sketch = ss.from_datasketches(peer.toByteArray(), "double")
    assert (sketch.n, sketch.rank(0)) == (15 * 10**11, 1 / 3)
    memory = java.memory.WritableMemory.allocate(20_000)
    direct = java.kll.KllDoublesSketch.newDirectInstance(200, memory, java.memory.DefaultMemoryRequestServer())
    direct.merge(peer)
    levels = memory.getByte(18)
    slots = memory.getInt(20 + 4 * levels)
    image = bytes(memory.getByte(i) & 0xFF for i in range(20 + 4 * (levels + 1) + 8 * (2 + slots)))
    assert image[1] == 3 and ss.from_datasketches(image, "double").rank([-1, 2]).tolist() == [1 / 3, 1]


@pytest.mark.parametrize("dtype", ["double", "float", "bigint"])
def test_sparks_own_kll_functions(spark, dtype):
    if not spark.catalog.functionExists("kll_merge_agg_double"):
        pytest.skip("this Spark has no KLL functions")
    sketches = {form: example("kll", form, dtype)[0] for form in FORMS}
    stored = spark.createDataFrame([(form, s.to_bytes()) for form, s in sketches.items()], "form string, s binary")
    images = stored.select("form", SF.sketch_to_datasketches("s").alias("image"))
    medians = images.where("form != 'empty'").selectExpr("form", f"kll_sketch_get_quantile_{dtype}(image, 0.5d)")
    assert dict(medians.collect()) == {form: s.quantile(0.5) for form, s in sketches.items() if s.n}
    merged = images.selectExpr(f"kll_merge_agg_{dtype}(image) AS image")
    built = spark.range(-9999, 1).selectExpr(f"kll_sketch_agg_{dtype}(cast(id AS {dtype})) AS image")
    back = merged.union(built).select(SF.sketch_from_datasketches("image", dtype)).collect()
    total, theirs = (ss.from_bytes(row[0]) for row in back)
    assert (total.n, total.min, total.max) == (sum(s.n for s in sketches.values()), -19_999, 299_999)
    assert_within_bound(theirs, np.arange(-9999, 1), slack=2)
