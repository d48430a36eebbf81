"""`KllSketch`. Its rules are in `families/kll.py`."""

from __future__ import annotations

from sparksketch.errors import whole_number
from sparksketch.families.kll import Kll
from sparksketch.formats import kll
from sparksketch.items.types import TypeLike
from sparksketch.sketches.base import Sketch


class KllSketch(Sketch, family=Kll):
    """The default sketch: the same rank error at every rank, under 1.33% at k = 200 and falling as 1/k.

    `k` is 8 to 65535. `dtype` is the item type by its Spark name; without it the first update sets it.
    """

    def __init__(self, k: int = 200, *, dtype: TypeLike = None, seed: int = 0) -> None:
        super().__init__(Kll(), whole_number("k", k, kll.MIN_K, kll.MAX_K), dtype, seed)
