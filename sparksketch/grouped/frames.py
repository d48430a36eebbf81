"""An aggregate function that computes the next frames of a window along with the one that it is asked for.

Spark calls a Python aggregate once for each frame, and one frame alone costs twenty times its share of a batch. But
a frame is a slice of its partition, so the rows that follow are at hand, and the next frames are easy to guess. A guess
is used only when Spark asks for those very rows of the same buffers, so a wrong one costs time and nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError, error_context
from sparksketch.grouped.column import SLAB_BYTES, TEXT
from sparksketch.grouped.spans import Spans
from sparksketch.grouped.worker import prepare_worker

_MOST_GUESSES = 1024
_GUESSED_BYTES = 8 * SLAB_BYTES  # in all guessed frames together
_GROWTH = 4


class Aggregate:
    """`body` takes spans and then the aggregate's arguments, and gives a sketch for each span."""

    def __init__(self, place: str, body: Callable[..., pa.Array]) -> None:
        self._place, self._body = place, body
        self._partition: _Partition | None = None
        self._ready: dict[tuple[int, int], bytes | None] = {}  # by first row and number of rows
        self._hits = 0  # since the last guess
        self._guesses = 1
        self._width: int | None = None  # of a frame that slides; None while frames have only grown

    def __call__(self, *arrays: pa.Array, **named: pa.Array) -> bytes | None:
        every = [*arrays, *named.values()]
        if not every:
            raise SketchError(f"{self._place} needs an argument")
        frame, marks = (every[0].offset, len(every[0])), _marks(every)
        is_same_partition = self._partition is not None and self._partition.marks == marks
        if is_same_partition and frame in self._ready:
            self._hits += 1
            return self._ready[frame]
        prepare_worker()
        if self._hits or is_same_partition:  # only a window asks twice about the same rows
            self._adapt()
        if not is_same_partition:
            self._partition = _Partition(every, marks)
        if (is_same_partition or self._guesses > 1) and self._guess(frame, every, list(named)):
            return self._ready[frame]
        self._ready = {}
        with error_context(self._place):
            return self._body(Spans.one(frame[1]), *arrays, **named)[0].as_py()

    def _adapt(self) -> None:
        """Guess more while guesses come true, and otherwise about as many as did."""
        came_true = 2 * self._hits >= len(self._ready) - 1
        self._guesses = min(self._guesses * _GROWTH, _MOST_GUESSES) if came_true else self._hits + 1
        self._hits = 0

    def _guess(self, frame: tuple[int, int], arrays: Sequence[pa.Array], names: Sequence[str]) -> bool:
        """Compute the frame and those that are likely to follow it; or tell that this cannot be done."""
        assert self._partition is not None
        whole = self._partition.whole()
        if not whole or not frame[1] or sum(frame) > len(whole[0]):
            return False
        count = min(self._guesses, _GUESSED_BYTES // (sum(array.nbytes for array in arrays) + 1))
        spans = self._next_frames(*frame, len(whole[0]), count)
        rows = [array[spans.extent] for array in whole]
        by_position = len(rows) - len(names)
        named: Mapping[str, pa.Array] = dict(zip(names, rows[by_position:], strict=True))
        try:
            results = self._body(spans.within_extent(), *rows[:by_position], **named)
        except SketchError:  # it may lie in rows that no frame will hold
            self._partition.give_up()
            return False
        frames = zip(spans.starts.tolist(), spans.sizes.tolist(), strict=True)
        self._ready = dict(zip(frames, results.to_pylist(), strict=True))
        return True

    def _next_frames(self, start: int, size: int, rows: int, count: int) -> Spans:
        """This frame, and up to `count` more whose end moves on by a row each."""
        if start > 0 or start + size == rows:
            self._width = size
        elif self._width is not None and size > self._width:
            self._width = None
        ends = np.arange(start + size, start + size + count + 1)
        starts = np.zeros_like(ends) if self._width is None else np.maximum(ends - self._width, 0)
        # Past the partition's end a frame only shrinks.
        sizes = np.minimum(ends, rows) - starts
        is_new = (sizes > 0) & ((ends <= rows) | (starts > 0))
        return Spans(starts[is_new], sizes[is_new])


def _marks(arrays: Sequence[pa.Array]) -> list[int]:
    """What is equal for all slices of the same rows of some arrays, for as long as one of them is kept."""
    first = arrays[0].offset
    shifts = [array.offset - first for array in arrays]
    return shifts + [buffer.address if buffer is not None else 0 for array in arrays for buffer in array.buffers()]


class _Partition:
    """The arrays of which a frame's are slices."""

    def __init__(self, slices: Sequence[pa.Array], marks: list[int]) -> None:
        self.marks = marks
        self._slices = slices  # they keep the addresses in `marks` from being used again
        self._whole: list[pa.Array] | None = None

    def whole(self) -> list[pa.Array]:
        """Empty where their type or layout does not show what they were cut from."""
        if self._whole is None:
            uncut = [array for array in map(_uncut, self._slices) if array is not None]
            is_known = len(uncut) == len(self._slices) and not any(self.marks[: len(uncut)])
            rows = min(map(len, uncut)) if is_known else 0
            self._whole = [array[:rows] for array in uncut] if is_known else []
        return self._whole

    def give_up(self) -> None:
        self._whole = []


def _uncut(array: pa.Array) -> pa.Array | None:
    """All rows that the buffers of an array have room for."""
    kind, buffers = array.type, array.buffers()
    if pa.types.is_struct(kind):
        is_wrapper = kind.num_fields == 1 and buffers[0] is None and "interval" not in str(kind)
        field = _uncut(array.field(0)) if is_wrapper else None
        if field is None or array.field(0).offset != array.offset:
            return None
        return pa.StructArray.from_arrays([field], fields=list(kind))
    if len(buffers) < 2 or buffers[1] is None or pa.types.is_nested(kind):
        return None
    if kind in TEXT:
        rows = buffers[1].size // (4 if kind in (pa.binary(), pa.string()) else 8) - 1
    else:
        rows = buffers[1].size * 8 // kind.bit_width
    try:
        whole = pa.Array.from_buffers(kind, rows if buffers[0] is None else min(rows, 8 * buffers[0].size), buffers)
        whole.validate(full=True)
    except pa.ArrowInvalid:  # a buffer ends in padding
        return None
    return whole
