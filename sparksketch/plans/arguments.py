"""The arguments that several verbs share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal

from sparksketch.errors import SketchError, whole_number
from sparksketch.families.answers import check_ranks
from sparksketch.families.spec import Spec
from sparksketch.grouped.build import DEFAULT_MEMORY
from sparksketch.grouped.measures import METRICS
from sparksketch.items.values import as_arrow, as_doubles
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.registry import of_kind


def spec_for(using: Sketch | str | None) -> Spec:
    """Check a `using=` argument."""
    if using is None or isinstance(using, str):
        return of_kind("kll" if using is None else using).spec
    if not isinstance(using, Sketch):
        raise SketchError(f"using must be an empty sketch such as KllSketch(k=200), not {using!r}")
    if using.n:
        raise SketchError(f"using must be an empty sketch, and this one has n = {using.n}")
    return using.spec


def memory_budget(memory: int | str | None) -> int:
    if memory is None:
        return DEFAULT_MEMORY
    if isinstance(memory, str) and (size := re.fullmatch(r"(\d+) ?([kmg]?)i?b?", memory.lower())):
        memory = int(size[1]) * 1024 ** " kmg".index(size[2] or " ")
    return whole_number("memory, in bytes or as text like '64m',", memory, 1024, 4 << 30)


def rank_name(rank: float) -> str:
    """0.5 is p50, and 0.999 is p99_9."""
    return "p" + f"{(Decimal(f'{rank:.15g}') * 100).normalize():f}".replace(".", "_")


def checked_metrics(metrics: str | Iterable[str] | None) -> list[str]:
    names = list(metrics) if isinstance(metrics, Iterable) and not isinstance(metrics, str) else [metrics]
    for name in names:
        if metrics is not None and not (isinstance(name, str) and name in METRICS):
            raise SketchError(f"the metrics are {' and '.join(METRICS)}, not {name!r}")
    return [name for name in dict.fromkeys(names) if name is not None]


def checked_ranks(ranks: float | Iterable[float]) -> list[float]:
    numbers = check_ranks(as_doubles(as_arrow(ranks, "ranks"), "ranks"))
    if not len(numbers):
        raise SketchError("ranks is empty: give at least one")
    return (numbers + 0.0).tolist()
