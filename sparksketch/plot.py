"""Plots of sketches, with Matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes.

`cdf`, `histogram` and `tail` take one sketch, or a mapping of them such as `collect` returns, whose keys
become the legend. Further keyword arguments go to Matplotlib. Empty sketches are left out, and so are
infinite items, though their weight still counts in ranks.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa

from sparksketch.errors import EmptySketchError, MissingDependencyError, SketchError, whole_number
from sparksketch.items.types import MONTHS, TIME, Item, counts_months
from sparksketch.items.values import as_arrow, clean
from sparksketch.kernels.arrays import Array
from sparksketch.sketches.base import Sketch

try:
    from matplotlib import ticker
except ImportError as error:
    raise MissingDependencyError("sparksketch.plot needs Matplotlib: pip install 'sparksketch[plot]'") from error

if TYPE_CHECKING:
    from _typeshed import SupportsRichComparison
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["bands", "cdf", "histogram", "tail"]

Key = TypeVar("Key")
Sketches: TypeAlias = Sketch | Mapping[Key, Sketch | None]
Edges: TypeAlias = "Array | Sequence[Item]"

_SCALES = {
    **dict.fromkeys(["date", "timestamp", "timestamp_ntz"], "times"),
    "time": "times of day",
    "interval day to second": "intervals",
    "interval year to month": "months",
    "string": "strings",
}
_UNITS = {"intervals": "seconds", "months": "months", "times of day": "hours since midnight"}
_HOUR_NANOSECONDS = 3600 * 10**9
_MOST_NINES = 12
_MOST_TICKS = 24


def cdf(sketches: Sketches[Key], *, ax: Axes | None = None, num_std: float | None = 2, **style: Any) -> Axes:
    """The rank of each value, in a band of `num_std` deviations. Digests and exact sketches have no band."""
    series = _drawable(sketches)
    ax = _given_or_new_axes(ax)
    lines = []
    for sketch in series.values():
        items, _ = sketch.sorted_view()
        items = np.unique(items[_is_finite(items)])
        # Each item twice, at its exclusive and its inclusive rank: steps, or for a digest slopes between steps.
        ranks = np.column_stack([sketch.rank(items, "exclusive"), sketch.rank(items)]).ravel()
        x = _coordinates(items).repeat(2)
        lines += ax.plot(x, ranks, **style)
        if num_std is not None and not sketch.is_exact and _has_bounds(sketch):
            ax.fill_between(x, *sketch.rank_bounds(ranks, num_std), color=lines[-1].get_color(), alpha=0.2, lw=0)
    ax.set_ylabel("rank")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return _finish(ax, ax.xaxis, series, lines if isinstance(sketches, Mapping) else [])


def histogram(
    sketches: Sketches[Key], bins: int | Edges = 40, *, ax: Axes | None = None, density: bool = False, **style: Any
) -> Axes:
    """The weight in each bin, or with `density` the share of the total weight for each unit of width.

    `bins` gives the edges, or the most equal bins to cut the finite items of all the sketches into.
    """
    series = _drawable(sketches)
    is_count = np.asarray(bins).ndim == 0
    edges = _equal_edges(list(series.values()), bins) if is_count else bins
    counts = [sketch.histogram(edges)[0] for sketch in series.values()]
    x = _coordinates(np.asarray(edges))
    if not _is_finite(x).all():
        raise SketchError("the edges of bins must be finite to be drawn")
    widths = np.diff(x) / np.timedelta64(1, "D") if x.dtype.kind == "M" else np.diff(x)
    ax = _given_or_new_axes(ax)
    is_single = len(series) == 1
    style = {"fill": is_single, "linewidth": 0 if is_single else 1.5, **style}
    steps = [
        ax.stairs(count / sketch.n / widths if density else count, x, **style)
        for count, sketch in zip(counts, series.values(), strict=True)
    ]
    ax.set_ylabel("density" if density else "count")
    return _finish(ax, ax.xaxis, series, steps if isinstance(sketches, Mapping) else [])


def tail(
    sketches: Sketches[Key], *, ax: Axes | None = None, nines: int = 5, num_std: float | None = 2, **style: Any
) -> Axes:
    """Quantiles from p90 to p99.999, or to another number of `nines`, on a log axis of 1 / (1 - rank).

    The band is `quantile_bounds`. A curve ends where less than one item would lie beyond it.
    """
    series = _drawable(sketches)
    nines = whole_number("nines", nines, 2, _MOST_NINES)
    ax = _given_or_new_axes(ax)
    lines = []
    for sketch in series.values():
        rarity = np.logspace(1, nines, 64 * (nines - 1) + 1)
        if isinstance(sketch.n, int):  # fractional weights do not tell how many items there were
            rarity = rarity[rarity <= max(sketch.n, rarity[1])]
        ranks = 1 - 1 / rarity
        lines += ax.plot(rarity, _coordinates(sketch.quantile(ranks)), **style)
        if num_std is not None and not sketch.is_exact and _has_bounds(sketch):
            lower, upper = map(_coordinates, sketch.quantile_bounds(ranks, num_std))
            ax.fill_between(rarity, lower, upper, color=lines[-1].get_color(), alpha=0.2, lw=0)
    ax.set(xscale="log", xlim=(10, 10**nines), xlabel="percentile")
    ax.set_xticks([10**i for i in range(1, nines + 1)], [_percentile_name(1 - 10**-i) for i in range(1, nines + 1)])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return _finish(ax, ax.yaxis, series, lines if isinstance(sketches, Mapping) else [])


def bands(
    sketches: Mapping[Key, Sketch | None],
    ranks: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Percentiles over a key. `ranks` pair off from the outside in as bands, and a middle one is a line.

    Keys are sorted. Numbers and times keep their distances; other keys are evenly spaced. An empty sketch
    leaves a gap. NULL and NaN keys have no place in an order, and are left out.
    """
    if not isinstance(sketches, Mapping):
        raise SketchError(f"bands takes a mapping from keys to sketches, not {type(sketches).__name__}")
    placed = {key: sketch for key, sketch in sketches.items() if key is not None and key == key}
    series = _drawable(placed)
    if np.ndim(ranks) != 1 or not len(ranks) or not (np.diff(ranks) > 0).all():
        raise SketchError(f"ranks must be a list of increasing ranks, not {ranks!r}")
    keys = _in_order(placed)
    present = np.array([key in series for key in keys])
    found = np.array([_coordinates(series[key].quantile(ranks)) for key in keys if key in series])
    y = np.full((len(keys), len(ranks)), "NaT" if found.dtype.kind == "M" else np.nan, found.dtype)
    y[present] = found

    ax = _given_or_new_axes(ax)
    x = _place_keys(ax, keys)
    pairs = len(ranks) // 2
    prefix = f"{style.pop('label')}, " if "label" in style else ""
    # A key between two gaps has no width, so it gets a mark and a bar in place of a line and a band.
    alone = present & ~np.append(False, present[:-1]) & ~np.append(present[1:], False)
    marks = {"marker": "o", "markevery": alone.tolist()} if alone.any() else {}
    (line,) = ax.plot(x, y[:, pairs], **{**marks, "label": prefix + _percentile_name(ranks[pairs]), **style})
    if len(ranks) % 2 == 0:
        line.remove()  # it has served to pick the colour
    color = line.get_color()
    alpha = 1 - 0.55 ** (1 / max(pairs, 2))
    for i in reversed(range(pairs)):
        ax.fill_between(x, y[:, i], y[:, -1 - i], where=present.tolist(), color=color, alpha=alpha, lw=0)
        if alone.any():
            ax.vlines(x[alone], y[alone, i], y[alone, -1 - i], color=color, alpha=alpha, lw=8)
        # A band lies on top of the wider ones, so the legend gets an empty shape in the shade that they add up to.
        label = f"{prefix}{_percentile_name(ranks[i])} to {_percentile_name(ranks[-1 - i])}"
        ax.fill(x[:0], y[:0, i], color=color, alpha=1 - (1 - alpha) ** (i + 1), lw=0, label=label)
    ax.legend()
    return _finish(ax, ax.yaxis, series, [])


def _given_or_new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a backend, which a caller with axes of its own may not want

    return pyplot.subplots(layout="constrained")[1]


def _drawable(sketches: Sketches[Key]) -> dict[object, Sketch]:
    """The sketches that have something to draw, by key."""
    given = sketches if isinstance(sketches, Mapping) else {None: sketches}
    for sketch in given.values():
        if not (isinstance(sketch, Sketch) or (sketch is None and given is sketches)):
            raise SketchError(f"give a sketch or a mapping of sketches, not {type(sketch).__name__}")
    series: dict[object, Sketch] = {key: sketch for key, sketch in given.items() if sketch is not None and sketch.n}
    if not series:
        raise EmptySketchError("there is nothing to plot: no sketch holds an item")
    scales = set(map(_scale, series.values()))
    if "strings" in scales:
        raise SketchError("strings have an order but no distance, so a sketch of them cannot be plotted")
    if len(scales) > 1:
        raise SketchError(f"{' and '.join(sorted(scales))} cannot share an axis")
    return series


def _scale(sketch: Sketch) -> str:
    return _SCALES.get(str(sketch.dtype), "numbers")


def _has_bounds(sketch: Sketch) -> bool:
    return not sketch.spec.family.interpolates


def _is_finite(items: Array) -> Array:
    return np.isfinite(items) if items.dtype.kind == "f" else np.ones(len(items), bool)


def _coordinates(items: Array) -> Array:
    """Items as Matplotlib takes them: times in UTC, and other things as doubles in their `_UNITS`, or NaN."""
    if counts_months(items.dtype):
        return items.astype("m8[M]").astype(np.float64)
    if items.dtype == object and len(items):
        if isinstance(items[0], datetime.time | pa.Scalar):
            return clean(as_arrow(items), TIME)[0] / _HOUR_NANOSECONDS
        if isinstance(items[0], datetime.date | np.datetime64):
            items = np.array([_in_utc(item) for item in items], "M8[us]")
        elif isinstance(items[0], datetime.timedelta):
            items = items.astype("m8[us]")
    if items.dtype.kind == "M":
        return items.astype("M8[us]")
    numbers = items / np.timedelta64(1, "s") if items.dtype.kind == "m" else items.astype(np.float64)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _in_utc(time: object) -> object:
    if isinstance(time, datetime.datetime) and time.tzinfo:
        return time.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    return time


def _equal_edges(sketches: list[Sketch], bins: object) -> Edges:
    """Equal bins over the finite items."""
    count = whole_number("bins", bins, 1, 100_000)
    items = np.concatenate([_coordinates(sketch.sorted_view()[0]) for sketch in sketches])
    items = items[_is_finite(items)]
    dtypes = {sketch.dtype for sketch in sketches}
    if not len(items):
        raise SketchError("every item is infinite, so there is no range to cut into bins")
    low, high = items.min(), items.max()
    if dtypes == {"bigint"}:
        # Whole steps, or bins would cover unequal numbers of possible items and look ragged.
        ends = np.concatenate([sketch.quantile([0, 1]) for sketch in sketches]).tolist()
        first, last = int(min(ends)), int(max(ends))
        if max(-first, last) < 2**51:
            return _whole_steps(first, last, count) - 0.5
    if items.dtype.kind == "M":
        unit = "M8[D]" if dtypes == {"date"} else "M8[us]"
        first, last = np.array([low, high]).astype(unit).astype(np.int64).tolist()
        edges = _whole_steps(first, last, count).astype(unit)
        zoned = "timestamp" in dtypes
        return [edge.replace(tzinfo=datetime.timezone.utc) for edge in edges.tolist()] if zoned else edges
    if _scale(sketches[0]) == "intervals":
        return _whole_steps(round(low * 1e6), round(high * 1e6), count).astype("m8[us]")
    if _scale(sketches[0]) == "months":
        edges = _whole_steps(round(low) - 1, round(high), count)
        return np.unique(edges.clip(*MONTHS.limits)).astype("m8[M]")
    if _scale(sketches[0]) == "times of day":
        microseconds = _HOUR_NANOSECONDS / 1000
        edges = _whole_steps(int(low * microseconds) - 1, int(high * microseconds) + 1, count) * 1000
        return TIME.to_numpy(np.unique(edges.clip(*TIME.limits)))
    if low == high:
        margin = max(0.5, abs(low) * 1e-9)
        low, high = low - margin, high + margin
    elif not dtypes <= {"double", "float"}:  # the nearest double may lie on the wrong side of a decimal or a bigint
        low, high = low - abs(low) * 1e-15, high + abs(high) * 1e-15
    # Bins of only a few doubles each would be unequal, and look ragged.
    doubles = (high / 2 - low / 2) / np.spacing(max(-low, high) / 2)
    count = int(np.clip(doubles // 100, 1, count))
    return 2 * np.linspace(low / 2, high / 2, count + 1)


def _whole_steps(low: int, high: int, most: int) -> Array:
    step = (high - low) // most + 1
    return np.array(range(low, high + step + 1, step))


def _percentile_name(rank: float) -> str:
    return f"p{rank * 100:.{_MOST_NINES}g}"


def _in_order(keys: Iterable[Key]) -> list[Key]:
    """NULL comes first in each part of a key."""

    def sort_key(key: object) -> SupportsRichComparison:
        parts = [(part is not None, part) for part in key] if isinstance(key, tuple) else key
        return cast("SupportsRichComparison", parts)

    try:
        return sorted(keys, key=sort_key)
    except TypeError as error:
        raise SketchError(f"the keys cannot be put in order: {error}") from None


def _place_keys(ax: Axes, keys: Sequence[object]) -> Array:
    """Set up the horizontal axis for sorted keys, and return where each lies on it."""
    if not all(isinstance(key, Real | Decimal | datetime.date | datetime.timedelta | np.datetime64) for key in keys):
        x = np.arange(len(keys))
        stride = math.ceil(len(keys) / _MOST_TICKS)
        ax.set_xticks(x[::stride], [_label(key) for key in keys[::stride]])
        return x
    if isinstance(keys[0], datetime.timedelta):
        _format_axis(ax.xaxis, "intervals")
    elif isinstance(keys[0], datetime.date | np.datetime64):
        _format_axis(ax.xaxis, "times")
    if all(isinstance(key, int) for key in keys):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return _coordinates(np.array(keys, object))


def _label(key: object) -> str:
    """A key as plain text: between two dollar signs Matplotlib would read a formula."""
    parts = key if isinstance(key, tuple) else [key]
    return ", ".join("NULL" if part is None else str(part) for part in parts).replace("$", r"\$")


def _format_axis(axis: Axis, scale: str) -> None:
    if scale == "times":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif scale in _UNITS:
        axis.set_label_text(_UNITS[scale])


def _finish(ax: Axes, item_axis: Axis, series: dict[object, Sketch], keyed: Sequence[Artist]) -> Axes:
    """Format the axis of the items, and name the artists `keyed`, if any, after their keys."""
    _format_axis(item_axis, _scale(next(iter(series.values()))))
    if keyed:
        for artist, key in zip(keyed, series, strict=True):
            # A legend skips a label that is empty or starts with an underscore; a zero-width space prevents that.
            label = _label(key)
            artist.set_label(label if label[:1] not in ("", "_") else "\u200b" + label)
        ax.legend()
    return ax
