"""One type for each column of several files. Each file is read in its own way, and their types must agree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import LOCAL_TIMESTAMP
from sparksketch.readers.text.chunks import excerpt
from sparksketch.readers.text.columns import Columns
from sparksketch.readers.text.survey import Survey


def shared_schema(reader: Columns, used: Sequence[str]) -> pa.Schema:
    marks = {path: _shared_mark(surveys, used) for path, surveys in reader.surveys.items()}
    return pa.schema([(name, _shared_type(reader, name, marks)) for name in used])


def refuse_mixed_units(surveys: Sequence[Survey]) -> None:
    """Of several files. Each survey refuses a mixture within its own."""
    units = {survey.evident_units[0]: survey for survey in surveys if len(survey.evident_units) == 1}
    if len(units) > 1:
        first, second, *_ = (f"{excerpt(each.first[kind].value)} in {each.where}" for kind, each in units.items())
        raise SketchError(f"column {surveys[0].name!r} has two units: {first} and {second}")


def _shared_mark(surveys: Mapping[str, Survey], used: Sequence[str]) -> str | None:
    """The decimal mark on which the columns of a file agree."""
    marks = {surveys[name].evident_mark for name in used if name in surveys} - {None}
    return marks.pop() if len(marks) == 1 else None


def _shared_type(reader: Columns, name: str, marks: Mapping[str, str | None]) -> pa.DataType:
    found: dict[pa.DataType, Survey] = {}
    for path, surveys in reader.surveys.items():
        if name in surveys:
            kind = surveys[name].decide_type(marks[path])
            found.setdefault(kind, surveys[name])
    found.pop(pa.null(), None)
    if len(found) == 1:
        return next(iter(found))
    if name in reader.keys:
        return pa.string()
    if not found:
        return pa.float64()
    if set(found) == {pa.int64(), pa.float64()}:
        for survey in reader.surveys_of(name):
            survey.refuse_rounding(f"but {found[pa.float64()].where} has fractions")
        return pa.float64()
    if set(found) == {pa.date32(), LOCAL_TIMESTAMP}:
        return LOCAL_TIMESTAMP
    first, second, *_ = (f"{kind} in {survey.where}" for kind, survey in found.items())
    raise SketchError(f"column {name!r} is {first} and {second}")
