"""The arguments of column functions as Columns. Constants are checked here, on the driver."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from sparksketch.errors import SketchError
from sparksketch.items.values import is_scalar
from sparksketch.plans.fields import backticked
from sparksketch.sketches.base import Sketch
from sparksketch.spark import compat

Check: TypeAlias = Callable[[object], object] | None


def literal(value: object) -> Column:
    if isinstance(value, np.generic):
        value = (value.astype("M8[us]") if value.dtype == "M8[ns]" else value).item()
    if isinstance(value, datetime.datetime) and value.tzinfo is None:
        # As on one machine, a time without a zone is a timestamp_ntz. `F.lit` would read it in the driver's zone.
        return F.lit(value.isoformat()).cast("timestamp_ntz")
    return F.lit(value)


def column_named(name: str) -> Column:
    """No DataFrame is at hand to tell a dotted name from a path, so dots and backticks read as in `F.col`."""
    stray_backtick = "`" in name and "." not in name and not name.startswith("`")
    return F.col(backticked(name) if stray_backtick else name)


def argument(value: object, check: Check = None) -> Column:
    """A Column, a column's name, or a constant."""
    if compat.is_column(value):
        return value
    if isinstance(value, str):
        return column_named(value)
    return _constant(value, check)


def _constant(value: object, check: Check) -> Column:
    if not is_scalar(value):
        raise SketchError(f"expected a column or a single value, not {value!r}")
    if check is not None and value is not None:
        check(value)
    return literal(value)


def array_argument(values: object, what: str, check: Check = None) -> Column:
    """An array Column, its name, or a list of constants and Columns."""
    if values is None or isinstance(values, str) or compat.is_column(values):
        return argument(values)
    if is_scalar(values) or not isinstance(values, Iterable):
        raise SketchError(f"{what} must be a list or an array column, not {values!r}")
    return F.array(*(value if compat.is_column(value) else _constant(value, check) for value in values))


def sketch_column(sketch: object) -> Column:
    """A sketch column or its name; or one sketch, as an object or as bytes."""
    if isinstance(sketch, Sketch):
        return F.lit(sketch.to_bytes())
    if not (isinstance(sketch, str | bytes) or compat.is_column(sketch)):
        raise SketchError(f"expected a sketch column, its name or a sketch, not {sketch!r}")
    return argument(sketch)


def place_of(function: str, column: object) -> str:
    """How an error on an executor says where it happened."""
    if compat.is_column(column):
        column = repr(column).removeprefix("Column<'").removesuffix("'>")[:200]
    return f"{function} on column {column!r}" if isinstance(column, str) else function
