"""`ReqSketch`. Its rules are in `families/req.py`."""

from __future__ import annotations

from typing import cast

import numpy as np

from sparksketch.errors import SketchError, whole_number
from sparksketch.families.req import Req
from sparksketch.formats import req
from sparksketch.items.types import TypeLike
from sparksketch.sketches.base import Setting, Sketch


class ReqSketch(Sketch, family=Req):
    """A sketch for tails: the rank error shrinks toward rank 1, or with `high_ranks=False` toward rank 0.

    `k` is even, 4 to 1024. `dtype` is the item type by its Spark name; without it the first update sets it.
    """

    def __init__(self, k: int = 12, high_ranks: bool = True, *, dtype: TypeLike = None, seed: int = 0) -> None:
        if whole_number("k", k, req.MIN_K, req.MAX_K) % 2:
            raise SketchError(f"k must be even for a REQ sketch, not {k}")
        if not isinstance(high_ranks, bool | np.bool_):
            raise SketchError(f"high_ranks must be True or False, not {high_ranks!r}")
        super().__init__(Req(bool(high_ranks)), int(k), dtype, seed)

    @property
    def _family(self) -> Req:
        return cast(Req, self.spec.family)

    @property
    def high_ranks(self) -> bool:
        return self._family.high_ranks

    def _settings(self) -> dict[str, Setting]:
        return {"k": self.k, "high_ranks": self.high_ranks}
