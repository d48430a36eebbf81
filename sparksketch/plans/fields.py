"""Columns as the verbs see them. Types go by their Spark SQL names, whatever the engine."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.items.types import MAX_DIGITS, TIME, UNTYPED, ItemType, SparkType, TypeLike, item_type

SUFFIX = "_sketch"
# Field metadata that tells later verbs a sketch column's result type without a job to look.
ANSWER_TYPE = "sparksketch.answer_type"
# And what kind of sketches it holds: the bytes of an empty one, in hexadecimal.
TEMPLATE = "sparksketch.template"
USUAL_TIME_DIGITS = 6
_INTEGERS = ("tinyint", "smallint", "int", "bigint")
_NUMBER_TYPE = re.compile(r"\((u?int\d|halffloat|float|double|decimal)")  # as a scan names what it cannot read
_MOST_SHOWN = 30  # names in a message


@dataclass(frozen=True)
class Field:
    name: str
    type_name: str
    note: str | None = None  # under `ANSWER_TYPE`
    template: str | None = None  # under `TEMPLATE`

    @property
    def is_binary(self) -> bool:
        return self.type_name == "binary"

    @property
    def is_marked_as_sketches(self) -> bool:
        return self.is_binary and (self.note is not None or self.name.endswith(SUFFIX))

    @property
    def is_integer(self) -> bool:
        return self.type_name in _INTEGERS

    @property
    def is_numeric(self) -> bool:
        return self.is_integer or self.type_name in ("float", "double") or self.type_name.startswith("decimal")

    @property
    def is_wide_decimal(self) -> bool:
        precision = re.match(r"decimal\((\d+)", self.type_name)
        return precision is not None and int(precision[1]) > MAX_DIGITS

    def item_type(self) -> ItemType:
        if self.type_name.startswith("string collate"):
            raise collation_refusal(self.type_name)
        return UNTYPED if self.type_name == "void" else item_type(self.type_name)


def backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def unreadable_numbers(refused: Mapping[str, str]) -> dict[str, str]:
    """The numeric ones among the columns that a scan refuses, each with the reason."""
    return {name: why for name, why in refused.items() if _NUMBER_TYPE.search(why)}


def collation_refusal(type_name: str) -> SketchError:
    return SketchError(f"strings are sketched in UTF-8 byte order, not as {type_name}: cast them to string")


def time_digits(type_name: str) -> int | None:
    """The precision in the name of a TIME type; None for any other name."""
    found = re.fullmatch(r"time ?\( ?(\d) ?\)", type_name.strip().lower())
    return int(found[1]) if found else None


def roomy_name(dtype: ItemType, declared: str) -> str:
    """The name of a type that holds the values of `declared`, and those that they are likely to be merged with."""
    digits = time_digits(declared) or 0
    return f"time({digits})" if dtype == TIME and digits > USUAL_TIME_DIGITS else str(dtype)


def roomy_type(dtype: TypeLike) -> str:
    """`roomy_name` for a `dtype=` argument."""
    return roomy_name(item_type(dtype), dtype.simpleString() if isinstance(dtype, SparkType) else str(dtype))


@dataclass(frozen=True)
class ResultType:
    """The type in which a result column is computed, and any casts by which the engine then gives it its own."""

    arrow: pa.DataType
    casts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Output:
    """A column of a verb's result, after the keys."""

    name: str
    type: ResultType
    notes: Mapping[str, str] = field(default_factory=dict)  # its metadata


class Names:
    """The names of a table's columns, compared as its engine compares them."""

    def __init__(self, names: Sequence[str], *, case_sensitive: bool) -> None:
        self.all = list(names)
        self.fold = str if case_sensitive else str.lower
        self._spellings: dict[str, list[str]] = {}
        for name in names:
            self._spellings.setdefault(self.fold(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return self.fold(name) in self._spellings

    def own_spelling(self, name: str) -> str | None:
        matches = self._spellings.get(self.fold(name), [])
        if len(matches) > 1:
            raise SketchError(f"the name {name!r} is ambiguous: {len(matches)} columns have it")
        return matches[0] if matches else None

    def require(self, name: str) -> str:
        """The own spelling of a column that must be there."""
        own = self.own_spelling(name)
        if own is None:
            raise self.no_such_column(name)
        return own

    def no_such_column(self, name: str) -> SketchError:
        shown = ", ".join(map(repr, self.all[:_MOST_SHOWN])) + (", ..." if len(self.all) > _MOST_SHOWN else "")
        return SketchError(f"there is no column {name!r}; the columns are {shown}")

    def check_distinct(self, result: Sequence[str]) -> None:
        seen = set()
        for name in result:
            if self.fold(name) in seen:
                raise SketchError(f"the result would have two columns named {name!r}: drop or rename one")
            seen.add(self.fold(name))
