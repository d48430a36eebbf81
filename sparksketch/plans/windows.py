"""The window of `rolling`: its size, checked against the type of the positions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import TypeAlias

import numpy as np

from sparksketch.errors import SketchError, error_context
from sparksketch.items.types import DOUBLE, ItemType
from sparksketch.plans.fields import Field

WindowSize: TypeAlias = "int | float | Decimal | timedelta | np.timedelta64"

_MICROSECOND = timedelta(microseconds=1)
_DAY = timedelta(days=1) // _MICROSECOND
_LONGEST = 2**63 - 1
_LONGEST_TIME = 20_000 * 366 * _DAY  # spans every timestamp, and keeps Spark's own arithmetic from overflowing
_TIMES = ("timestamp", "timestamp_ntz")


@dataclass(frozen=True)
class RollingWindow:
    dtype: ItemType  # in which positions are compared
    reach: int | float  # in that type's stored unit. For whole units it is rounded up, which holds the same positions

    @classmethod
    def of(cls, over: Field, size: WindowSize) -> RollingWindow:
        with error_context(f"over column {over.name!r}"):
            if not (over.is_numeric or over.type_name in ("date", *_TIMES)):
                hint = "take its start" if over.type_name.startswith("struct") else "cast it"
                raise SketchError(f"it is {over.type_name}, not a number, a date or a timestamp: {hint}")
            dtype = over.item_type()
            amount, is_time = _amount(size)
            if dtype.kind != "date" and is_time != (dtype.kind in _TIMES):
                wanted = "a number" if is_time else "a timedelta, which tells its unit"
                raise SketchError(f"it is {over.type_name}, so size must be {wanted}, not {size!r}")
        if dtype.is_floating:
            return cls(DOUBLE, float(amount))
        units = amount / _DAY if is_time and dtype.kind == "date" else amount * 10**dtype.scale
        return cls(dtype, min(math.ceil(units), _LONGEST_TIME if dtype.kind == "timestamp" else _LONGEST))

    @property
    def follows_the_clock(self) -> bool:
        """Whether it spans days of a time zone, which are not all 24 hours long."""
        return self.dtype.kind == "timestamp" and self.reach >= _DAY

    @property
    def longest_reach(self) -> int | float:
        return self.reach + 2 * _DAY if self.follows_the_clock else self.reach


def _amount(size: object) -> tuple[Fraction, bool]:
    """The size, in microseconds if it is a time; and whether it is."""
    amount, is_time = None, isinstance(size, timedelta | np.timedelta64)
    if isinstance(size, timedelta):
        amount = Fraction(size // _MICROSECOND)
    elif isinstance(size, np.timedelta64):
        if np.datetime_data(size.dtype)[0] not in ("Y", "M", "generic") and not np.isnat(size):
            amount = Fraction(size / np.timedelta64(1, "us"))
    elif isinstance(size, Real | Decimal) and not isinstance(size, bool) and math.isfinite(size):
        amount = Fraction(str(size))  # 0.1 as it is written
    if amount is None or amount <= 0:
        raise SketchError(f"size must be a number or a timedelta above 0, not {size!r}")
    return amount, is_time
