"""Spark's functions and casts of dates and timestamps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP
from sparksketch.readers.computed.formula import Formula
from sparksketch.readers.computed.rules import SqlRules
from sparksketch.readers.computed.zones import DAY, SECOND, day_starts, offsets_at, to_instants, to_local

DATE = pa.date32()
TEMPORAL = (DATE, INSTANT, LOCAL_TIMESTAMP)
_SAME_IN_EVERY_ZONE = {"microsecond": 1, "millisecond": 1000, "second": SECOND}
_ON_THE_CLOCK = {"minute": 60 * SECOND, "hour": 3600 * SECOND, "day": DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_UNIT_SYNONYMS = {"dd": "day", "mm": "month", "mon": "month", "yy": "year", "yyyy": "year"}
_UNITS = (*_SAME_IN_EVERY_ZONE, *_ON_THE_CLOCK, "week", *_MONTHS)


def _on_counts(result: pa.DataType, function: Callable[[Array], Array], value: Formula) -> Formula:
    """A function of the days or microseconds since 1970."""
    return Formula.of_call(result, partial(_apply, result, function), value)


def _apply(result: pa.DataType, function: Callable[[Array], Array], values: pa.Array) -> pa.Array:
    counts = values.view(pa.int32() if values.type == DATE else pa.int64())
    mask = None
    if counts.null_count:
        mask = counts.is_null().to_numpy(zero_copy_only=False)
        counts = counts.fill_null(pc.min(counts).as_py() or 0)
    found = function(counts.to_numpy()).astype(np.int32 if result.bit_width == 32 else np.int64, copy=False)
    return pa.array(found, mask=mask).view(result)


def cast_time(value: Formula, target: pa.DataType, rules: SqlRules) -> Formula:
    """From one of the `TEMPORAL` types to another."""
    source = value.plain_type
    if source not in TEMPORAL:
        raise SketchError(f"a date or a timestamp is needed, not {value.kind}")
    if source == target:
        return value
    if target == INSTANT:
        return _on_counts(INSTANT, partial(day_starts if source == DATE else to_instants, zone=rules.zone), value)
    if source == INSTANT:
        return cast_time(_on_counts(LOCAL_TIMESTAMP, partial(to_local, zone=rules.zone), value), target, rules)
    return _on_counts(target, _days if target == DATE else _midnights, value)


def epoch_seconds(value: Formula) -> Formula:
    return _on_counts(pa.int64(), _seconds, value)


def _seconds(micros: Array) -> Array:
    return micros // SECOND


def _days(local: Array) -> Array:
    return local // DAY


def _midnights(days: Array) -> Array:
    return days.astype(np.int64) * DAY


def truncated(unit: str, value: Formula, rules: SqlRules) -> Formula:
    """`date_trunc`"""
    known = _UNIT_SYNONYMS.get(unit.lower(), unit.lower())
    if known not in _UNITS:
        raise SketchError(f"the unit of date_trunc must be one of {', '.join(_UNITS)}, not {unit!r}")
    truncate = partial(_truncate, unit=known, zone=rules.zone, keeps_offset=rules.session.release >= (4, 3))
    return _on_counts(INSTANT, truncate, cast_time(value, INSTANT, rules))


def _truncate(instants: Array, unit: str, zone: str, keeps_offset: bool) -> Array:
    if unit in _SAME_IN_EVERY_ZONE:
        return _floor(instants, _SAME_IN_EVERY_ZONE[unit])
    offsets = offsets_at(instants, zone)
    local = instants + offsets
    if unit in _ON_THE_CLOCK:
        return to_instants(_floor(local, _ON_THE_CLOCK[unit]), zone, preferred=offsets)
    days = _days(local)
    first_days = days - _weekdays(days) if unit == "week" else _first_days(_floor(_months(days), _MONTHS[unit]))
    # Where the first midnight comes twice, Spark 4.3 takes the one with the value's offset, and others the earlier.
    return day_starts(first_days, zone, preferred=offsets if keeps_offset else None)


def _floor(counts: Array, step: int) -> Array:
    return counts // step * step


def _weekdays(days: Array) -> Array:
    """From 0 for Monday. 1970 began on a Thursday."""
    return (days + 3) % 7


def _months(days: Array) -> Array:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_days(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


_OF_DAYS: dict[str, Callable[[Array], Array]] = {
    "year": lambda days: _months(days) // 12 + 1970,
    "quarter": lambda days: _months(days) % 12 // 3 + 1,
    "month": lambda days: _months(days) % 12 + 1,
    "day": lambda days: days - _first_days(_months(days)) + 1,
    "dayofweek": lambda days: (_weekdays(days) + 1) % 7 + 1,
    "weekday": _weekdays,
}
_OF_DAYS["dayofmonth"] = _OF_DAYS["day"]
_OF_LOCAL_TIMES: dict[str, Callable[[Array], Array]] = {
    "hour": lambda local: local // (3600 * SECOND) % 24,
    "minute": lambda local: local // (60 * SECOND) % 60,
}
PARTS = (*_OF_DAYS, *_OF_LOCAL_TIMES)


def part(name: str, value: Formula, rules: SqlRules) -> Formula:
    """One of the `PARTS`."""
    if name in _OF_LOCAL_TIMES and value.plain_type == DATE:
        value = cast_time(value, INSTANT, rules)
    local = cast_time(value, DATE if name in _OF_DAYS else LOCAL_TIMESTAMP, rules)
    return _on_counts(pa.int32(), partial(_part, name), local)


def _part(name: str, counts: Array) -> Array:
    return (_OF_DAYS | _OF_LOCAL_TIMES)[name](counts)
