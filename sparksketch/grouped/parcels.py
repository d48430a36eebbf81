"""A stream's sketches in *parcels*: packed tables of the keys that close at one time and share a bucket.

An engine keeps one row of state for a parcel, so its cost for each row is paid a few dozen times, not once a key.
Checkpoints hold parcels, so which bucket a key is in must never change. docs/format.md has the layout.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparksketch.grouped.batches import by_key, gathered, joined
from sparksketch.grouped.column import SLAB_BYTES, batch_of
from sparksketch.grouped.keys import group, hashes, places_among
from sparksketch.grouped.packed import pack_table, unpack_table
from sparksketch.grouped.stages import MergeStage
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array, offsets_of

_BUCKET_BITS = 5
NEVER = 2**63 - 1  # the closing time of keys that have none


def buckets_of(keys: Sequence[pa.Array], rows: int) -> Array:
    if not keys:
        return np.zeros(rows, np.int32)
    return (coins.mix(hashes(keys)) >> np.uint64(64 - _BUCKET_BITS)).astype(np.int32)


@dataclass
class PackParcels:
    """From partials to rows of a closing time in microseconds, a bucket, that time as a timestamp, and a parcel."""

    keys: int
    event_key: int | None  # the position of the time or window that a watermark closes

    def __call__(self, partials: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for rows in gathered(partials, 16 * SLAB_BYTES):
            times = self._closing_times(rows)
            address = [
                times.view(pa.int64()).fill_null(NEVER),
                pa.array(buckets_of(rows.columns[: self.keys], len(rows))),
            ]
            order, sizes = group(address, len(rows))
            order, starts = np.arange(len(rows)) if order is None else order, offsets_of(sizes)
            parcels = [_packed(rows.take(some)) for some in np.split(order, starts[1:-1])]
            firsts = order[starts[:-1]]
            yield batch_of([*(column.take(firsts) for column in (*address, times)), pa.array(parcels, pa.binary())])

    def _closing_times(self, rows: pa.RecordBatch) -> pa.Array:
        if self.event_key is None:
            return pa.nulls(len(rows), pa.timestamp("us", "UTC"))
        key = rows.column(self.event_key)
        return key.flatten()[1] if pa.types.is_struct(key.type) else key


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
