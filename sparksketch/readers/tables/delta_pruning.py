"""Which of a Delta table's files may hold a row that a filter selects, by the least and greatest values in the log."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.tables.requirements import ColumnTest, Requirement

# The log cuts times to milliseconds, and the offsets of their zones to minutes.
_TIME_SLACK = pa.scalar(60, pa.duration("s"))


def may_match(requirement: Requirement, adds: pa.Table, log_names: Mapping[str, str]) -> Array:
    """One truth value for each row of `adds`."""
    if isinstance(requirement, ColumnTest):
        return _may_pass(requirement, adds, log_names[requirement.column])
    parts = np.array([may_match(part, adds, log_names) for part in requirement.parts], bool)
    parts = parts.reshape(len(requirement.parts), len(adds))
    return np.asarray(parts.all(axis=0) if requirement.needs_all else parts.any(axis=0))


def _may_pass(test: ColumnTest, adds: pa.Table, name: str) -> Array:
    possible = np.ones(len(adds), bool)
    bounds = None if test.value is None else _bounds(adds, name, test.value.type)
    if bounds is None:
        return possible
    low, high = bounds
    checks = {
        "less": [("less", low)],
        "less_equal": [("less_equal", low)],
        "greater": [("greater", high)],
        "greater_equal": [("greater_equal", high)],
        "equal": [("less_equal", low), ("greater_equal", high)],
    }
    for function, bound in checks.get(test.function, []):
        possible &= np.asarray(pc.call_function(function, [bound, test.value]).fill_null(True))
    return possible


def _bounds(adds: pa.Table, name: str, kind: pa.DataType) -> tuple[pa.ChunkedArray, pa.ChunkedArray] | None:
    """Only for the types whose bounds every writer gets right: text is cut short, and decimals pass through doubles."""
    if not (pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_timestamp(kind)):
        return None
    ends = []
    for end in ("min", "max"):
        position = adds[end].type.get_field_index(name) if end in adds.column_names else -1
        if position < 0 or adds[end].type[position].type != kind:
            return None
        ends.append(pc.struct_field(adds[end], [position]))
    low, high = ends
    return (pc.subtract(low, _TIME_SLACK), pc.add(high, _TIME_SLACK)) if pa.types.is_timestamp(kind) else (low, high)
