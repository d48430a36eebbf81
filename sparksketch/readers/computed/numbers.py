"""Spark's casts between numbers. What does not fit fails if `fails`, wraps as in Java if `wraps`, or else is NULL."""

from __future__ import annotations

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.readers.computed.rules import without

MOST_DIGITS, WIDEST = 38, 76  # of Spark's decimals, and of Arrow's


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def cast_number(values: pa.Array, target: pa.DataType, *, fails: bool, wraps: bool) -> pa.Array:
    if values.type == pa.bool_():
        values = values.cast(pa.int8())
    if pa.types.is_floating(target):
        # Only by way of text does Arrow round a decimal to the nearest.
        exact = values.cast(pa.string()) if pa.types.is_decimal(values.type) else values
        return exact.cast(target, safe=False)
    if pa.types.is_decimal(target):
        return _to_decimal(values, target, fails=fails)
    if pa.types.is_floating(values.type):
        return _float_to_integer(values.cast(pa.float64()), target, fails=fails, wraps=wraps)
    if pa.types.is_decimal(values.type):
        whole = pc.round(values.cast(pa.decimal256(WIDEST, values.type.scale)), 0, "towards_zero")
        values = whole.cast(pa.decimal256(WIDEST, 0))
    if not wraps:
        limit = 2 ** (target.bit_width - 1)
        values = _within(values, -limit, limit - 1, target, fails=fails)
    return values.cast(target, safe=False)


def _within(values: pa.Array, low: int, high: int, target: pa.DataType, *, fails: bool) -> pa.Array:
    """Of integers, or of decimals without a fraction."""
    kind = values.type if pa.types.is_decimal(values.type) else pa.int64()
    outside = pc.or_(pc.less(values, pa.scalar(low, kind)), pc.greater(values, pa.scalar(high, kind)))
    return without(values, outside, f"{{}} overflows {target}", fails=fails)


def _float_to_integer(values: pa.Array, target: pa.DataType, *, fails: bool, wraps: bool) -> pa.Array:
    # Java stops at the ends of int or long, and only then wraps to a smaller type.
    stop = pa.int32() if wraps and target.bit_width < 32 else target
    limit = 2 ** (stop.bit_width - 1)
    whole = pc.trunc(values)
    if not wraps:
        # The largest long is 2**63 as a double, and Spark compares doubles.
        inside = pc.and_(pc.greater_equal(whole, float(-limit)), pc.less_equal(whole, float(limit - 1)))
        whole = without(whole, pc.invert(inside), f"{{}} overflows {target}", fails=fails)
    below_limit = np.nextafter(float(limit), 0)
    clamped = pc.max_element_wise(
        pc.min_element_wise(whole, below_limit, skip_nulls=False), float(-limit), skip_nulls=False
    )
    numbers = pc.if_else(pc.is_nan(whole), 0.0, clamped).cast(stop, safe=False)
    numbers = pc.if_else(pc.greater_equal(whole, float(limit)), pa.scalar(limit - 1, stop), numbers)
    return numbers.cast(target, safe=False)


def _to_decimal(values: pa.Array, target: pa.Decimal128Type, *, fails: bool) -> pa.Array:
    if pa.types.is_floating(values.type):
        values = _shortest_decimal(values.cast(pa.float64()), target, fails=fails)
    elif pa.types.is_integer(values.type):
        values = values.cast(pa.decimal256(20, 0))
    return rounded_decimal(values, target, fails=fails)


def _shortest_decimal(values: pa.Array, target: pa.Decimal128Type, *, fails: bool) -> pa.Array:
    """Spark rounds a double's shortest spelling, not its exact value."""
    values = without(values, pc.invert(pc.is_finite(values)), "", fails=False)
    size = pc.abs(values)
    too_large = pc.greater(size, 2 * 10.0 ** (target.precision - target.scale))
    values = without(values, too_large, f"{{}} overflows {target}", fails=fails)
    values = pc.if_else(pc.less(size, 10.0 ** -(target.scale + 1)), 0.0, values)
    return values.cast(pa.string()).cast(pa.decimal256(WIDEST, target.scale + 18))


def rounded_decimal(values: pa.Array, target: pa.Decimal128Type, *, fails: bool) -> pa.Array:
    """A half goes away from zero."""
    scale = values.type.scale
    values = values.cast(pa.decimal256(WIDEST, scale))
    if scale > target.scale:
        values = pc.round(values, target.scale, "half_towards_infinity")
    whole_digits = target.precision - target.scale
    if whole_digits + scale < WIDEST:
        limit = pa.scalar(Decimal(f"1e{whole_digits}"), values.type)
        values = without(values, pc.greater_equal(pc.abs(values), limit), f"{{}} overflows {target}", fails=fails)
    return values.cast(pa.decimal256(WIDEST, target.scale)).cast(target)
