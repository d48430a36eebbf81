"""Columns that are worked on together, as more rows of one bank, so that a wide table costs few calls."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from sparksketch.errors import SketchError, error_context
from sparksketch.kernels.arrays import Array, slabs

R = TypeVar("R")


def bundles(kinds: Sequence[Hashable], costs: Array | int, limit: int) -> Iterator[list[int]]:
    """The numbers of all columns, in lists that are of one kind and cost about `limit`."""
    by_kind: dict[Hashable, list[int]] = {}
    for number, kind in enumerate(kinds):
        by_kind.setdefault(kind, []).append(number)
    each = np.broadcast_to(costs, len(kinds))
    for numbers in by_kind.values():
        for some in slabs(each[numbers], limit):
            yield numbers[some]


def work_on(bundle: list[int], names: Sequence[str], work: Callable[[list[int]], R]) -> R:
    """`work(bundle)`. If that fails, the columns are tried alone, so that the error can name one."""
    if len(bundle) == 1:
        with error_context(f"column {names[bundle[0]]!r}"):
            return work(bundle)
    try:
        return work(bundle)
    except SketchError:
        for number in bundle:
            work_on([number], names, work)
        raise
