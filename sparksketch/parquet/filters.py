"""A scan's filter as a PyArrow expression, which Arrow can test against partitions and row groups' statistics."""

from __future__ import annotations

import datetime
import math
import operator
import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.parquet.schema import INSTANT, ParseTimes, find

_TOKEN = re.compile(
    r"""\s*(?: (?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)) | (?P<word>\w+)
    | `(?P<name>(?:[^`]|``)*)` | (?P<text>'(?:[^'\\]|\\['"\\]|'')*'|"(?:[^"\\]|\\['"\\])*")
    | (?P<sign><=|>=|<>|!=|==|[=<>(),]) )""",
    re.VERBOSE,
)
_COMPARISONS = {
    **{"=": operator.eq, "==": operator.eq, "!=": operator.ne, "<>": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_GRAMMAR = "a column compared with constants (=, !=, <, <=, >, >=, IN, BETWEEN, IS NULL), with AND, OR and NOT"


def to_expression(condition: Any, schema: pa.Schema, case_sensitive: bool, times: ParseTimes) -> pc.Expression:
    """Read SQL text, a PyArrow expression, or PyArrow's lists of (column, operator, value)."""
    try:
        if isinstance(condition, str):
            condition = _Parser(condition, schema, case_sensitive, times).whole()
        elif isinstance(condition, list):
            condition = pq.filters_to_expression(condition)
        elif not isinstance(condition, pc.Expression):
            raise SketchError(f"give SQL text or a pyarrow.compute expression, not a {type(condition).__name__}")
        schema.empty_table().filter(condition)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise SketchError(f"cannot use the filter: {str(error).splitlines()[0]}") from None
    return condition


def columns_of(condition: pc.Expression, schema: pa.Schema) -> list[str]:
    """The columns that an expression reads. Arrow does not tell, so see which it cannot do without."""
    table, needed = schema.empty_table(), []
    for name in schema.names:
        try:
            table.drop_columns([name]).filter(condition)
        except pa.ArrowInvalid:
            needed.append(name)
    return needed


class _Parser:
    def __init__(self, text: str, schema: pa.Schema, case_sensitive: bool, times: ParseTimes) -> None:
        self._text, self._at = text.strip(), 0
        self._schema, self._case_sensitive, self._times = schema, case_sensitive, times

    def whole(self) -> pc.Expression:
        expression = self._either()
        if self._at < len(self._text):
            raise self._unexpected()
        return expression

    def _unexpected(self) -> SketchError:
        rest = self._text[self._at :].strip()
        return SketchError(f"{f'unexpected {rest[:30]!r}' if rest else 'it ends too early'}; it can be {_GRAMMAR}")

    def _next(self, *kinds: str, one_of: Any = None) -> str | None:
        """Take the next token if it is of one of the kinds, and in upper case is one of `one_of`."""
        token = _TOKEN.match(self._text, self._at)
        if token is None or token.lastgroup not in kinds:
            return None
        value = token[token.lastgroup]
        if one_of is not None and value.upper() not in one_of:
            return None
        self._at = token.end()
        return value

    def _skip(self, word: str) -> bool:
        return self._next("word", "sign", one_of=[word]) is not None

    def _expect(self, word: str) -> None:
        if not self._skip(word):
            raise self._unexpected()

    def _series(self, part: Callable[[], Any], between: str) -> list[Any]:
        parts = [part()]
        while self._skip(between):
            parts.append(part())
        return parts

    def _either(self) -> pc.Expression:
        return reduce(operator.or_, self._series(lambda: reduce(operator.and_, self._series(self._term, "AND")), "OR"))

    def _term(self) -> pc.Expression:
        if self._skip("NOT"):
            return ~self._term()
        if self._skip("("):
            inner = self._either()
            self._expect(")")
            return inner
        given = self._next("word", "name")
        if given is None:
            raise self._unexpected()
        name = find(given.replace("``", "`"), self._schema.names, self._case_sensitive, "the scan")
        if name is None:
            raise SketchError(f"there is no column {given!r}; it can be {_GRAMMAR}")
        return self._test(self._schema.field(name))

    def _test(self, field: pa.Field) -> pc.Expression:
        if sign := self._next("sign", one_of=_COMPARISONS):
            return self._compare(field, _COMPARISONS[sign])
        is_null, negated = self._skip("IS"), self._skip("NOT")
        if is_null:
            self._expect("NULL")
            test = pc.field(field.name).is_null()
        elif self._skip("IN"):
            self._expect("(")
            test = _any(self._series(lambda: self._compare(field, operator.eq), ","))
            self._expect(")")
        elif self._skip("BETWEEN"):
            test = self._compare(field, operator.ge)
            self._expect("AND")
            test &= self._compare(field, operator.le)
        elif pa.types.is_boolean(field.type) and not negated:
            test = pc.field(field.name)
        else:
            raise self._unexpected()
        return ~test if negated else test

    def _compare(self, field: pa.Field, comparison: Any) -> pc.Expression:
        column, kind, value = pc.field(field.name), field.type, self._constant()
        if value is None or pa.types.is_null(kind):
            return pc.scalar(pa.scalar(None, pa.bool_()))
        try:
            if isinstance(value, str) and kind == INSTANT:
                value = self._times([value])[0]
            elif isinstance(value, str) and pa.types.is_timestamp(kind):
                value = pa.scalar(datetime.datetime.fromisoformat(value).replace(tzinfo=None), kind)
            elif isinstance(value, str) and not pa.types.is_decimal(kind):
                value = pa.scalar(value).cast(kind)
            elif pa.types.is_decimal(kind):
                value = Decimal(value)
        except (pa.ArrowException, ValueError, ArithmeticError):
            raise SketchError(f"{value!r} is not a value of column {field.name!r}, which is {kind}") from None
        if pa.types.is_floating(kind):
            # In Spark NaN is above every number; in Arrow it is neither above nor below.
            value = value if isinstance(value, pa.Scalar) else pa.scalar(float(value))
            if math.isnan(value.as_py()):
                return comparison(column.is_nan().cast(pa.int8()), 1)
            test = comparison(column, value)
            return test | column.is_nan() if comparison in (operator.gt, operator.ge, operator.ne) else test
        if isinstance(value, Decimal) and (pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
            return _compare_exactly(column, kind, comparison, value)
        return comparison(column, value)

    def _constant(self) -> Any:
        if number := self._next("number"):
            return Decimal(number)
        if word := self._next("word", one_of=["TRUE", "FALSE", "NULL"]):
            return {"TRUE": True, "FALSE": False, "NULL": None}[word.upper()]
        self._next("word", one_of=["DATE", "TIMESTAMP", "TIMESTAMP_NTZ"])  # the column's type decides
        text = self._next("text")
        if text is None:
            raise self._unexpected()
        return re.sub(r"\\(.)|'(')" if text[0] == "'" else r"\\(.)()", r"\1\2", text[1:-1])


def _compare_exactly(column: pc.Expression, kind: pa.DataType, comparison: Any, value: Decimal) -> pc.Expression:
    """Compare with a constant of the column's own type: Arrow's casts can round, or defeat its statistics."""
    decimal = pa.types.is_decimal(kind)
    scale, most = (kind.scale, 10**kind.precision - 1) if decimal else (0, 2 ** (kind.bit_width - 1) - 1)
    units = Fraction(value) * 10**scale
    whole = math.floor(units) if comparison in (operator.gt, operator.le) else math.ceil(units)
    never_equal = whole != units and comparison in (operator.eq, operator.ne)
    if never_equal or not -most - (not decimal) <= whole <= most:
        # Every row compares as 0 does, but NULL stays NULL.
        return column == column if comparison(0, units) else column != column
    return comparison(column, pa.scalar(Decimal(f"{whole}e-{scale}") if decimal else whole, kind))


def _any(tests: list[pc.Expression]) -> pc.Expression:
    """OR as a balanced tree, which a long list needs."""
    half = len(tests) // 2
    return tests[0] if len(tests) == 1 else _any(tests[:half]) | _any(tests[half:])
