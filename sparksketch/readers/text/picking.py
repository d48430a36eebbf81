"""Which columns `describe` takes when none is named, and why it leaves out one that looks numeric."""

from __future__ import annotations

from collections.abc import Sequence

from sparksketch.readers.text.lines import shown
from sparksketch.readers.text.survey import Survey


def holds_numbers(surveys: Sequence[Survey]) -> bool:
    """A few bad values do not make a column text, nor does an unknown code page: they are reported. Codes do."""
    if any(survey.forced for survey in surveys):
        return True
    numeric = sum(s.numeric + (s.numberlike if "undecoded number" in s.first else 0) for s in surveys)
    return _with_codes(surveys) is None and 2 * numeric >= sum(s.present for s in surveys) > 0


def why_left_out(surveys: Sequence[Survey]) -> str | None:
    """For a column that does not hold numbers. None if it does not look as if it did."""
    present = sum(survey.present for survey in surveys)
    numeric = sum(survey.numeric for survey in surveys)
    numberlike = sum(survey.numberlike for survey in surveys)
    if with_codes := _with_codes(surveys):
        return f"{shown(with_codes.first['padded'].value)} looks like a code; to describe it, name it with --column"
    if numberlike and 3 * numberlike >= present - numeric:
        survey = next(survey for survey in surveys if survey.numberlike)
        line, value = survey.first["numberlike"]
        return f"{shown(value)} ({survey.where}, line {line}) is not a number: {survey.advice(value)}"
    return f"only {numeric:,} of its {present:,} values are numbers" if numeric else None


def _with_codes(surveys: Sequence[Survey]) -> Survey | None:
    return next((s for s in surveys if "padded" in s.first and "fraction ." not in s.first), None)
