"""Which casts a scan can do as Spark does, and by which function."""

from __future__ import annotations

from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.computed import dates, texts
from sparksketch.readers.computed.formula import Formula
from sparksketch.readers.computed.numbers import cast_number, is_number
from sparksketch.readers.computed.rules import SqlRules, any_true
from sparksketch.readers.computed.zones import SECOND


def cast(value: Formula, target: pa.DataType, rules: SqlRules, *, tries: bool = False) -> Formula:
    """`tries` is for `try_cast`, which gives NULL where ANSI mode would fail."""
    source = value.plain_type
    if source == target:
        return value.as_computed()
    if pa.types.is_null(source):
        return Formula.of_constant(pa.scalar(None, target))
    if source in dates.TEMPORAL and target in dates.TEMPORAL:
        return dates.cast_time(value, target, rules)
    if source == INSTANT and target == pa.int64():
        return dates.epoch_seconds(value)
    if pa.types.is_integer(source) and target == INSTANT:
        return Formula.of_call(INSTANT, _from_seconds, value)
    if is_number(source) and target == pa.bool_():
        return Formula.of_call(target, _is_not_zero, value)
    if target == pa.string() and (pa.types.is_integer(source) or source in (pa.bool_(), dates.DATE)):
        return Formula.of_call(target, _to_text, value)
    is_ansi = rules.is_ansi
    fails, is_lenient = is_ansi and not tries, not (is_ansi or tries)
    if is_number(target) and (is_number(source) or source == pa.bool_()):
        function = partial(cast_number, target=target, fails=fails, wraps=is_lenient)
    elif source == pa.string() and pa.types.is_integer(target):
        function = partial(texts.text_to_integer, target=target, fails=fails, drops_fraction=is_lenient)
    elif source == pa.string() and pa.types.is_floating(target):
        function = partial(texts.text_to_float, target=target, fails=fails)
    elif source == pa.string() and target == dates.DATE:
        function = partial(texts.text_to_date, fails=fails)
    else:
        raise SketchError(f"a scan does not cast {source} to {target} as Spark would: use a PyArrow expression")
    return Formula.of_call(target, function, value)


def _from_seconds(seconds: pa.Array) -> pa.Array:
    try:
        return pc.multiply_checked(seconds.cast(pa.int64()), SECOND).view(INSTANT)
    except pa.ArrowInvalid:
        farthest = max(pc.min_max(seconds).as_py().values(), key=abs)
        raise SketchError(f"{farthest} is too far from 1970 for a timestamp: the cast takes seconds") from None


def _is_not_zero(values: pa.Array) -> pa.Array:
    return pc.not_equal(values, pa.scalar(0, values.type))


def _to_text(values: pa.Array) -> pa.Array:
    text = values.cast(pa.string())
    if values.type == dates.DATE and any_true(pc.match_substring_regex(text, r"^(\d{5}|<)")):
        raise SketchError("a scan does not spell the dates after the year 9999")
    return text
