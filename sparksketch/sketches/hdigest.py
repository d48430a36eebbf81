"""`HDigest`. Its rules are in `families/hdigest.py`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from sparksketch.errors import SketchError, whole_number
from sparksketch.families.hdigest import HDigestFamily
from sparksketch.formats import hdigest
from sparksketch.items.types import TypeLike
from sparksketch.items.values import as_arrow, as_doubles
from sparksketch.kernels.arrays import Array
from sparksketch.sketches.base import Setting, Sketch

DEFAULT_SIZE = 64


class HDigest(Sketch, family=HDigestFamily):
    """A tiny digest of at most `size` input values, aimed at chosen ranks. It has no proven bound.

    `targets` names a curve (uniform, triangular, smoothstep, smootherstep, quintic, septic or rms), or lists
    increasing ranks; 0 and 1 are added to those, and their number is the size. It answers in doubles.
    """

    def __init__(
        self, size: int = DEFAULT_SIZE, targets: str | Sequence[float] = "rms", *, dtype: TypeLike = None
    ) -> None:
        size = whole_number("size", size, hdigest.MIN_SIZE, hdigest.MAX_SIZE)
        if isinstance(targets, str):
            if targets not in hdigest.CURVES:
                raise SketchError(f"targets must be ranks or one of {', '.join(hdigest.CURVES)}, not {targets!r}")
            super().__init__(HDigestFamily(targets), size, dtype, 0)
            return
        given = as_doubles(as_arrow(targets, "targets"), "targets")
        if not (len(given) and ((given >= 0) & (given <= 1)).all() and (np.diff(given) > 0).all()):
            raise SketchError(f"targets must be increasing ranks from 0 to 1, not {targets!r}")
        own = tuple(np.union1d(given + 0.0, [0.0, 1.0]).tolist())
        if size not in (DEFAULT_SIZE, len(own)):
            raise SketchError(f"size={size} contradicts the {len(own)} targets (with 0 and 1); leave size out")
        super().__init__(
            HDigestFamily(own), whole_number("the number of targets", len(own), 2, hdigest.MAX_SIZE), dtype, 0
        )

    @property
    def _family(self) -> HDigestFamily:
        return cast(HDigestFamily, self.spec.family)

    @property
    def size(self) -> int:
        return self.k

    @property
    def targets(self) -> Array:
        """The ranks that the digest aims at."""
        return self._family.probabilities(np.array([self.k])).values

    def _settings(self) -> dict[str, Setting]:
        return {"size": self.k, "targets": self._family.targets}
