"""`withColumn`: a reader with one more column, or with another meaning for one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError, error_context
from sparksketch.readers.computed.arrow_expressions import arrow_formula
from sparksketch.readers.computed.formula import Formula
from sparksketch.readers.computed.grammar import FormulaParser
from sparksketch.readers.computed.rules import SqlRules
from sparksketch.readers.names import missing
from sparksketch.readers.parquet.columns import MEMBER, ScanColumns, dotted
from sparksketch.readers.parquet.reader import ScanReader
from sparksketch.readers.parquet.schema import find_name
from sparksketch.readers.parquet.settings import Session


def with_column(reader: ScanReader, name: str, expression: str | pc.Expression, session: Session) -> ScanReader:
    if not (isinstance(name, str) and name):
        raise SketchError(f"the name of a column must be text, not {name!r}")
    with error_context(f"cannot compute column {name!r}"):
        formula = _formula(reader, expression, SqlRules(session)).as_computed()
    columns = reader.columns
    replaced = find_name(name, [*columns.types, *columns.refused], reader.settings.case_sensitive, "the scan")
    types = {name if old == replaced else old: kind for old, kind in columns.types.items()} | {name: formula.kind}
    is_renamed = formula.function is None and formula.constant is None
    notes = reader.sources.metadata.get(formula.sources[0], {}) if is_renamed else {}
    refused = {old: reason for old, reason in columns.refused.items() if old != replaced}
    return replace(
        reader,
        columns=ScanColumns(types, columns.metadata | {name: notes}, refused),
        wanted=list(types),
        computed={**reader.computed, name: formula},
    )


def _formula(reader: ScanReader, expression: str | pc.Expression, rules: SqlRules) -> Formula:
    if isinstance(expression, str):
        return FormulaParser(expression, partial(_find, reader), rules).parse()
    if isinstance(expression, pc.Expression):
        return arrow_formula(expression, reader.columns, reader.formula, rules)
    raise SketchError(f"give SQL text or a pyarrow.compute expression, not a {type(expression).__name__}")


def _find(reader: ScanReader, names: Sequence[str]) -> Formula:
    """A column, or a field in it. One of a stored struct is read alone, so the others may be of any type."""
    case_sensitive = reader.settings.case_sensitive
    column = _own_name(names[0], [*reader.columns.types, *reader.columns.refused], case_sensitive, "the scan")
    computed = reader.computed.get(column)
    if computed is not None and (computed.function is not None or computed.constant is not None):
        for name in names[1:]:
            computed = _field_of(computed, name, case_sensitive, repr(column))
        return computed
    source = column if computed is None else computed.sources[0]
    for name in names[1:]:
        members = [member.rpartition(MEMBER) for member in reader.sources.members]
        choices = [own for parent, _, own in members if parent == source]
        source += MEMBER + _own_name(name, choices, case_sensitive, repr(dotted(source)))
    return Formula.of_source(source, reader.sources.type_of(source))


def _field_of(struct: Formula, name: str, case_sensitive: bool, where: str) -> Formula:
    kind = struct.plain_type
    choices = [member.name for member in kind] if pa.types.is_struct(kind) else []
    position = choices.index(_own_name(name, choices, case_sensitive, where))
    return Formula.of_call(kind[position].type, partial(_member, position), struct)


def _member(position: int, struct: pa.Array) -> pa.Array:
    return pc.struct_field(struct, [position])


def _own_name(name: str, choices: Sequence[str], case_sensitive: bool, where: str) -> str:
    if not choices:
        raise SketchError(f"{where} is not a struct whose fields a scan can read, so it has no {name!r}")
    own = find_name(name, choices, case_sensitive, where)
    if own is None:
        raise missing(name, choices, where)
    return own
