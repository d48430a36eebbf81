"""What every reader needs to know of Arrow's types."""

from __future__ import annotations

import pyarrow as pa

INSTANT = pa.timestamp("us", "UTC")
LOCAL_TIMESTAMP = pa.timestamp("us")
TIME = pa.time64("ns")  # as Spark hands over a TIME of any precision


def has_numbers(kind: pa.DataType) -> bool:
    """Whether the type is numeric, or holds a numeric one at any depth."""
    types = pa.types
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_duration(kind):
        return True
    return any(has_numbers(kind.field(i).type) for i in range(kind.num_fields))
