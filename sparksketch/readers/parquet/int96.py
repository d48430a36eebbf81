"""INT96 times before 1970, as Arrow wrote them before its release 23: with a negative time of day.

Spark reads them as they were meant. Arrow takes the nanoseconds for unsigned, and so adds 2**64 of them, or 584 years.
"""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.kernels.arrays import Array

_FIRST_SOUND_RELEASE = 23
_LAST_MICROSECOND_IN_NANOSECONDS = (2**63 - 1) // 1000
_NANOSECONDS_LEFT_BY_WRAP = 2**64 % 1000


def may_be_misread(metadata: pq.FileMetaData) -> bool:
    writer = re.match(r"parquet-cpp(?:-arrow)? version (\d+)", metadata.created_by or "")
    return writer is not None and int(writer[1]) < _FIRST_SOUND_RELEASE


def is_misread(in_microseconds: pa.Array, in_nanoseconds: pa.Array) -> bool:
    """Arrow never shows the stored parts, but the same column in two units betrays them by its last three digits."""
    micros, nanos = _integers(in_microseconds), _integers(in_nanoseconds)
    last_digits = nanos - micros * 1000  # both overflow alike
    is_finer = last_digits != 0
    # No writer's nanoseconds reach past 2262; and whole microseconds, once wrapped, all end in the same digits.
    is_impossible = is_finer & (micros > _LAST_MICROSECOND_IN_NANOSECONDS)
    ends_alike = is_finer.any() and (last_digits[is_finer] == _NANOSECONDS_LEFT_BY_WRAP).all()
    return bool(is_impossible.any() or ends_alike)


def _integers(times: pa.Array) -> Array:
    return np.asarray(times.cast(pa.int64()).drop_null())
