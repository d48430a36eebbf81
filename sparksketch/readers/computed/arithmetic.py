"""Spark's arithmetic: the type of each result, and what overflow and division by zero give."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.computed.casts import cast
from sparksketch.readers.computed.formula import Formula
from sparksketch.readers.computed.numbers import MOST_DIGITS, WIDEST, is_number, rounded_decimal
from sparksketch.readers.computed.rules import SqlRules, any_true, without

_FUNCTIONS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "DIV": "divide"}
_INTEGER_DIGITS = {8: 3, 16: 5, 32: 10, 64: 20}
_LEAST_SCALE = 6  # that a quotient has, and that a result keeps when it has too many digits


def unary(function: str, value: Formula, rules: SqlRules) -> Formula:
    """`negate` or `abs`"""
    kind = _number_type(value)
    name = f"{function}_checked" if pa.types.is_integer(kind) and rules.is_ansi else function
    return Formula.of_call(kind, partial(_call, name), value)


def binary(sign: str, left: Formula, right: Formula, rules: SqlRules) -> Formula:
    kinds = [_number_type(left), _number_type(right)]
    if sign == "DIV" and not all(map(pa.types.is_integer, kinds)):
        raise SketchError("a scan takes DIV only of integers")
    if any(map(pa.types.is_decimal, kinds)) and not any(map(pa.types.is_floating, kinds)):
        return _of_decimals(sign, _as_decimal(left, rules), _as_decimal(right, rules), rules)
    kind = _common_type(sign, kinds, rules)
    function = partial(_compute, sign, is_ansi=rules.is_ansi)
    return Formula.of_call(kind, function, _widened(left, kind, rules), _widened(right, kind, rules))


def _number_type(value: Formula) -> pa.DataType:
    if not is_number(value.plain_type):
        raise SketchError(f"a scan does arithmetic on numbers, not on {value.kind}: cast it first")
    return value.plain_type


def _common_type(sign: str, kinds: list[pa.DataType], rules: SqlRules) -> pa.DataType:
    if sign == "DIV":
        return pa.int64()
    if sign == "/" or pa.float64() in kinds or any(map(pa.types.is_decimal, kinds)):
        return pa.float64()
    if pa.float32() in kinds:
        return pa.float32() if kinds[0] == kinds[1] or not rules.is_ansi else pa.float64()
    return max(kinds, key=lambda kind: kind.bit_width)


def _widened(value: Formula, kind: pa.DataType, rules: SqlRules) -> Formula:
    """A constant is cast once, here."""
    widened = cast(value, kind, rules)
    if value.constant is None or widened.function is None:
        return widened
    return Formula.of_constant(widened.function(pa.repeat(value.constant, 1))[0])


def _call(name: str, *arguments: pa.Array) -> pa.Array:
    return pc.call_function(name, list(arguments))


def _compute(sign: str, left: pa.Array, right: pa.Array, *, is_ansi: bool) -> pa.Array:
    if sign in ("/", "%", "DIV"):
        right = _divisors(left, right, fails=is_ansi)
    if sign == "%":
        return _remainder(left, right)
    if sign == "DIV":  # Arrow gives 0 where the least long is divided by -1
        is_minus_one = pc.equal(right, -1)
        negated = _call("negate_checked" if is_ansi else "negate", pc.if_else(is_minus_one, left, 0))
        return pc.if_else(is_minus_one, negated, pc.divide(left, right))
    is_checked = is_ansi and pa.types.is_integer(left.type)
    return _call(_FUNCTIONS[sign] + "_checked" * is_checked, left, right)


def _divisors(left: pa.Array, right: pa.Array, *, fails: bool) -> pa.Array:
    is_zero = pc.equal(right, pa.scalar(0, right.type))
    if not any_true(is_zero):
        return right
    without(left, is_zero, "{} is divided by zero", fails=fails)
    return without(right, is_zero, "", fails=False)


def _remainder(left: pa.Array, right: pa.Array) -> pa.Array:
    """It has the sign of `left`."""
    is_null = pc.or_(left.is_null(), right.is_null()).to_numpy(zero_copy_only=False)
    with np.errstate(all="ignore"):
        return pa.array(np.fmod(left.fill_null(0).to_numpy(), right.fill_null(1).to_numpy()), mask=is_null)


def _as_decimal(value: Formula, rules: SqlRules) -> Formula:
    kind = value.plain_type
    if pa.types.is_decimal(kind):
        return value
    digits = _INTEGER_DIGITS[kind.bit_width]
    if value.is_literal and value.constant is not None:
        rules.require_usual("legacy.literal.pickMinimumPrecision", True)
        digits = len(str(abs(value.constant.as_py())))
    return _widened(value, pa.decimal128(digits, 0), rules)


def _of_decimals(sign: str, left: Formula, right: Formula, rules: SqlRules) -> Formula:
    if sign == "%":
        raise SketchError("a scan does not take the remainder of decimals: cast them to double")
    rules.require_usual("decimalOperations.allowPrecisionLoss", True)
    result = _decimal_result(sign, left.plain_type, right.plain_type)
    function = partial(_compute_decimals, sign, result, fails=rules.is_ansi)
    try:
        function(pa.array([], left.plain_type), pa.array([], right.plain_type))
    except ValueError:
        raise SketchError(f"{left.kind} {sign} {right.kind} needs over {WIDEST} digits: cast one to double") from None
    return Formula.of_call(result, function, left, right)


def _decimal_result(sign: str, left: pa.Decimal128Type, right: pa.Decimal128Type) -> pa.Decimal128Type:
    left_whole, right_whole = left.precision - left.scale, right.precision - right.scale
    if sign == "*":
        whole, scale = left_whole + right_whole + 1, left.scale + right.scale
    elif sign == "/":
        whole, scale = left_whole + right.scale, max(_LEAST_SCALE, left.scale + right.precision + 1)
    else:
        whole, scale = max(left_whole, right_whole) + 1, max(left.scale, right.scale)
    if whole + scale <= MOST_DIGITS:
        return pa.decimal128(whole + scale, scale)
    return pa.decimal128(MOST_DIGITS, max(MOST_DIGITS - whole, min(scale, _LEAST_SCALE)))


def _compute_decimals(
    sign: str, result: pa.Decimal128Type, left: pa.Array, right: pa.Array, *, fails: bool
) -> pa.Array:
    more_digits = 0
    if sign == "/":
        right = _divisors(left, right, fails=fails)
        # Arrow cuts a quotient off at this scale, and rounding needs one digit beyond the result's.
        own_scale = left.type.scale + right.type.precision - right.type.scale + 1
        more_digits = max(0, result.scale + 1 - own_scale)
    left = left.cast(pa.decimal256(left.type.precision + more_digits, left.type.scale + more_digits))
    right = right.cast(pa.decimal256(right.type.precision, right.type.scale))
    return rounded_decimal(_call(_FUNCTIONS[sign], left, right), result, fails=fails)
