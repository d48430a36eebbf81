"""The grammar of a computed column in SQL text."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Container, Sequence
from decimal import Decimal

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP
from sparksketch.readers.computed import arithmetic, dates
from sparksketch.readers.computed.casts import cast
from sparksketch.readers.computed.formula import MOST_DEPTH, Formula
from sparksketch.readers.computed.numbers import MOST_DIGITS
from sparksketch.readers.computed.rules import SqlRules
from sparksketch.readers.tokens import TokenReader

_TOKEN = re.compile(
    r"""\s*(?: (?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?[lLdD]?(?!\w)) | (?P<word>\w+)
    | `(?P<name>(?:[^`]|``)*)` | (?P<text>'[^'\\]*'|"[^"\\]*") | (?P<sign>-(?!-)|[+*/%(),.]) )""",
    re.VERBOSE,
)
_TYPES = {
    **{"tinyint": pa.int8(), "byte": pa.int8(), "smallint": pa.int16(), "short": pa.int16(), "int": pa.int32()},
    **{"integer": pa.int32(), "bigint": pa.int64(), "long": pa.int64(), "float": pa.float32(), "real": pa.float32()},
    **{"double": pa.float64(), "boolean": pa.bool_(), "string": pa.string(), "date": pa.date32()},
    **{"timestamp_ltz": INSTANT, "timestamp_ntz": LOCAL_TIMESTAMP},
}
_CAST_FUNCTIONS = ("tinyint", "smallint", "int", "bigint", "float", "double", "boolean", "string", "date", "timestamp")
_GRAMMAR = (
    "columns, their fields and constants, with + - * / % DIV, cast, try_cast, abs, date, to_date, date_trunc, "
    f"{', '.join(dates.PARTS)}. For anything else give a PyArrow expression"
)


class FormulaParser(TokenReader):
    def __init__(self, text: str, find: Callable[[Sequence[str]], Formula], rules: SqlRules) -> None:
        """`find` gives a column by its name and those of any fields."""
        super().__init__(text, _TOKEN, f"it can have {_GRAMMAR}")
        self._find = find
        self._rules = rules
        self._nesting = 0

    def parse(self) -> Formula:
        formula = self._sum()
        if self._at < len(self._text):
            raise self._unexpected()
        return formula

    def _need(self, *kinds: str, one_of: Container[str] | None = None) -> str:
        value = self._take(*kinds, one_of=one_of)
        if value is None:
            raise self._unexpected()
        return value

    def _skip(self, sign: str) -> bool:
        return self._take("sign", one_of=[sign]) is not None

    def _expect(self, word: str) -> None:
        self._need("sign", "word", one_of=[word])

    def _chain(self, operand: Callable[[], Formula], signs: Sequence[str]) -> Formula:
        formula = operand()
        while sign := self._take("sign", "word", one_of=signs):
            formula = arithmetic.binary(sign.upper(), formula, operand(), self._rules)
        return formula

    def _sum(self) -> Formula:
        return self._chain(self._product, ["+", "-"])

    def _product(self) -> Formula:
        return self._chain(self._factor, ["*", "/", "%", "DIV"])

    def _factor(self) -> Formula:
        self._nesting += 1
        if self._nesting > MOST_DEPTH:
            raise SketchError(f"it is nested more than {MOST_DEPTH} deep")
        is_negative = self._skip("-")
        number = self._take("number")
        if number is not None:
            formula = Formula.of_literal(_number("-" * is_negative + number.lower()))
        else:
            formula = arithmetic.unary("negate", self._factor(), self._rules) if is_negative else self._atom()
        self._nesting -= 1
        return formula

    def _atom(self) -> Formula:
        if self._skip("("):
            formula = self._sum()
            self._expect(")")
            return formula
        quoted = self._take("text")
        if quoted is not None:
            return Formula.of_constant(pa.scalar(self._unquoted(quoted)))
        word = self._take("word")
        if word is not None and self._skip("("):
            formula = self._call(word.lower())
            self._expect(")")
            return formula
        names = [word or self._need("name")]
        while self._skip("."):
            names.append(self._need("word", "name"))
        return self._find([name.replace("``", "`") for name in names])

    def _unquoted(self, quoted: str) -> str:
        if quoted.startswith('"'):
            self._rules.require_usual("ansi.doubleQuotedIdentifiers", False)
        return quoted[1:-1]

    def _call(self, function: str) -> Formula:
        """From after the opening bracket to before the closing one."""
        rules = self._rules
        if function in ("cast", "try_cast"):
            value = self._sum()
            self._expect("AS")
            return cast(value, self._type(self._need("word").lower()), rules, tries=function == "try_cast")
        if function == "date_trunc":
            unit = self._unquoted(self._need("text"))
            self._expect(",")
            return dates.truncated(unit, self._sum(), rules)
        if function in (*_CAST_FUNCTIONS, "to_date"):
            return cast(self._sum(), self._type(function.removeprefix("to_")), rules)
        if function in dates.PARTS:
            return dates.part(function, self._sum(), rules)
        if function == "abs":
            return arithmetic.unary("abs", self._sum(), rules)
        raise SketchError(f"a scan has no function {function}; an expression can have {_GRAMMAR}")

    def _type(self, name: str) -> pa.DataType:
        if name == "timestamp":
            return LOCAL_TIMESTAMP if self._rules.timestamps_are_local else INSTANT
        if name in ("decimal", "numeric", "dec"):
            return self._decimal_type()
        if name not in _TYPES:
            raise SketchError(f"a scan does not cast to {name}")
        return _TYPES[name]

    def _decimal_type(self) -> pa.DataType:
        precision, scale = "10", "0"
        if self._skip("("):
            precision = self._need("number")
            scale = self._need("number") if self._skip(",") else "0"
            self._expect(")")
        if not ((precision + scale).isdigit() and max(int(scale), 1) <= int(precision) <= MOST_DIGITS):
            raise SketchError(f"there is no type decimal({precision},{scale})")
        return pa.decimal128(int(precision), int(scale))


def _number(text: str) -> pa.Scalar:
    """Typed as in Spark: `1` is an int, `1L` a bigint, `1.5` a decimal, and `1e3` and `1.5D` are doubles."""
    digits = text.rstrip("ld")
    is_whole = digits.lstrip("-").isdigit()
    if text.endswith("l") and not (is_whole and -(2**63) <= Decimal(digits) < 2**63):
        raise SketchError(f"{digits} is not a bigint")
    if text.endswith("d") or "e" in text:
        if math.isinf(float(digits)):
            raise SketchError(f"{digits[:50]} is too large for a double")
        return pa.scalar(float(digits))
    value = Decimal(digits)
    if is_whole and -(2**63) <= value < 2**63:
        is_int = -(2**31) <= value < 2**31 and not text.endswith("l")
        return pa.scalar(int(value), pa.int32() if is_int else pa.int64())
    scale = len(digits.partition(".")[2])
    precision = max(len(value.as_tuple().digits), scale)
    if precision > MOST_DIGITS:
        raise SketchError(f"the number {digits[:50]} has more than {MOST_DIGITS} digits")
    return pa.scalar(value, pa.decimal128(precision, scale))
