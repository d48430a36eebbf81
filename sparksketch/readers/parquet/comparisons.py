"""A column compared with SQL constants, as a PyArrow expression that follows Spark in NULL and NaN."""

from __future__ import annotations

import datetime
import math
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP, TIME
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.settings import Session

_NULL = pc.scalar(pa.scalar(None, pa.bool_()))
_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK = r"\d\d:\d\d(:\d\d(\.\d+)?)?"
# What a literal of each type may look like. Spark would cut a time from a DATE, and a zone from a TIMESTAMP_NTZ.
_LITERAL_FORMS = {"DATE": _DAY, "TIME": _CLOCK, "TIMESTAMP_NTZ": rf"{_DAY}([ T]{_CLOCK})?"}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)


@dataclass(frozen=True)
class Text:
    value: str
    literal_type: str | None  # the DATE of DATE '2024-01-01'


Constant: TypeAlias = bool | int | Decimal | Text | None
Operand: TypeAlias = "pc.Expression | pa.Scalar | Fraction | int"
Operator: TypeAlias = Callable[[Operand, Operand], "pc.Expression | bool"]
# A constant on the column's scale: an exact number, a double, or a value of the column's own type.
Value: TypeAlias = "Decimal | float | pa.Scalar"


def join_balanced(join: Operator, tests: Sequence[pc.Expression]) -> pc.Expression:
    half = len(tests) // 2
    return join(join_balanced(join, tests[:half]), join_balanced(join, tests[half:])) if half else tests[0]


class Comparer:
    def __init__(self, name: str, columns: ScanColumns, session: Session) -> None:
        self._name = name
        self._column = pc.field(name)
        self._type = columns.types[name]
        self._kind: pa.DataType = self._type.arrow
        self._declared = columns.declared_text_type(name) or self._type.spark or ""
        self._session = session

    def compare(self, comparison: Operator, constant: Constant) -> pc.Expression:
        if constant is None or pa.types.is_null(self._kind):
            return _NULL
        (value,) = self._values([constant])
        return self._compare_value(comparison, value)

    def is_among(self, constants: Sequence[Constant], *, one_by_one: bool) -> pc.Expression:
        known = [constant for constant in constants if constant is not None]
        if not known or pa.types.is_null(self._kind):
            return _NULL
        values = self._values(known)
        if one_by_one:
            test = join_balanced(operator.or_, [self._compare_value(operator.eq, value) for value in values])
        else:
            test = self._is_in_set(values)
        return test if len(known) == len(constants) else test | _NULL

    def _is_in_set(self, values: list[Value]) -> pc.Expression:
        """One lookup for a long list, within its range so that statistics can rule it out."""
        column, members = self._column, self._members(values)
        test = column < column  # false, but NULL for NULL, which a lookup is not
        if len(members):
            ordered = members.take(pc.sort_indices(members))
            test = (column >= ordered[0]) & (column <= ordered[-1]) & (column.isin(members) | test)
        has_nan = any(isinstance(value, float) and math.isnan(value) for value in values)
        return test | column.is_nan() if has_nan else test

    def _members(self, values: list[Value]) -> pa.Array:
        """Those of the values that the column's type can hold, NaN aside."""
        if pa.types.is_floating(self._kind):
            both_zeros = [0.0, -0.0] if 0 in values else []
            doubles = pa.array(values + both_zeros, pa.float64())
            rounded = doubles.cast(self._kind, safe=False)
            return rounded.filter(pc.equal(rounded, doubles))
        if self._is_exact:
            held = [self._as_column_value(value) for value in values if isinstance(value, Decimal)]
            return pa.array(held, self._kind).drop_null()
        return pa.concat_arrays([pa.repeat(value, 1) for value in values])

    @property
    def _is_exact(self) -> bool:
        return pa.types.is_integer(self._kind) or pa.types.is_decimal(self._kind)

    def _compare_value(self, comparison: Operator, value: Value) -> pc.Expression:
        if isinstance(value, Decimal):
            return self._compare_exactly(comparison, value)
        if not isinstance(value, float):
            return comparison(self._column, value)
        # In Spark NaN equals itself and is above every number; in Arrow it is neither above nor below.
        is_nan = self._column.is_nan()
        if math.isnan(value):
            return comparison(is_nan.cast(pa.int8()), 1)
        test = comparison(self._column, pa.scalar(value))
        return test | is_nan if comparison in (operator.gt, operator.ge) else test

    def _compare_exactly(self, comparison: Operator, value: Decimal) -> pc.Expression:
        """Compare with a constant of the column's own type: Arrow's casts can round, or defeat its statistics."""
        column, units = self._column, self._units(value)
        whole = math.floor(units) if comparison in (operator.gt, operator.le) else math.ceil(units)
        never_equal = whole != units and comparison in (operator.eq, operator.ne)
        constant = None if never_equal else self._of_units(whole)
        if constant is None:
            # Every row compares as 0 does, but NULL stays NULL.
            return column == column if comparison(0, units) else column != column
        return comparison(column, pa.scalar(constant, self._kind))

    def _units(self, value: Decimal) -> Fraction:
        return Fraction(value) * 10 ** getattr(self._kind, "scale", 0)

    def _of_units(self, units: int) -> Decimal | int | None:
        """The column's value that has so many of its smallest units, if it has one."""
        kind = self._kind
        if pa.types.is_decimal(kind):
            return Decimal(f"{units}e-{kind.scale}") if abs(units) < 10**kind.precision else None
        limit = 2 ** (kind.bit_width - 1)
        return units if -limit <= units < limit else None

    def _as_column_value(self, value: Decimal) -> Decimal | int | None:
        units = self._units(value)
        return self._of_units(units.numerator) if units.denominator == 1 else None

    def _values(self, constants: Sequence[Constant]) -> list[Value]:
        if self._declared.startswith(("char", "interval")):
            raise SketchError(f"it cannot compare column {self._name!r}, which is {self._declared}: filter a DataFrame")
        if self._kind == INSTANT:
            return list(self._session.parse_times([self._time_text(constant) for constant in constants]))
        return [self._value(constant) for constant in constants]

    def _value(self, constant: Constant) -> Value:
        kind = self._kind
        try:
            if pa.types.is_temporal(kind):
                return _parse_temporal(self._time_text(constant), kind)
            if isinstance(constant, Text) and constant.literal_type is None:
                return self._from_text(constant.value)
        except (pa.ArrowException, ValueError):
            raise self._mismatch(constant) from None
        if isinstance(constant, bool):
            if kind == pa.bool_():
                return pa.scalar(constant)
        elif isinstance(constant, int | Decimal):
            if self._is_exact:
                return Decimal(constant)
            if pa.types.is_floating(kind):
                return self._floating(float(constant), takes_column_type=isinstance(constant, int))
        raise self._mismatch(constant)

    def _from_text(self, text: str) -> Value:
        kind = self._kind
        if pa.types.is_floating(kind):
            return self._floating(pa.scalar(text).cast(pa.float64()).as_py(), takes_column_type=True)
        if not self._is_exact:
            return pa.scalar(text).cast(kind)
        if not _NUMBER.fullmatch(text) or (pa.types.is_integer(kind) and not text.lstrip("+-").isdigit()):
            raise ValueError(text)
        return Decimal(text)

    def _floating(self, value: float, *, takes_column_type: bool) -> float:
        """Spark compares a `float` with text or an integer as floats, but in ANSI mode as doubles."""
        if self._kind != pa.float32() or not takes_column_type:
            return value
        rounded: float = pa.scalar(value).cast(pa.float32(), safe=False).as_py()
        is_ansi_by_default = self._session.release >= (4, 0)
        return value if rounded == value or self._session.is_enabled("ansi.enabled", is_ansi_by_default) else rounded

    def _time_text(self, constant: Constant) -> str:
        if not isinstance(constant, Text):
            raise self._mismatch(constant)
        literal_type = constant.literal_type
        if literal_type is None:
            return constant.value
        if literal_type == "TIMESTAMP" and self._kind == INSTANT:
            literal_type = self._session.setting("timestampType", "TIMESTAMP_LTZ").upper()
        elif literal_type.startswith("TIMESTAMP") and self._kind != INSTANT:
            literal_type = "TIMESTAMP_NTZ"
        is_for_column = (literal_type == "TIME") == (self._kind == TIME)
        if not (is_for_column and re.fullmatch(_LITERAL_FORMS.get(literal_type, ".*"), constant.value)):
            raise self._mismatch(constant)
        return constant.value

    def _mismatch(self, constant: Constant) -> SketchError:
        shown = f"{constant.literal_type or ''} {constant.value!r}".strip() if isinstance(constant, Text) else constant
        return SketchError(f"{shown} is not a value of column {self._name!r}, which is {self._type}")


def _parse_temporal(text: str, kind: pa.DataType) -> pa.Scalar:
    if kind == TIME and re.fullmatch(_CLOCK, text):
        since_midnight = pa.scalar(f"1970-01-01 {text}").cast(pa.timestamp("ns"))
        return pa.scalar(since_midnight.value, TIME)
    if kind == LOCAL_TIMESTAMP and re.match(rf"{_DAY}($|[ T]\d\d($|:))", text):
        return pa.scalar(datetime.datetime.fromisoformat(text).replace(tzinfo=None), kind)
    if kind == pa.date32():
        return pa.scalar(text).cast(kind)
    raise ValueError(text)
