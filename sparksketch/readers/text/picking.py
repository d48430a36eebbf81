"""Which columns are read when none is named, and why it leaves out one that looks numeric."""

from __future__ import annotations

from collections.abc import Sequence

from sparksketch.errors import SketchError
from sparksketch.readers.text.chunks import excerpt
from sparksketch.readers.text.columns import Columns
from sparksketch.readers.text.survey import Survey


def pick(reader: Columns, where: str) -> tuple[list[str], list[str]]:
    """The columns of values, and a note on each other one that looks numeric."""
    if reader.values:
        return reader.values, []
    picked = [name for name in reader.others if _holds_numbers(reader.surveys_of(name))]
    notes = _notes_on_left_out(reader, set(picked))
    if not picked:
        advice = "; ".join(notes[:3]) or "name the columns with --column"
        raise SketchError(f"{where} has no column of numbers: {advice}")
    return picked, notes


def _notes_on_left_out(reader: Columns, picked: set[str]) -> list[str]:
    reasons = {repr(name): _why_left_out(reader.surveys_of(name)) for name in reader.others if name not in picked}
    reasons |= {repr(name): "its numbers are inside lists" for name in reader.lists if name not in picked}
    for label in reader.unnamed:
        if any(survey.numeric or survey.numberlike for survey in reader.surveys_of(label)):
            reasons[label] = "it has no name in the header"
    return [f"column {name} is left out: {reason}" for name, reason in reasons.items() if reason]


def _holds_numbers(surveys: Sequence[Survey]) -> bool:
    """A few bad values do not make a column text, nor does an unknown code page: they are reported. Codes do."""
    if any(survey.forced for survey in surveys):
        return True
    if _first_with_codes(surveys):
        return False
    present = sum(survey.present for survey in surveys)
    numeric = sum(survey.numeric for survey in surveys)
    undecoded = sum(survey.numberlike for survey in surveys if "undecoded number" in survey.first)
    return 2 * (numeric + undecoded) >= present > 0


def _why_left_out(surveys: Sequence[Survey]) -> str | None:
    """For a column that does not hold numbers. None if it does not look as if it did."""
    present = sum(survey.present for survey in surveys)
    numeric = sum(survey.numeric for survey in surveys)
    numberlike = sum(survey.numberlike for survey in surveys)
    if with_codes := _first_with_codes(surveys):
        return f"{excerpt(with_codes.first['padded'].value)} looks like a code; to describe it, name it with --column"
    if numberlike and 3 * numberlike >= present - numeric:
        survey = next(survey for survey in surveys if survey.numberlike)
        line, value = survey.first["numberlike"]
        return f"{excerpt(value)} ({survey.where}, line {line}) is not a number: {survey.advice(value)}"
    return f"only {numeric:,} of its {present:,} values are numbers" if numeric else None


def _first_with_codes(surveys: Sequence[Survey]) -> Survey | None:
    return next((s for s in surveys if "padded" in s.first and "fraction ." not in s.first), None)
