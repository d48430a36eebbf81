"""Numbers such as 1,234 that lack their quotes. Empty fields at the ends of rows can hide that they were split."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.chunks import Witness, excerpt, first_witness, matching

_SIGNS = r"[^,0-9A-Za-z.]{0,8}"  # such as a minus, a bracket or the bytes of a currency sign
_BEFORE = rf"(?:^|,){_SIGNS}(?:[A-Z]{{3}} ?|[A-Za-z]{{1,2}}(?:\$|\.? ))?{_SIGNS}"
_AFTER = rf"{_SIGNS}(?:[A-Za-z]{{1,3}})?"
_THOUSANDS = rf"{_BEFORE}[1-9]\d{{0,2}},\d{{3}}(?:\.\d+)?{_AFTER}"
_TWO_INTEGERS = rf"{_BEFORE}\d[\d.]*,\d+{_AFTER}"


@dataclass
class _RowsOfOneWidth:
    thousands: Witness | None = None
    final_thousands: Witness | None = None  # with nothing after it
    two_integers: Witness | None = None
    has_no_thousands: bool = False  # in some row
    ends_in_other_number: bool = False  # so that the last column does hold numbers of its own


class Commas:
    """Compares rows of different widths. A split number makes its row wider than the header or than other rows."""

    def __init__(self, header_width: int, where: str) -> None:
        self._header_width, self._where = header_width, where
        self._by_width: dict[int, _RowsOfOneWidth] = {}

    def can_learn_from(self, widths: Array) -> bool:
        """Most files are as wide as their header throughout, and their first rows say all that is needed."""
        usual = self._by_width.get(self._header_width)
        return usual is None or bool((widths != self._header_width).any()) or len(self._by_width) > 1

    def add(self, lines: Array, rows: pa.Array, bare_rows: pa.Array, widths: Array) -> None:
        """`bare_rows` are the rows with their quoted fields emptied."""
        thousands = matching(bare_rows, rf"{_THOUSANDS}[,\n]")
        two_integers = matching(bare_rows, rf"{_TWO_INTEGERS}[,\n]")
        ends_in_thousands = matching(bare_rows, rf"{_THOUSANDS}[, ]*\n$")
        ends_in_other_number = matching(bare_rows, rf"\d{_AFTER}[, ]*\n$") & ~ends_in_thousands
        for width in np.unique(widths).tolist():
            these, seen = widths == width, self._by_width.setdefault(width, _RowsOfOneWidth())
            seen.thousands = seen.thousands or first_witness(these & thousands, lines, rows)
            seen.final_thousands = seen.final_thousands or first_witness(these & ends_in_thousands, lines, rows)
            seen.two_integers = seen.two_integers or first_witness(these & two_integers, lines, rows)
            seen.has_no_thousands |= bool((these & ~thousands).any())
            seen.ends_in_other_number |= bool((these & ends_in_other_number).any())

    def check(self) -> None:
        suspects = [suspect for width in self._by_width if (suspect := self._suspect(width))]
        if suspects:
            line, row = min(suspects)
            raise SketchError(
                f"{self._where}, line {line}: {excerpt(row)} may have more fields than it should, from a number with a "
                "comma in it: put such numbers in quotes, or pass --ragged-rows if every comma ends a field"
            )

    def _suspect(self, width: int) -> Witness | None:
        rows, narrowest = self._by_width[width], min(self._by_width)
        past_header, past_others = width > self._header_width, width > narrowest
        if past_header and past_others:
            usual = any(other.two_integers for each, other in self._by_width.items() if each < width)
            return rows.thousands or (None if usual else rows.two_integers)
        if past_header:  # as is every row: that may be the writer's habit
            return None if rows.has_no_thousands else rows.thousands
        return rows.final_thousands if past_others and not rows.ends_in_other_number else None
