"""`TDigest`. Its rules are in `families/tdigest.py`."""

from __future__ import annotations

from sparksketch.errors import whole_number
from sparksketch.families.tdigest import TDigestFamily
from sparksketch.formats import tdigest
from sparksketch.items.types import TypeLike
from sparksketch.sketches.base import Sketch


class TDigest(Sketch, family=TDigestFamily):
    """A digest for smooth data: very accurate in practice, but it interpolates and has no proven bound.

    `k` is 10 to 32767; it keeps about 2k centroids. It takes numbers and answers in doubles.
    """

    def __init__(self, k: int = 200, *, dtype: TypeLike = None) -> None:
        super().__init__(TDigestFamily(), whole_number("k", k, tdigest.MIN_K, tdigest.MAX_K), dtype, 0)
