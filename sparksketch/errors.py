"""The package's exceptions, and the checks of arguments that several layers share."""

from __future__ import annotations

import operator
from typing import Any


class SketchError(ValueError):
    """Base of every error that sparksketch raises."""


class EmptySketchError(SketchError):
    """A question was put to a sketch that holds nothing."""


class FormatError(SketchError):
    """Bytes are damaged, or are not a sketch that this release can read."""


class MergeError(SketchError):
    """Sketches differ in family, item type or direction."""


class MissingDependencyError(SketchError, ImportError):
    """An optional package is not installed."""


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, or raise unless it is an integer from `low` to `high`."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        raise SketchError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return number
