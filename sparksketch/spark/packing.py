"""Arrow tables as single binary values, which reach the driver exactly on every release of Spark."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.grouped.column import batch_of


@dataclass
class PackPartition:
    """A partition as one row of Arrow bytes, or as one NULL as soon as it outgrows `limit`."""

    limit: float

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        kept, size = [], 0
        for batch in batches:
            kept.append(batch)
            size += batch.nbytes
            if size > self.limit:
                yield batch_of([pa.nulls(1, pa.binary())])
                return
        if kept:
            yield batch_of([pa.array([pack_table(pa.Table.from_batches(kept))])])


def pack_table(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    if sink.tell() >= 2**31:
        raise SketchError("the sketches are over 2 GiB, too many to bring to the driver at once")
    return sink.getvalue().to_pybytes()


def unpack_table(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
