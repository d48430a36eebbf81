"""Arrow tables as single binary values, which every release of Spark carries exactly, through pandas too."""

from __future__ import annotations

import pyarrow as pa

from sparksketch.errors import SketchError


def pack_table(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    if sink.tell() >= 2**31:
        raise SketchError("the sketches are over 2 GiB, too many to send as one value")
    return sink.getvalue().to_pybytes()


def unpack_table(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
