"""Joining small Arrow batches, and putting a large one's rows in the order that a merge needs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from sparksketch.grouped.column import SLAB_BYTES, batch_of
from sparksketch.grouped.keys import group
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array


def joined(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    return batch_of(list(map(as_arrow, pa.Table.from_batches(batches).columns)))


def gathered(batches: Iterable[pa.RecordBatch], size: int, rows: float = math.inf) -> Iterator[pa.RecordBatch]:
    """The batches, joined until they have so many bytes or rows."""
    waiting: list[pa.RecordBatch] = []
    waiting_size = waiting_rows = 0
    for batch in batches:
        waiting.append(batch)
        waiting_size, waiting_rows = waiting_size + batch.nbytes, waiting_rows + batch.num_rows
        if waiting_size >= size or waiting_rows >= rows:
            whole, waiting = joined(waiting), []
            waiting_size = waiting_rows = 0
            yield whole
    if waiting_rows:
        yield joined(waiting)


def by_key(rows: pa.RecordBatch, keys: int, order: Array | None = None) -> Iterator[pa.RecordBatch]:
    """With equal keys together, and within a key in `order`. They are copied a slab at a time."""
    columns = rows.columns[:keys]
    grouped, _ = group(columns if order is None else [key.take(order) for key in columns], rows.num_rows)
    if grouped is not None:
        order = grouped if order is None else order[grouped]
    step = max(2 * SLAB_BYTES * rows.num_rows // max(rows.nbytes, 1), 1)
    for start in range(0, rows.num_rows, step):
        yield rows.slice(start, step) if order is None else rows.take(order[start : start + step])
