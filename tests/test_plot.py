"""What the plots draw, read back from Matplotlib's artists."""

import datetime as dt
import re
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from helpers import ITEMS, digest_kinds, leveled_kinds, make

import sparksketch as ss

pytest.importorskip("matplotlib")
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from sparksketch import plot

MANY = np.random.default_rng(0).permutation(200_000) + 1.0
of_one_sketch = pytest.mark.parametrize("draw", [plot.cdf, plot.histogram, plot.tail])


@pytest.fixture
def ax():
    return Figure().subplots()


def kll(values, weights=None):
    return ss.KllSketch().update(values, weights)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def span(band, x):
    """The bottom and top of a filled band at x."""
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_an_exact_cdf_is_a_staircase_with_no_band(ax):
    assert plot.cdf(kll([10, 20, 20, 40]), ax=ax, color="red") is ax
    assert ax.lines[0].get_xydata().tolist() == [[10, 0], [10, 0.25], [20, 0.25], [20, 0.75], [40, 0.75], [40, 1]]
    assert ax.lines[0].get_color() == "red" and not ax.collections and ax.get_legend() is None


@leveled_kinds
def test_the_band_of_a_cdf_is_the_rank_bounds(kind, ax):
    sketch = make(kind, MANY)
    middle = sketch.quantile(0.5)
    plot.cdf(sketch, ax=ax, num_std=3)
    lower, upper = sketch.rank_bounds([sketch.rank(middle, "exclusive"), sketch.rank(middle)], 3)
    assert span(ax.collections[0], middle) == (lower[0], upper[1]) and lower[0] < middle / len(MANY) < upper[1]
    assert len(plot.cdf(sketch, ax=ax, num_std=None).collections) == 1


@digest_kinds
def test_digests_have_no_band(kind, ax):
    x, y = plot.cdf(make(kind, MANY), ax=ax).lines[0].get_data()
    assert y == pytest.approx(x / len(MANY), abs=0.002)
    assert not plot.tail(make(kind, MANY), ax=ax).collections


def test_infinities_count_but_are_not_drawn(ax):
    sketch = kll([-np.inf, 1.0, 3.0, np.inf])
    assert plot.cdf(sketch, ax=ax).lines[0].get_xydata().tolist() == [[1, 0.25], [1, 0.5], [3, 0.5], [3, 0.75]]
    counts, edges, _ = plot.histogram(sketch, 2, ax=ax).patches[0].get_data()
    assert (counts.tolist(), edges.tolist()) == ([1, 1], [1, 2, 3])
    y = plot.tail(kll([1.0] * 99 + [np.inf], 10), ax=ax).lines[1].get_ydata()
    assert y[0] == 1 and np.isnan(y[-1])
    with pytest.raises(ss.SketchError, match="every item is infinite"):
        plot.histogram(kll([np.inf]), ax=ax)
    with pytest.raises(ss.SketchError, match="must be finite"):
        plot.histogram(sketch, [0, np.inf], ax=ax)


@pytest.mark.parametrize("density", [False, True])
@pytest.mark.parametrize("bins", [7, [0, 0.1, 0.5, 1]], ids=str)
def test_a_histogram_is_numpys(bins, density, ax):
    values = np.random.default_rng(0).random(150)
    counts, edges, _ = plot.histogram(kll(values), bins, ax=ax, density=density).patches[0].get_data()
    expected = np.histogram(values, bins, density=density)
    assert counts == pytest.approx(expected[0]) and edges == pytest.approx(expected[1])


def test_histograms_share_bins_of_whole_numbers(ax):
    plot.histogram({"a": kll([1, 2, 3]), "b": kll([3, 6])}, 4, ax=ax)
    assert [patch.get_data().values.tolist() for patch in ax.patches] == [[2, 1, 0], [0, 1, 1]]
    assert ax.patches[0].get_data().edges.tolist() == [0.5, 2.5, 4.5, 6.5] and legend(ax) == ["a", "b"]


def test_the_tail_runs_from_p90_to_p99_999(ax):
    sketch = ss.ReqSketch().update(MANY)
    x, y = plot.tail(sketch, ax=ax).lines[0].get_data()
    assert (x[0], x[-1], y[-1], ax.get_xscale()) == (10, 100_000, 199_998, "log")
    assert len(MANY) - y == pytest.approx(len(MANY) / x, rel=0.05, abs=1)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["p90", "p99", "p99.9", "p99.99", "p99.999"]
    assert span(ax.collections[0], 10) == sketch.quantile_bounds(0.9)


def test_a_tail_ends_with_its_data(ax):
    assert plot.tail(kll(np.arange(1, 101)), ax=ax, nines=3).lines[0].get_xydata()[-1].tolist() == [100, 99]
    assert ax.get_xlim() == (10, 1000)


def test_bands_sort_their_keys_and_leave_gaps(ax):
    by_hour = {hour: kll(np.arange(1, 101) + hour) for hour in (7, 0, 1, 3, 4)}
    plot.bands({**by_hour, 2: ss.KllSketch(), 5: None, None: kll([0]), np.nan: kll([0])}, ax=ax)
    expected = [[0, 50], [1, 51], [2, np.nan], [3, 53], [4, 54], [5, np.nan], [7, 57]]
    assert np.array_equal(ax.lines[0].get_xydata(), expected, equal_nan=True)
    inner, lone_inner, outer, _ = ax.collections
    assert (span(inner, 3), span(outer, 3)) == ((28, 78), (8, 98))
    assert lone_inner.get_segments()[0].tolist() == [[7, 32], [7, 82]]
    assert legend(ax) == ["p50", "p25 to p75", "p5 to p95"]


def test_bands_of_an_even_number_of_ranks_have_no_line(ax):
    plot.bands({Decimal("0.5"): kll([1, 2]), Decimal("2.5"): kll([3, 4])}, [0.1, 0.999], ax=ax, label="web")
    assert not ax.lines and span(ax.collections[0], 2.5) == (3, 4) and legend(ax) == ["web, p10 to p99.9"]


def test_bands_over_dates_and_over_text(ax):
    days = [dt.date(2024, 3, 1), dt.date(2024, 3, 9)]
    plot.bands({day: kll([day]) for day in days}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[date2num(day)] * 2 for day in days]
    other = plot.bands({("b", 1): kll([3]), ("$\\a$", 2): kll([2]), (None, 1): kll([1])}, ax=Figure().subplots())
    other.figure.draw_without_rendering()
    assert other.lines[0].get_xydata().tolist() == [[0, 1], [1, 2], [2, 3]]
    assert [label.get_text() for label in other.get_xticklabels()] == ["NULL, 1", r"\$\a\$, 2", "b, 1"]


@pytest.mark.parametrize(
    ("items", "placed"),
    [
        ([Decimal("0.10"), Decimal("0.30")], [0.1, 0.3]),
        ([dt.date(2024, 2, 28), dt.date(2024, 3, 1)], [19781, 19783]),
        ([dt.datetime(1970, 1, 2, 6), dt.datetime(1970, 1, 3)], [1.25, 2]),
        ([dt.datetime(1970, 1, d, 6, tzinfo=dt.timezone(dt.timedelta(hours=6))) for d in (2, 3)], [1, 2]),
        ([dt.timedelta(milliseconds=500), dt.timedelta(minutes=1)], [0.5, 60]),
    ],
    ids=["decimal", "date", "timestamp_ntz", "timestamp", "interval"],
)
def test_item_types_are_placed_on_the_axis(items, placed):
    sketch, figure = kll(items), Figure()
    axes = figure.subplots(3)
    assert plot.cdf(sketch, ax=axes[0]).lines[0].get_xydata()[::2, 0].tolist() == placed
    counts, edges, _ = plot.histogram(sketch, 2, ax=axes[1]).patches[0].get_data()
    assert counts.tolist() == [1, 1] and edges[0] == pytest.approx(placed[0])
    assert plot.tail(sketch, ax=axes[2]).lines[0].get_xydata()[0, 1] == placed[1]
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    "dtype",
    ["float", "bigint", "decimal(18,4)", "timestamp", "interval day to second", "interval year to month", "time"],
)
def test_equal_bins_hold_every_item(dtype, ax):
    for items in (ITEMS[dtype], ITEMS[dtype][-1:], ITEMS[dtype][-2:]):
        sketch = ss.KllSketch(dtype=dtype).update(items)
        assert plot.histogram(sketch, ax=ax).patches[-1].get_data().values.sum() == len(items)


@of_one_sketch
def test_keys_are_plain_text_and_empty_sketches_are_left_out(draw, ax):
    draw({"$1 to \\$": kll([1]), "_x": kll([2]), None: kll([3]), "empty": ss.KllSketch()}, ax=ax)
    ax.figure.draw_without_rendering()
    assert legend(ax) == [r"\$1 to \\$", "\u200b_x", "NULL"]


@of_one_sketch
def test_what_cannot_be_drawn_is_refused(draw, ax):
    for sketches, error, message in [
        (ss.KllSketch(), ss.EmptySketchError, "nothing to plot"),
        ({}, ss.EmptySketchError, "nothing to plot"),
        (kll(["a"]), ss.SketchError, "no distance"),
        (kll([1]).to_bytes(), ss.SketchError, "not bytes"),
        ({1: kll([1]), 2: kll([dt.date.min])}, ss.SketchError, "numbers and times"),
    ]:
        with pytest.raises(error, match=message):
            draw(sketches, ax=ax)
    assert not ax.has_data()


def test_bands_refuse_bad_arguments(ax):
    for arguments, message in [
        ([kll([1])], "takes a mapping"),
        ([{1: kll([1])}, [0.9, 0.1]], "increasing"),
        ([{1: kll([1]), "a": kll([1])}], "cannot be put in order"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            plot.bands(*arguments, ax=ax)


def test_it_needs_matplotlib_and_not_pyspark():
    script = """
import os, sys, sparksketch as ss
sys.modules["matplotlib"] = None
try:
    ss.plot
except ss.errors.MissingDependencyError as error:
    print(error)
del sys.modules["matplotlib"]
os.environ["MPLBACKEND"] = "agg"
print(ss.plot.cdf(ss.KllSketch().update([5])).lines[0].get_xydata().tolist(), "pyspark" in sys.modules)
"""
    missing, drawn = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert "pip install 'sparksketch[plot]'" in missing and drawn == "[[5.0, 0.0], [5.0, 1.0]] False"


def test_a_notebook_tells_large_numbers_apart_and_draws_a_constant_as_one_bar():
    page = ss.KllSketch().update(1.7e9 + np.arange(101) / 100)._repr_html_()
    shown = dict(re.findall(r"<th>(min|p1|p50|max)</th><td>(.*?)</td>", page))
    assert shown == {"min": "1700000000", "p1": "1700000000.01", "p50": "1700000000.5", "max": "1700000001"}
    for constant in (7, 0.5, "a"):
        ((x, width),) = re.findall(
            r'<rect x="(.*?)" .*?width="(.*?)"', ss.KllSketch().update([constant] * 9)._repr_html_()
        )
        assert 150 < float(x) < 160 and float(width) < 10
