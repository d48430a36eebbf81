"""The rank rules, on views small enough to work out by hand."""

import xml.etree.ElementTree as ET
from decimal import Decimal

import numpy as np
import pytest
from helpers import ITEMS, every_kind, every_type, kll_image, leveled_kinds, make

import sparksketch as ss


@pytest.fixture
def gapped():
    return ss.from_datasketches(kll_image([[50, 10], [20, 20, 30, 30, 30, 40]], 10, 50), "double")


def test_the_view_keeps_duplicates_apart(gapped):
    items, upto = gapped.sorted_view()
    assert items.tolist() == [10, 20, 20, 30, 30, 30, 40, 50] and upto.tolist() == [1, 3, 5, 7, 9, 11, 13, 14]


@pytest.mark.parametrize(
    ("criterion", "ranks", "items"),
    [
        ("inclusive", [0, 1, 11, 14, 14], [10, 20, 30, 50, 50]),
        ("exclusive", [0, 0, 5, 13, 14], [10, 30, 40, 50, 50]),
        ("exclusive_strict", [0, 0, 5, 13, 14], [10, 30, 40, 50, None]),
    ],
)
def test_rank_rules(gapped, criterion, ranks, items):
    assert gapped.rank([5, 10, 30, 50, 55], criterion, natural=True).tolist() == ranks
    assert gapped.rank([5, 10, 30, 50, 55], criterion).tolist() == [rank / 14 for rank in ranks]
    assert [gapped.quantile(rank, criterion) for rank in (0, 5 / 14, 11 / 14, 0.99, 1)] == items
    assert [gapped.quantile(rank, criterion, natural=True) for rank in (0, 5, 11, 13.86, 14)] == items


def test_strict_has_no_item_at_rank_one():
    assert np.isnan(make("kll", [1.0]).quantile([1], "exclusive_strict")[0])
    assert make("kll", [2**53 + 1]).quantile([0.5, 1], "exclusive_strict").tolist() == [2**53 + 1, None]


def test_dropped_extremes_are_put_back():
    items, upto = ss.from_datasketches(kll_image([[], [10, 30, 50, 70, 90]], 10, 100), "double").sorted_view()
    assert items.tolist() == [10, 30, 50, 70, 90, 100] and upto.tolist() == [2, 4, 6, 8, 9, 10]
    items, upto = ss.from_datasketches(kll_image([[], [3, 3, 5, 8]], 1, 9), "double").sorted_view()
    assert items.tolist() == [1, 3, 3, 5, 8, 9] and upto.tolist() == [1, 2, 4, 6, 7, 8]


@every_kind
def test_a_rank_is_not_trusted_to_its_last_bit(kind):
    assert make(kind, range(1, 11)).quantile(0.1) == 1
    hundred = make(kind, range(1, 101), k=128)
    assert (hundred.quantile(0.07), hundred.quantile(0.29, "exclusive")) == (7, 30)
    assert make(kind, range(800, 0, -1)).quantile([0, 1]).tolist() == [1, 800]


def test_cdf_pmf_and_boundaries(gapped):
    assert (gapped.cdf([20, 30]) * 14).round(9).tolist() == [5, 11, 14]
    assert (gapped.pmf([20, 30], "exclusive") * 14).round(9).tolist() == [1, 4, 9]
    assert gapped.cdf([]).tolist() == [1] and gapped.cdf([-np.inf, np.inf]).tolist() == [0, 1, 1]
    assert gapped.boundaries(2).tolist() == [10, 30, 50]
    assert make("kll", [1, 2, 3, 4]).pmf([1.2, 1.7, 2]).tolist() == [0.25, 0, 0.25, 0.5]


def test_answers_have_the_shape_of_the_question(gapped):
    assert type(gapped.quantile(0.5)) is float and type(gapped.rank(20, natural=True)) is int
    assert gapped.quantile(np.full((2, 3), 0.5)).shape == gapped.rank(np.ones((2, 3))).shape == (2, 3)
    assert gapped.quantile([]).shape == (0,)
    assert np.isnan(gapped.rank([None, np.nan, 10])).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.quantile(99), "rank.*99"),
        (lambda s: s.quantile(-0.1), "rank.*-0.1"),
        (lambda s: s.quantile([0.5, np.nan]), "rank.*nan"),
        (lambda s: s.quantile("half"), "ranks must be numbers"),
        (lambda s: s.quantile(15, natural=True), "0 to 14"),
        (lambda s: s.quantile(0.5, "nearest"), "criterion.*nearest"),
        (lambda s: s.rank("a"), "double.*string"),
        (lambda s: s.cdf([2, 2]), "strictly increasing"),
        (lambda s: s.pmf([1, np.nan]), "NaN"),
        (lambda s: s.histogram(0), "bins"),
        (lambda s: s.histogram([1]), "two edges"),
        (lambda s: s.update(np.inf).histogram(), "finite"),
        (lambda s: s.boundaries(1.5), "parts"),
        (lambda s: s.rank_bounds(0.5, 0), "num_std"),
        (lambda s: s.rank_bounds(0.5, [1, 2]), "num_std"),
        (lambda s: ss.ks_test(s, s, alpha=1), "alpha"),
        (lambda s: ss.ks_test(s, make("kll", ["a"])), "double.*string"),
        (lambda s: make("kll", ["a"]).quantile(0.5, "linear"), "linear.*string"),
        (lambda s: ss.KllSketch(k=7), "k.*8 to 65535.*7"),
        (lambda s: ss.KllSketch(k=200.0), "k must be a whole number"),
        (lambda s: ss.KllSketch(seed="x"), "seed"),
        (lambda s: ss.ReqSketch(k=13), "even"),
        (lambda s: ss.ReqSketch(high_ranks="low"), "high_ranks"),
        (lambda s: ss.ClassicSketch(k=100), "power of two"),
        (lambda s: ss.TDigest(k=9), "k.*10"),
        (lambda s: ss.HDigest(size=1), "size"),
        (lambda s: ss.HDigest(targets="cubic"), "targets.*cubic"),
        (lambda s: ss.HDigest(targets=[0.5, 0.1]), "increasing"),
        (lambda s: ss.HDigest(size=9, targets=[0.5]), "size=9"),
        (lambda s: ss.of_kind("gk"), "kind.*gk"),
    ],
)
def test_a_mistake_is_named(gapped, ask, message):
    with pytest.raises(ss.SketchError, match=message):
        ask(gapped)


@every_kind
def test_ks_is_right_on_ties(kind):
    assert ss.ks_test(make(kind, [1] * 20), make(kind, [1] * 150)).distance == 0
    result = ss.ks_test(make(kind, range(10)), make("kll", np.arange(10.0, 20)))
    assert (result.distance, result.differs) == (1, True)
    assert result.threshold == pytest.approx(1.3581 * np.sqrt(0.2), rel=1e-4)


@every_kind
def test_ks_equals_scipy_while_exact_and_allows_for_error_after(kind):
    stats, random = pytest.importorskip("scipy.stats"), np.random.default_rng(0)
    a, b = random.integers(0, 9, 40), random.integers(1, 12, 55)
    assert ss.ks_test(make(kind, a), make(kind, b)).distance == pytest.approx(stats.ks_2samp(a, b).statistic)
    a, b = random.normal(size=(2, 400_000))
    same, shifted = (ss.ks_test(make(kind, a), make(kind, b + shift)) for shift in (0, 0.15))
    assert not same.differs and shifted.differs
    assert shifted.distance == pytest.approx(stats.ks_2samp(a, b + 0.15).statistic, abs=0.012)


@every_type
def test_a_sketch_shows_itself_with_its_text_escaped(dtype):
    page = ET.fromstring(make("kll", ITEMS[dtype] * 100, dtype=dtype)._repr_html_())
    facts = {row[0].text: row[1].text for row in page.iter("tr")}
    assert (facts["item type"], facts["n"]) == (dtype, "500")
    assert not list(page.iter("b")) and list(page.iter("{http://www.w3.org/2000/svg}rect"))


@every_kind
def test_the_picture_is_the_distribution(kind):
    page = ET.fromstring(make(kind, np.random.default_rng(0).normal(size=100_000))._repr_html_())
    heights = np.array([float(bar.get("height")) for bar in page.iter("{http://www.w3.org/2000/svg}rect")])
    assert np.corrcoef(heights, np.exp(-(np.linspace(-2.25, 2.25, 32) ** 2) / 2))[0, 1] > 0.95
    assert "svg" not in make(kind)._repr_html_() and "svg" in make(kind, [3, 3])._repr_html_()


def test_bars_over_integers_are_equally_wide():
    page = ET.fromstring(make("kll", range(100))._repr_html_())
    assert [bar.get("height") for bar in page.iter("{http://www.w3.org/2000/svg}rect")] == ["120.0"] * 25


@every_kind
def test_linear_quantiles_beside_an_infinity(kind):
    inf, ranks = np.inf, [0, 0.01, 0.5, 0.99, 1]
    assert make(kind, [-inf, 2]).quantile(ranks, "linear").tolist() == [-inf, -inf, -inf, -inf, 2]
    assert make(kind, [2, inf]).quantile(ranks, "linear").tolist() == [2, inf, inf, inf, inf]
    sketch = make(kind, [-inf, 1, 2, 3, inf])
    assert sketch.quantile([0.2, 0.25, 0.375, 0.75, 0.8], "linear").tolist() == [-inf, 1, 1.5, 3, inf]
    assert sketch.rank([-inf, -1e300, 1, 3, 1e300, inf], "linear").tolist() == [0, 0.25, 0.25, 0.75, 0.75, 1]


@leveled_kinds
@pytest.mark.parametrize("first", [1500000000000000001, -(2**63), Decimal("9999999999990000.01")])
def test_equal_bins_where_doubles_are_too_coarse(kind, first):
    step = 30 if isinstance(first, int) else Decimal("0.30")
    items = [first + step * i for i in range(100)]
    sketch = make(kind, items, k=128)
    counts, edges = sketch.histogram(20)
    assert counts.tolist() == [5] * 20 and (edges[0], edges[-1]) == (items[0], items[-1])
    assert sketch.histogram(edges)[0].tolist() == [5] * 20
    with pytest.raises(ss.SketchError, match="too few distinct numbers"):
        sketch.histogram(5000)


@every_kind
def test_equal_bins_are_right_or_refused(kind):
    with pytest.raises(ss.SketchError, match="too few distinct numbers"):
        make(kind, [1e16, 1e16 + 2]).histogram(20)
    counts, edges = make(kind, [1.5e18] * 3).histogram(3)
    assert counts.tolist() == [0, 3, 0] and (np.diff(edges) > 0).all()
    if kind.endswith("digest"):
        with pytest.raises(ss.SketchError, match="too coarse"):
            make(kind, 1500000000000000001 + 30 * np.arange(50)).histogram(4)
