"""From what a verb is asked to the sketch that it uses; and whether a sketch that it was given will do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np

from sparksketch.errors import SketchError
from sparksketch.families.kll import Kll
from sparksketch.families.outline import Outline, k_before_last_cut, k_for
from sparksketch.families.spec import Spec
from sparksketch.families.tallied import TalliedOutline
from sparksketch.plans.arguments import rank_name, spec_for
from sparksketch.sketches.base import Sketch

USUAL_ERROR = 0.001
_FINEST_IN_ONE_PASS = 1e-5  # finer outlines would be too large, so such quantiles are exact
_FINEST_FOR_ROWS = 1e-6
_BUCKET_ERROR = 0.09  # of a bucket's width, at either edge
_EDGES_CHECKED = 1000
_FOR_TAILS = {"maximum": "ReqSketch (kind req)", "minimum": "ReqSketch with high_ranks=False (kind req_low)"}


@dataclass(frozen=True)
class Accuracy:
    """A verb's `using` and `error`, of which at most one is given."""

    using: Sketch | None = None
    error: float | None = None

    @classmethod
    def of(cls, using: Sketch | None, error: object) -> Accuracy:
        if error is None:
            return cls(using)
        if isinstance(error, bool) or not (isinstance(error, Real | Decimal) and 0 <= float(error) < 1):
            raise SketchError(f"error must be a share of the rank from 0 to below 1, such as 0.0001, not {error!r}")
        if using is not None:
            raise SketchError("error chooses the sketch, so it cannot be combined with using: give one of them")
        return cls(None, float(error))

    def spec_for_quantiles(self) -> Spec:
        if self.using is not None:
            return spec_for(self.using)
        if self.error is not None and self.error < _FINEST_IN_ONE_PASS:
            return Spec(TalliedOutline(), k_for(USUAL_ERROR))
        return Spec(Outline(), k_for(self.error or USUAL_ERROR))

    def spec_for_rows(self, buckets: int | None) -> Spec:
        if self.using is not None:
            return spec_for(self.using)
        if self.error is not None and self.error < _FINEST_FOR_ROWS:
            raise SketchError(
                f"rows are ranked with an error of at least {_FINEST_FOR_ROWS:g}, not {self.error:g}. "
                "Exact ranks need a sort: use cume_dist or ntile over a window"
            )
        error = self.error or max(min(USUAL_ERROR, _BUCKET_ERROR / (buckets or 1)), _FINEST_FOR_ROWS)
        return Spec(Outline(spares_tails=False), k_before_last_cut(error))


def too_coarse_for_ranks(spec: Spec, ranks: Sequence[float], *, is_stored: bool) -> str | None:
    """What to warn of, if the sketch cannot tell one of the ranks from the nearer end."""
    asked = np.array([rank for rank in ranks if 0 < rank < 1])
    errors = spec.family.coarseness(spec.k, asked)
    blurred = errors >= np.minimum(asked, 1 - asked)
    if not blurred.any():
        return None
    lost = asked[blurred]
    ends = [end for end, is_lost in (("maximum", lost.max() > 0.5), ("minimum", lost.min() <= 0.5)) if is_lost]
    better = " and ".join(_FOR_TAILS[end] for end in ends)
    names = ", ".join(map(rank_name, lost))
    problem = (
        f"may be off by {errors[blurred].max():.2%} of the rank, so it cannot tell {names} from the {' or '.join(ends)}"
    )
    return f"{_title(spec)} {problem}. {_remedy(better, is_stored)}"


def too_coarse_for_buckets(spec: Spec, buckets: int, *, is_stored: bool) -> str | None:
    """What to warn of, if the sketch may misplace an edge by half a bucket."""
    edges = np.linspace(0, 1, min(buckets, _EDGES_CHECKED) + 1)[1:-1]
    error = spec.family.coarseness(spec.k, edges).max(initial=0)
    if error <= 0.5 / buckets:
        return None
    problem = f"may be off by {error:.2g} of the rank, too much for {buckets:,} even buckets"
    if isinstance(spec.family, Outline):
        return f"the finest sketch {problem}. Use ntile over a window"
    enough = 6 * buckets  # the k at which KLL stays under that
    remedy = _remedy(f"KllSketch(k={enough})", is_stored) if enough <= Kll.largest_k else "Rank in the raw values"
    return f"{_title(spec)} {problem}. {remedy}"


def _title(spec: Spec) -> str:
    return f"the {spec.family.title} sketch with k = {spec.k}"


def _remedy(better: str, is_stored: bool) -> str:
    return (
        f"Build the sketches with {better}" if is_stored else f"Leave the choice of sketch to the verb, or use {better}"
    )
