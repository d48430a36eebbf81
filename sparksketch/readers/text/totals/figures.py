"""A column's cells as doubles, read leniently and before its type is settled. They serve only to find totals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text import numbers
from sparksketch.readers.text.chunks import matching
from sparksketch.readers.text.plain import PlainNumbers, read_plain


class Figures(NamedTuple):
    values: Array  # NaN where a cell holds no number
    decimals: Array  # as written


def likely_mark(cells: pa.Array, units: Sequence[str], *, point_is_usual: bool) -> str:
    tidy = _tidied(cells, units)
    point, comma = (int(matching(tidy, numbers.pattern(mark)).sum()) for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    return "," if not point_is_usual and matching(tidy, r"^-?\d+\.\d{3}$").any() else "."


def read(cells: pa.Array, mark: str, units: Sequence[str], plain: PlainNumbers | None = None) -> Figures:
    """`plain` is the same cells, if they are plain numbers."""
    if mark == "." and plain is not None:
        return _summable(plain)
    encoded = cells.fill_null(b"").dictionary_encode()
    tidy = _tidied(encoded.dictionary, units)
    is_number = pc.match_substring_regex(tidy, numbers.pattern(mark))
    plain = read_plain(pc.if_else(is_number, numbers.without_grouping(tidy, mark), ""))
    assert plain is not None
    distinct, codes = _summable(plain), encoded.indices.to_numpy()
    return Figures(distinct.values[codes], distinct.decimals[codes])


def _tidied(cells: pa.Array, units: Sequence[str]) -> pa.Array:
    try:
        text = cells.cast(pa.string())
    except pa.ArrowInvalid:
        text = pc.replace_substring_regex(cells, r"[\x80-\xff]", "").cast(pa.string())
    return numbers.tidied(pc.utf8_trim_whitespace(text), units)


def _summable(plain: PlainNumbers) -> Figures:
    values = plain.doubles.to_numpy(zero_copy_only=False)
    summable = np.abs(values) < 1e100
    return Figures(np.where(summable, values, np.nan), np.where(summable, plain.decimals, 0))
