"""Dates and times as they are written: ISO 8601, day or month first, or with an English month name."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.chunks import as_mask

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAMES = pa.array([*_MONTHS, *(month[:3] for month in _MONTHS)])
_NAME = "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS)
PATTERN = (
    rf"(?i)^(?P<a>\d{{1,2}}|\d{{4}}|{_NAME})(?P<mark>[-/. ])(?P<b>\d{{1,2}}|{_NAME})"
    rf"(?:[-/. ]|, )(?P<c>\d{{1,2}}|\d{{4}})"
    r"(?:(?:T|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r"\p{Z}?(?P<half>[AP]M)?\p{Z}?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?$"
)
_DAY = 86_400_000_000


@dataclass(frozen=True)
class Times:
    """For each value, read day first and month first: microseconds since 1970, and whether that is a real time."""

    micros: dict[str, Array]
    valid: dict[str, Array]
    timed: Array
    zoned: Array
    dotted: Array  # as 01.02.2024, which nobody writes month first
    short: Array  # of a year with two digits


def read(text: pa.Array) -> Times:
    found = pc.extract_regex(text, PATTERN)
    parts = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

    def number(part: pa.Array) -> Array:
        digits = pc.if_else(pc.ascii_is_decimal(part), part, "0")
        return digits.cast(pa.int64()).fill_null(0).to_numpy()

    def length(name: str) -> Array:
        return pc.binary_length(parts[name]).fill_null(0).to_numpy()

    def month_named(name: str) -> Array:
        index = pc.index_in(pc.ascii_lower(parts[name]), _NAMES).fill_null(-1).to_numpy()
        return np.where(index < 0, 0, index % 12 + 1)

    a, b, c, hour, minute, second = (number(parts[name]) for name in ("a", "b", "c", "hour", "minute", "second"))
    a_named, b_named = month_named("a"), month_named("b")
    year_first = (length("a") == 4) & (a_named == 0)
    short = ~year_first & (length("c") == 2)
    year = np.where(year_first, a, np.where(short, c + np.where(c < 69, 2000, 1900), c))
    half = length("half") > 0
    real = as_mask(found.is_valid()) & (year_first | (length("c") > 1)) & (year > 0)
    real &= (minute < 60) & (second < 60) & np.where(half, (hour >= 1) & (hour <= 12), hour < 24)
    hour = np.where(half, hour % 12 + 12 * as_mask(pc.equal(pc.ascii_lower(parts["half"]), "pm")), hour)
    sign = np.where(as_mask(pc.equal(parts["sign"], "-")), -1, 1)
    offset = sign * (number(parts["hours"]) * 60 + number(parts["minutes"]))
    clock = ((hour * 60 + minute - offset) * 60 + second) * 1_000_000
    clock += number(pc.ascii_rpad(parts["fraction"], 9, "0")) // 1000

    micros, valid = {}, {}
    for order in ("dmy", "mdy"):
        month_first = ~year_first & (b_named == 0) & ((a_named > 0) | (order == "mdy"))
        month = np.where(month_first, a + a_named, b + b_named)
        day = np.where(year_first, c, np.where(month_first, b, a))
        first = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        date = first.astype("M8[D]") + (day - 1).astype("m8[D]")
        valid[order] = real & (month >= 1) & (month <= 12) & (date.astype("M8[M]") == first)
        micros[order] = date.astype(np.int64) * _DAY + clock
    dotted = as_mask(pc.equal(parts["mark"], "."))
    has_month_name = a_named + b_named > 0
    return Times(
        micros, valid, timed=length("hour") > 0, zoned=length("zone") > 0, dotted=dotted, short=short & ~has_month_name
    )


def convert(text: pa.Array, order: str, kind: pa.DataType) -> pa.Array:
    micros, missing = read(text).micros[order], as_mask(text.is_null())
    numbers = (micros // _DAY).astype(np.int32) if kind == pa.date32() else micros
    return pa.array(numbers, mask=missing).view(kind)
