"""The list of families, and the functions that take a sketch of any of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.items.types import item_type
from sparksketch.ragged import Ragged
from sparksketch.sketches import storage
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.classic import ClassicSketch
from sparksketch.sketches.family import Family
from sparksketch.sketches.hdigest import HDigest
from sparksketch.sketches.kll import KllSketch
from sparksketch.sketches.queries import check_positive, kolmogorov_smirnov
from sparksketch.sketches.req import ReqSketch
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
_CLASSES = {cls._family_type.code: cls for cls in KINDS.values() if isinstance(cls, type) and issubclass(cls, Sketch)}
FAMILIES = {code: cls._family_type for code, cls in _CLASSES.items()}


def of_kind(kind: str = "kll", k: int | None = None) -> Sketch:
    """An empty sketch by its SQL name: kll, req, req_low, classic, tdigest or hdigest."""
    if not isinstance(kind, str) or kind.lower() not in KINDS:
        raise SketchError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    return KINDS[kind.lower()]() if k is None else KINDS[kind.lower()](k)


def wrap(family: Family, bank: Bank) -> Sketch:
    """The sketch object for a bank of one."""
    return object.__new__(_CLASSES[family.code])._start(family, bank, 0)


def _row(data: Any) -> Ragged:
    try:
        return Ragged.one(np.frombuffer(bytes(memoryview(data)), np.uint8))
    except TypeError:
        raise SketchError(f"a stored sketch is bytes, not {type(data).__name__}") from None


def from_bytes(data: bytes | bytearray | memoryview) -> Sketch:
    """Read what `Sketch.to_bytes` wrote, or a value of a sketch column."""
    (found,) = storage.decode(_row(data), FAMILIES)
    return wrap(found.family, found.bank)


def from_datasketches(data: bytes | bytearray | memoryview, dtype: Any) -> Sketch:
    """Read a bare Apache DataSketches image. It records its family but not its item type, so give `dtype`."""
    (found,) = storage.decode_images(_row(data), item_type(dtype), FAMILIES)
    return wrap(found.family, found.bank)


class KsResult(NamedTuple):
    distance: float  # the largest gap between the two CDFs
    threshold: float  # the gap that chance and the sketches' error can explain
    differs: bool


def ks_test(a: Sketch, b: Sketch, alpha: float = 0.05) -> KsResult:
    """The two-sample Kolmogorov-Smirnov test at level `alpha`. The sketches may be of different families."""
    if not (isinstance(a, Sketch) and isinstance(b, Sketch)):
        raise SketchError(f"ks_test takes two sketches, not {type(a).__name__} and {type(b).__name__}")
    distance, threshold = kolmogorov_smirnov(*a._asked(1), *b._asked(1), check_positive("alpha", alpha, 1))
    return KsResult(float(distance[0]), float(threshold[0]), bool(distance[0] > threshold[0]))
