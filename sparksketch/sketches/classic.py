"""`ClassicSketch`. Its rules are in `families/classic.py`."""

from __future__ import annotations

from sparksketch.errors import SketchError, whole_number
from sparksketch.families.classic import Classic
from sparksketch.formats import classic
from sparksketch.items.types import TypeLike
from sparksketch.sketches.base import Sketch


class ClassicSketch(Sketch, family=Classic):
    """The quantiles sketch of Druid, Hive and Pinot. Choose it to exchange with them; otherwise KLL.

    `k` is a power of two, 2 to 32768. `dtype` is the item type; without it the first update sets it.
    """

    def __init__(self, k: int = 128, *, dtype: TypeLike = None, seed: int = 0) -> None:
        if whole_number("k", k, classic.MIN_K, classic.MAX_K).bit_count() != 1:
            raise SketchError(f"k must be a power of two for a classic sketch, not {k}")
        super().__init__(Classic(), int(k), dtype, seed)
