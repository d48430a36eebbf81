"""Offsets, ranges and stretches of plain arrays."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # the element type follows the item type, which is known only at run time

LEVEL_WEIGHTS = 1 << np.arange(63)
_WORTH_A_MEMCPY = 8  # values in a row
_WORTH_A_SLICE = 150  # values in a stretch: an index for each then costs more than a call for it
_WORTH_ARROW = 4096  # values in all


def any_of(mask: Array) -> bool:
    """`mask.any()`, in a third of its time on the tiny arrays of a single sketch."""
    return bool(np.count_nonzero(mask))


def all_of(mask: Array) -> bool:
    return bool(np.count_nonzero(mask) == mask.size)


def offsets_of(counts: Array) -> Array:
    """0 followed by the running sum of `counts`."""
    if len(counts) == 1:
        return np.array([0, counts[0]], np.int64)
    offsets = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=offsets[1:])
    return offsets


def ranges(starts: Array, counts: Array, step: int = 1) -> Array:
    """For each start and count, that many numbers `step` apart, joined."""
    offsets = offsets_of(counts) * step
    numbers = (starts - offsets[:-1]).repeat(counts)
    numbers += np.arange(0, offsets[-1], step)
    return numbers


def gather(values: Array, starts: Array, counts: Array, steps: int | Array = 1) -> Array:
    """A copy of `counts` values from each of `starts`, `steps` apart, joined. With many steps, no count is 0."""
    total = int(counts.sum())
    if isinstance(steps, int) and steps == 1 and _is_worth_arrow(values, total, len(counts)):
        return stretches(values, starts, counts)
    if total > _WORTH_A_SLICE * len(counts):
        each_step = repeat(steps) if isinstance(steps, int) else steps.tolist()
        cuts = map(slice, starts.tolist(), (starts + counts * steps).tolist(), each_step)
        return np.concatenate([values[cut] for cut in cuts])
    return values.take(ranges(starts, counts, steps) if isinstance(steps, int) else _strided(starts, counts, steps))


def _strided(starts: Array, counts: Array, steps: Array) -> Array:
    lasts = starts + (counts - 1) * steps
    moves = steps.repeat(counts)
    moves[offsets_of(counts)[:-1]] = starts - np.append(0, lasts[:-1])
    return moves.cumsum(out=moves)


def take_rows(values: Array, offsets: Array, rows: Array) -> Array:
    """A copy of some rows, joined. Row i has the values from offsets[i] to offsets[i + 1]."""
    starts = offsets[rows]
    counts = offsets[1:][rows] - starts
    total = int(counts.sum())
    if not _is_worth_arrow(values, total, len(rows)):
        return values.take(ranges(starts, counts))
    # Seen as a binary array, Arrow copies each row by memcpy.
    buffers = [None, pa.py_buffer(offsets * values.itemsize), pa.py_buffer(np.ascontiguousarray(values).view(np.uint8))]
    taken = pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers).take(rows)
    return np.frombuffer(taken.buffers()[2], values.dtype, total)


def _is_worth_arrow(values: Array, total: int, rows: int) -> bool:
    return not values.dtype.hasobject and total >= max(_WORTH_ARROW, _WORTH_A_MEMCPY * rows)


def stretches(values: Array, starts: Array, counts: Array) -> Array:
    """A copy of `counts` values from each of `starts`, joined."""
    # As offsets, these make every second row a wanted one. The rows between are never read, so they may run backward.
    bounds = np.zeros(2 * len(starts) + 2, np.int64)
    bounds[1:-1:2], bounds[2::2], bounds[-1] = starts, starts + counts, len(values)
    return take_rows(values, bounds, np.arange(1, 2 * len(starts), 2))


def slabs(costs: Array, limit: int) -> Iterator[slice]:
    """Cut a sequence into consecutive slices that each cost about `limit`, or hold one element."""
    ends = costs.cumsum()
    start = 0
    while start < len(costs):
        spent = ends[start] - costs[start]
        stop = max(start + 1, int(ends.searchsorted(spent + limit, "right")))
        yield slice(start, stop)
        start = stop


def floor_log2(numbers: Array) -> Array:
    """The exponent of the largest power of two that is not above each number; negative for those under 1."""
    return np.frexp(numbers)[1] - 1


def unsigned_zeros(items: Array) -> Array:
    """The items with -0.0 as 0.0."""
    return items + items.dtype.type(0) if items.dtype.kind == "f" else items
