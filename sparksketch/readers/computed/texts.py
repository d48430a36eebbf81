"""Spark's casts from text to integers, doubles and dates. Other text fails if `fails`, and else is NULL."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.computed.numbers import cast_number
from sparksketch.readers.computed.rules import any_true, without
from sparksketch.readers.parquet.partitions import days_since_1970

_SPACE = "".join(map(chr, range(33)))
_SPACE_AND_DELETE = _SPACE + "\x7f"
_DOUBLE = r"^([+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?[df]?|inf|infinity)|nan)$"
_DATE = r"(?s)^([+-]?\d{4,7})(?:-(\d\d?)(?:-(\d\d?)(?:[ T].*)?)?)?$"


def _matching(texts: pa.Array, pattern: str, target: pa.DataType, *, fails: bool) -> pa.Array:
    malformed = pc.invert(pc.match_substring_regex(texts, pattern))
    return without(texts, malformed, f"{{}} cannot be cast to {target}", fails=fails)


def text_to_integer(texts: pa.Array, target: pa.DataType, *, fails: bool, drops_fraction: bool) -> pa.Array:
    pattern = r"^[+-]?(0*\d{1,19}|0*\d{0,19}\.\d*)$" if drops_fraction else r"^[+-]?0*\d{1,19}$"
    texts = _matching(pc.utf8_trim(texts, _SPACE_AND_DELETE), pattern, target, fails=fails)
    digits = pc.replace_substring_regex(texts, r"^(?:\+|(-))?0*(\d*).*$", r"\10\2")
    return cast_number(digits.cast(pa.decimal128(21, 0)), target, fails=fails, wraps=False)


def text_to_float(texts: pa.Array, target: pa.DataType, *, fails: bool) -> pa.Array:
    texts = pc.utf8_trim(texts, _SPACE)
    if any_true(pc.match_substring_regex(texts, r"^[+-]?0[xX][0-9a-fA-F.]+[pP]")):
        raise SketchError("a scan does not read hexadecimal floating-point numbers")
    texts = pc.ascii_lower(pc.replace_substring_regex(texts, "^[+-]NaN$", "nan"))
    texts = _matching(texts, _DOUBLE, target, fails=fails)
    return pc.replace_substring_regex(texts, r"^\+?(?:(.*[\d.])[df]|(.*))$", r"\1\2").cast(target)


def text_to_date(texts: pa.Array, *, fails: bool) -> pa.Array:
    texts = _matching(pc.utf8_trim(texts, _SPACE_AND_DELETE), _DATE, pa.date32(), fails=fails)
    dates = pc.replace_substring_regex(texts, _DATE, r"\1/\2/\3").dictionary_encode()
    days = pa.array(map(_days, dates.dictionary.to_pylist()), pa.int32()).take(dates.indices)
    without(texts, days.is_null(), "{} is not a date", fails=fails)
    return days.view(pa.date32())


def _days(date: str) -> int | None:
    year, month, day = (int(part or 1) for part in date.split("/"))
    days = days_since_1970(year, month, day)
    return days if days is not None and -(2**31) <= days < 2**31 else None
