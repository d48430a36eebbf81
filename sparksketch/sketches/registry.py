"""The list of families, and the functions that take a sketch of any of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from sparksketch.errors import SketchError
from sparksketch.families.measures import USUAL_BINS
from sparksketch.items.types import TypeLike
from sparksketch.sketches.arguments import Stored
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.classic import ClassicSketch
from sparksketch.sketches.hdigest import HDigest
from sparksketch.sketches.kll import KllSketch
from sparksketch.sketches.req import ReqSketch
from sparksketch.sketches.results import KsResult as KsResult  # pickles look for it here too
from sparksketch.sketches.tdigest import TDigest

# By the name that SQL and the command line use. Each takes k as its first argument.
KINDS: dict[str, Callable[..., Sketch]] = {
    "kll": KllSketch,
    "req": ReqSketch,
    "req_low": partial(ReqSketch, high_ranks=False),
    "classic": ClassicSketch,
    "tdigest": TDigest,
    "hdigest": HDigest,
}


def of_kind(kind: str = "kll", k: int | None = None) -> Sketch:
    """An empty sketch by its SQL name: kll, req, req_low, classic, tdigest or hdigest."""
    if not isinstance(kind, str) or kind.lower() not in KINDS:
        raise SketchError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    return KINDS[kind.lower()]() if k is None else KINDS[kind.lower()](k)


def from_bytes(data: Stored) -> Sketch:
    """Read what `Sketch.to_bytes` wrote, or a value of a sketch column."""
    return Sketch.from_bytes(data)


def from_datasketches(data: Stored, dtype: TypeLike) -> Sketch:
    """Read a bare Apache DataSketches image. It records its family but not its item type, so give `dtype`."""
    return Sketch.from_datasketches(data, dtype)


def ks_test(a: Sketch, b: Sketch, alpha: float = 0.05) -> KsResult:
    """The two-sample Kolmogorov-Smirnov test at level `alpha`. The sketches may be of different families."""
    _require_sketches("ks_test", a, b)
    return a.ks_test(b, alpha)


def psi(a: Sketch, b: Sketch, bins: int = USUAL_BINS) -> float:
    """The population stability index of b against a, over bins that end at a's quantiles."""
    _require_sketches("psi", a, b)
    return a.psi(b, bins)


def wasserstein(a: Sketch, b: Sketch) -> float:
    """The area between the CDFs of two sketches of numbers, in the items' unit."""
    _require_sketches("wasserstein", a, b)
    return a.wasserstein(b)


def _require_sketches(function: str, a: object, b: object) -> None:
    if not (isinstance(a, Sketch) and isinstance(b, Sketch)):
        raise SketchError(f"{function} takes two sketches, not {type(a).__name__} and {type(b).__name__}")
