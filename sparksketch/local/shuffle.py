"""Bringing each key's partials together within a budget. What does not fit waits in temporary files."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import pairwise

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.grouped.batches import gathered
from sparksketch.grouped.buffer import row_costs
from sparksketch.grouped.keys import buckets_of, stable_order
from sparksketch.kernels.arrays import Array, offsets_of

_BUCKET_BITS = 8
BUCKETS = 1 << _BUCKET_BITS


class Outbox:
    """One task's partials, in *runs* that are each in the order of their keys' buckets."""

    def __init__(self, keys: int, memory: int, files: ExitStack) -> None:
        """It holds at most `memory` bytes. `files` closes, and so deletes, its file."""
        self.sizes = np.zeros(BUCKETS, np.int64)  # roughly the bytes in each bucket
        self._keys, self._room, self._files = keys, memory, files
        self._held: list[tuple[pa.RecordBatch, Array]] = []  # each with its buckets' first rows
        self._spilled: list[Array] = []  # for each run, its buckets' places in the file
        self._file: SpillFile | None = None

    def fill(self, batches: Iterable[pa.RecordBatch], run_bytes: int) -> Outbox:
        for run in gathered(batches, run_bytes):
            self._add_run(run)
        return self

    def _add_run(self, run: pa.RecordBatch) -> None:
        buckets = buckets_of(run.columns[: self._keys], run.num_rows, _BUCKET_BITS)
        if self._keys:
            run = run.take(stable_order(buckets, BUCKETS))
        offsets = offsets_of(np.bincount(buckets, minlength=BUCKETS))
        self.sizes += np.diff(offsets_of(row_costs(run.columns, run.num_rows))[offsets])
        self._room -= run.nbytes
        if self._room >= 0:
            self._held.append((run, offsets))
            return
        self._file = self._file or self._files.enter_context(SpillFile(run.schema))
        self._spilled.append(self._file.write(run, offsets))

    def read(self, buckets: slice) -> Iterator[pa.RecordBatch]:
        """In the order in which they came, for any one key."""
        for run, offsets in self._held:
            yield run.slice(offsets[buckets.start], offsets[buckets.stop] - offsets[buckets.start])
        for places in self._spilled:
            assert self._file is not None
            yield from self._file.read(int(places[buckets.start]), int(places[buckets.stop]))


class SpillFile:
    """Batches back to back, in a file that has no name and so is never left behind."""

    def __init__(self, schema: pa.Schema) -> None:
        self._schema, self._lock = schema, threading.Lock()

    def __enter__(self) -> SpillFile:
        self._file = tempfile.TemporaryFile(prefix="sparksketch-")
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # on a full disk, which `write` has reported
            self._file.close()

    def write(self, run: pa.RecordBatch, offsets: Array) -> Array:
        """The rows between each two offsets as a batch. Returns where each begins in the file, and the last ends."""
        places = [self._file.tell()]
        try:
            for start, stop in pairwise(offsets.tolist()):
                places.append(places[-1] + (self._file.write(run[start:stop].serialize()) if stop > start else 0))
            self._file.flush()
        except OSError as error:
            raise SketchError(
                f"cannot keep the partial sketches in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a "
                "folder with more room, or run this on Spark"
            ) from None
        return np.array(places)

    def read(self, start: int, stop: int) -> Iterator[pa.RecordBatch]:
        with self._lock:
            self._file.seek(start)
            data = self._file.read(stop - start)
        for message in pa.ipc.MessageReader.open_stream(pa.py_buffer(data)):
            yield pa.ipc.read_record_batch(message, self._schema)
