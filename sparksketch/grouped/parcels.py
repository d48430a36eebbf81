"""A stream's sketches in *parcels*: packed tables of the keys that close at one time and share a bucket.

An engine keeps one row of state for a parcel, so its cost for each row is paid a few dozen times, not once a key.
Checkpoints hold parcels, so which bucket a key is in must never change. docs/format.md has the layout.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.grouped.batches import by_key, gathered, joined
from sparksketch.grouped.column import SLAB_BYTES, batch_of
from sparksketch.grouped.keys import buckets_of, group, places_among
from sparksketch.grouped.packed import pack_table, unpack_table
from sparksketch.grouped.stages import MergeStage
from sparksketch.kernels.arrays import offsets_of

_BUCKET_BITS = 5
_INSTANT = pa.timestamp("us", "UTC")
NEVER = 2**63 - 1  # the closing time of keys that have none
GUARD = -1  # the bucket of the one row of state that every batch visits, to see that the query is still the same
_LATEST = 9 * 10**15  # microseconds, in the year 2255; the time passes through pandas, whose range ends soon after


@dataclass
class PackParcels:
    """From partials to rows of a closing time in microseconds, a bucket, that time as a timestamp, and a parcel."""

    keys: int
    event_key: int | None  # the position of the time or window that a watermark closes

    def __call__(self, partials: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in gathered(partials, 16 * SLAB_BYTES):
            times = self._closing_times(rows)
            buckets = buckets_of(rows.columns[: self.keys], len(rows), _BUCKET_BITS)
            address = [times.view(pa.int64()).fill_null(NEVER), pa.array(buckets, pa.int32())]
            order, sizes = group(address, len(rows))
            order, starts = np.arange(len(rows)) if order is None else order, offsets_of(sizes)
            parcels = [_packed(rows.take(some)) for some in np.split(order, starts[1:-1])]
            firsts = order[starts[:-1]]
            labels = [column.take(firsts) for column in address]
            yield batch_of([*labels, _within_pandas(times.take(firsts)), pa.array(parcels, pa.binary())])
            yield self._guard_row(rows)

    def _guard_row(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """In place of a parcel it has what only the rows can tell of the query: the length of its windows."""
        note = ""
        if self.event_key is not None and pa.types.is_struct(rows.schema.types[self.event_key]):
            start, end = (edge[0].value for edge in rows.column(self.event_key).flatten())
            note = f", in windows of {end - start} microseconds"
        address = [pa.array([NEVER], pa.int64()), pa.array([GUARD], pa.int32())]
        return batch_of([*address, pa.nulls(1, _INSTANT), pa.array([note.encode()], pa.binary())])

    def _closing_times(self, rows: pa.RecordBatch) -> pa.Array:
        if self.event_key is None:
            return pa.nulls(len(rows), _INSTANT)
        key = rows.column(self.event_key)
        return key.flatten()[1] if pa.types.is_struct(key.type) else key


def _within_pandas(times: pa.Array) -> pa.Array:
    """An earlier time is moved up, since it is behind every watermark either way."""
    microseconds = times.view(pa.int64())
    latest = pc.max(microseconds).as_py()
    if latest is not None and latest > _LATEST:
        raise SketchError(
            f"the stream has the event time {np.datetime64(latest, 'us').astype('M8[D]')}, which would move the "
            "watermark past all later rows: filter out times after 2254 before withWatermark"
        )
    return pc.max_element_wise(microseconds, -_LATEST, skip_nulls=False).view(_INSTANT)


def merged_in(stage: MergeStage, held: bytes | None, fresh: Iterable[bytes]) -> tuple[bytes, bytes]:
    """A parcel of all the keys, and one of those that are in the `fresh` parcels of partials."""
    new = joined([batch for parcel in fresh for batch in unpack_table(parcel).to_batches()])
    parts, untouched = [new], []
    if held is not None:
        old = joined(unpack_table(held).cast(new.schema).to_batches())
        is_touched = np.zeros(len(old) + 1, bool)  # the last is for keys that are new
        is_touched[places_among(old.columns[: stage.keys], new.columns[: stage.keys], len(new))] = True
        parts.append(old.filter(pa.array(is_touched[:-1])))
        untouched.append(old.filter(pa.array(~is_touched[:-1])))
    updated = joined(list(stage(by_key(joined(parts), stage.keys))))
    parcel = _packed(updated)
    return _packed(joined([*untouched, updated])) if any(map(len, untouched)) else parcel, parcel


def unpack_parcels(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for parcel in batch.column(0):
            yield from unpack_table(parcel.as_buffer()).to_batches()


def _packed(rows: pa.RecordBatch) -> bytes:
    return pack_table(pa.Table.from_batches([rows]))
