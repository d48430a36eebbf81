"""What a filter requires of a row, in terms that a table's statistics can rule out. It may require more than this."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TypeAlias

import pyarrow as pa

from sparksketch.readers.parquet.filters import pickled_tree, steps_of
from sparksketch.readers.parquet.pruning import Filter

_STEP = re.compile(r"(call|end|field_ref|nested_field_ref|literal|options): '(.*)'")
_MOST_DEPTH = 100
_MOST_CHOICES = 200
_MIRRORED = {"less": "greater", "less_equal": "greater_equal", "greater": "less", "greater_equal": "less_equal"}
_MIRRORED |= {"equal": "equal", "not_equal": "not_equal"}
_NEGATED = {"less": "greater_equal", "less_equal": "greater", "greater": "less_equal", "greater_equal": "less"}
_NEGATED |= {"equal": "not_equal", "not_equal": "equal", "is_null": "is_valid", "is_valid": "is_null"}


@dataclass(frozen=True)
class ColumnTest:
    column: str
    function: str  # Arrow's name: a comparison, `is_null` or `is_valid`
    value: pa.Scalar | None = None  # of the column's type


@dataclass(frozen=True)
class Junction:
    needs_all: bool
    parts: list[Requirement]


Requirement: TypeAlias = ColumnTest | Junction
NO_REQUIREMENT = Junction(needs_all=True, parts=[])


@dataclass
class _Call:
    function: str
    arguments: list[_Call | str | pa.Scalar] = field(default_factory=list)  # text is a column's name
    options: pa.StructScalar | None = None


def requirement_of(row_filter: Filter | None) -> Requirement:
    tree = None if row_filter is None else _tree(row_filter)
    if row_filter is None or tree is None:
        return NO_REQUIREMENT
    return _requirement(tree, row_filter.schema, negated=False)


def _tree(row_filter: Filter) -> _Call | str | pa.Scalar | None:
    """None for a tree that is too deep, or has nested fields or anything else that is not understood."""
    pickled = pickled_tree(row_filter.expression)
    constants, lines = pickled.get_batch(0), steps_of(pickled)
    open_calls = [_Call("")]
    for line in lines[lines.index("-- schema metadata --") + 1 :]:
        step = _STEP.fullmatch(line)
        if step is None or step[1] == "nested_field_ref" or len(open_calls) > _MOST_DEPTH:
            return None
        kind, text = step.groups()
        if kind == "call":
            open_calls.append(_Call(text))
        elif kind == "end":
            finished = open_calls.pop()
            open_calls[-1].arguments.append(finished)
        elif kind == "options":
            open_calls[-1].options = constants.column(int(text))[0]
        else:
            open_calls[-1].arguments.append(text if kind == "field_ref" else constants.column(int(text))[0])
    return open_calls[0].arguments[0]


def _requirement(node: _Call | str | pa.Scalar, schema: pa.Schema, *, negated: bool) -> Requirement:
    if isinstance(node, str) and node in schema.names:
        return ColumnTest(node, "equal", pa.scalar(not negated))
    if not isinstance(node, _Call):
        return NO_REQUIREMENT
    if node.function == "invert":
        return _requirement(node.arguments[0], schema, negated=not negated)
    if node.function in ("and", "and_kleene", "or", "or_kleene"):
        parts = [_requirement(argument, schema, negated=negated) for argument in node.arguments]
        return Junction(needs_all=node.function.startswith("and") != negated, parts=parts)
    if node.function in _MIRRORED and isinstance(node.arguments[1], str):
        node = _Call(_MIRRORED[node.function], node.arguments[::-1])
    return _column_requirement(node, schema, negated=negated)


def _column_requirement(call: _Call, schema: pa.Schema, *, negated: bool) -> Requirement:
    column, *others = call.arguments or [None]
    if not isinstance(column, str) or column not in schema.names:
        return NO_REQUIREMENT
    kind = schema.field(column).type
    if pa.types.is_floating(kind) or pa.types.is_nested(kind):  # statistics leave out NaN
        return NO_REQUIREMENT
    if call.function == "is_in" and call.options is not None and not negated:
        choices = call.options["value_set"].values
        if len(choices) <= _MOST_CHOICES:
            return Junction(needs_all=False, parts=[_comparison(column, "equal", value, kind) for value in choices])
    if call.function not in _NEGATED:
        return NO_REQUIREMENT
    function = _NEGATED[call.function] if negated else call.function
    return _comparison(column, function, others[0], kind) if others else ColumnTest(column, function)


def _comparison(column: str, function: str, value: object, kind: pa.DataType) -> Requirement:
    if not (isinstance(value, pa.Scalar) and value.is_valid):
        return NO_REQUIREMENT
    alike = (pa.types.is_integer, pa.types.is_decimal, pa.types.is_timestamp)
    if value.type != kind and not any(is_one(value.type) and is_one(kind) for is_one in alike):
        return NO_REQUIREMENT
    try:
        return ColumnTest(column, function, value.cast(kind))
    except pa.ArrowException:  # the column's type cannot hold it exactly
        return NO_REQUIREMENT
