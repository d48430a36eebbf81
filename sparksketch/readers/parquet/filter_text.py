"""The grammar of a filter in SQL text."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from decimal import Decimal
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.comparisons import Comparer, Constant, Text, join_balanced
from sparksketch.readers.parquet.schema import find_name
from sparksketch.readers.parquet.settings import Session
from sparksketch.readers.tokens import TokenReader

MOST_NESTING = 200
MOST_COMPARISONS = 2_000  # Arrow turns a chain of ANDs or ORs into a tree as deep as the chain is long
# So many constants of a filter's IN lists are compared one by one, which lets statistics rule each out.
MOST_SPELLED_OUT = 500
TOO_MANY_COMPARISONS = f"it chains more than {MOST_COMPARISONS:,} comparisons, the limit on its depth; use IN for lists"

_TOKEN = re.compile(
    r"""\s*(?: (?P<number>[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?(?![\w.])) | (?P<word>\w+)
    | `(?P<name>(?:[^`]|``)*)` | (?P<text>'(?:[^'\\]|\\['"\\]|'')*'|"(?:[^"\\]|\\['"\\])*")
    | (?P<sign><=|>=|<>|!=|==|[=<>(),]) )""",
    re.VERBOSE,
)
_OPERATORS = {
    **{"=": operator.eq, "==": operator.eq, "!=": operator.ne, "<>": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_WORDS = {"TRUE": True, "FALSE": False, "NULL": None}
_LITERAL_TYPES = ("DATE", "TIME", "TIMESTAMP", "TIMESTAMP_LTZ", "TIMESTAMP_NTZ")
_GRAMMAR = "a column compared with constants (=, !=, <, <=, >, >=, IN, BETWEEN, IS NULL), with AND, OR and NOT"

Part = TypeVar("Part")


class FilterParser(TokenReader):
    def __init__(self, text: str, columns: ScanColumns, session: Session, case_sensitive: bool) -> None:
        self.columns_read: set[str] = set()
        super().__init__(text, _TOKEN, f"it can be {_GRAMMAR}")
        self._columns = columns
        self._session = session
        self._case_sensitive = case_sensitive
        self._nesting = 0
        self._comparisons = 0
        self._spelled_out = 0

    def parse(self) -> pc.Expression:
        try:
            expression = self._either()
        except RecursionError:  # the caller had used up most of the stack
            raise SketchError("it is nested too deep for the depth of Python's stack") from None
        if self._at < len(self._text):
            raise self._unexpected()
        return expression

    def _skip(self, word: str) -> bool:
        return self._take("word", "sign", one_of=[word]) is not None

    def _expect(self, word: str) -> None:
        if not self._skip(word):
            raise self._unexpected()

    def _series(self, part: Callable[[], Part], between: str) -> list[Part]:
        parts = [part()]
        while self._skip(between):
            parts.append(part())
        return parts

    def _either(self) -> pc.Expression:
        options = [self._series(self._term, "AND")]
        while self._skip("OR"):
            options.append(self._series(self._term, "AND"))
        return join_balanced(operator.or_, [join_balanced(operator.and_, terms) for terms in options])

    def _term(self) -> pc.Expression:
        negated = self._skip("NOT")
        if not (negated or self._skip("(")):
            return self._test(self._column())
        self._nesting += 1
        if self._nesting > MOST_NESTING:
            raise SketchError(f"it is nested too deep: the limit on the depth of brackets and NOTs is {MOST_NESTING}")
        if negated:
            inner = ~self._term()
        else:
            inner = self._either()
            self._expect(")")
        self._nesting -= 1
        return inner

    def _column(self) -> str:
        given = self._take("word", "name")
        if given is None:
            raise self._unexpected()
        refused = self._columns.refused
        name = find_name(given.replace("``", "`"), [*self._columns.types, *refused], self._case_sensitive, "the scan")
        if name is None:
            raise SketchError(f"there is no column {given!r}; it can be {_GRAMMAR}")
        if name in refused:
            raise SketchError(f"cannot scan column {name!r}: {refused[name]}")
        self.columns_read.add(name)
        return name

    def _count(self, comparisons: int) -> None:
        self._comparisons += comparisons
        if self._comparisons > MOST_COMPARISONS:
            raise SketchError(TOO_MANY_COMPARISONS)

    def _test(self, name: str) -> pc.Expression:
        self._count(1)
        comparer = Comparer(name, self._columns, self._session)
        sign = self._take("sign", one_of=_OPERATORS)
        if sign:
            return comparer.compare(_OPERATORS[sign], self._constant())
        is_null = self._skip("IS")
        negated = self._skip("NOT")
        if is_null:
            self._expect("NULL")
            test = pc.field(name).is_null()
        elif self._skip("IN"):
            test = self._list_test(comparer)
        elif self._skip("BETWEEN"):
            self._count(1)
            test = comparer.compare(operator.ge, self._constant())
            self._expect("AND")
            test &= comparer.compare(operator.le, self._constant())
        elif self._columns.types[name].arrow == pa.bool_() and not negated:
            test = pc.field(name)
        else:
            raise self._unexpected()
        return ~test if negated else test

    def _list_test(self, comparer: Comparer) -> pc.Expression:
        self._expect("(")
        constants = self._series(self._constant, ",")
        self._expect(")")
        one_by_one = self._spelled_out + len(constants) <= MOST_SPELLED_OUT
        if one_by_one:
            self._spelled_out += len(constants)
        return comparer.is_among(constants, one_by_one=one_by_one)

    def _constant(self) -> Constant:
        number = self._take("number")
        if number:
            return int(number) if re.fullmatch(r"[+-]?\d{1,18}", number) else Decimal(number)
        word = self._take("word", one_of=_WORDS)
        if word:
            return _WORDS[word.upper()]
        literal_type = self._take("word", one_of=_LITERAL_TYPES)
        quoted = self._take("text")
        if quoted is None:
            raise self._unexpected()
        return Text(self._unquoted(quoted), literal_type and literal_type.upper())

    def _unquoted(self, quoted: str) -> str:
        session, is_single = self._session, quoted.startswith("'")
        if "\\" in quoted and session.is_enabled("parser.escapedStringLiterals"):
            raise SketchError(f"{quoted} has a backslash, and spark.sql.parser.escapedStringLiterals is on")
        if not is_single and session.is_enabled("ansi.doubleQuotedIdentifiers"):
            raise SketchError(f"{quoted} is a name under spark.sql.ansi.doubleQuotedIdentifiers; put text in ' '")
        escape = r"\\(.)|'(')" if is_single else r"\\(.)()"
        return re.sub(escape, r"\1\2", quoted[1:-1])
