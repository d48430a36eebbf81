"""The package's exceptions, and the checks of arguments that several layers share."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from typing import SupportsIndex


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


class LeftOutWarning(UserWarning):
    """`describe` picked the columns itself, and left out one that holds numbers."""


class CoarseWarning(UserWarning):
    """A given or stored sketch is too coarse for the ranks or buckets that were asked of it."""


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Put where it happened in front of an error's message."""
    try:
        yield
    except SketchError as error:
        raise type(error)(f"{place}: {error}") from None


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or raise unless it is an integer from `low` to `high`."""
    try:
        number = operator.index(value) if isinstance(value, SupportsIndex) and not isinstance(value, bool) else None
    except TypeError:
        number = None
    if number is None or not low <= number <= high:
        raise SketchError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return number
