"""The edges of a histogram's equal bins."""

from __future__ import annotations

import numpy as np

from sparksketch.errors import SketchError
from sparksketch.families.answers import Answers
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array

# A bin this many doubles wide is equal to its neighbours to within a millionth.
FINE_ENOUGH = 1 << 20


def equal_bins(answers: Answers, count: int) -> Array:
    """count + 1 edges from min to max: doubles, unless those are too coarse beside the items and the bins."""
    kept, dtype = answers.kept, answers.bank.dtype
    ends = np.append(answers.bank.low, answers.bank.high)
    shown = f"{kept.to_python(ends[:1])!r} to {kept.to_python(ends[1:])!r}"
    if not (kept.is_number and np.isfinite(kept.to_doubles(ends)).all()):
        raise SketchError(f"equal bins need finite numbers, not {shown}: give the edges")
    low, high = kept.to_doubles(ends).tolist()
    between_doubles = 2 * float(np.spacing(max(-low, high) / 2))
    if ends[0] == ends[1]:
        margin = max(0.5, count * between_doubles)
        return _in_doubles(low - margin, high + margin, count, shown)
    items_blur = not dtype.is_floating and between_doubles > 10.0**-dtype.scale
    if items_blur and high - low < count * between_doubles * FINE_ENOUGH:
        if kept.is_floating:
            raise SketchError(f"a digest keeps doubles, which are too coarse for {count} bins from {shown}")
        return _in_items(kept, int(ends[0]), int(ends[1]), count, shown)
    return _in_doubles(low, high, count, shown)


def _in_doubles(low: float, high: float, count: int, shown: str) -> Array:
    with np.errstate(invalid="ignore"):
        edges = 2 * np.linspace(low / 2, high / 2, count + 1)  # halved, so that the span cannot overflow
    if not (edges[1:] > edges[:-1]).all():
        raise _too_narrow(count, shown)
    return edges


def _in_items(dtype: ItemType, low: int, high: int, count: int, shown: str) -> Array:
    """Each edge is the first item of its bin."""
    width, remainder = divmod(high - low, count)
    if not width:
        raise _too_narrow(count, shown)
    steps = np.arange(count + 1)
    rounded_up = -(-remainder * steps // count)
    return dtype.to_numpy(low + width * steps + rounded_up)


def _too_narrow(count: int, shown: str) -> SketchError:
    return SketchError(f"there are too few distinct numbers from {shown} for {count} bins: ask for fewer")
