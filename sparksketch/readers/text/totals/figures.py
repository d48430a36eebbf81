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

_MOST_DECIMALS = 15


class Figures(NamedTuple):
    values: Array  # NaN where a cell holds no number
    decimals: Array  # as written


def likely_mark(cells: pa.Array, units: Sequence[str], *, point_is_usual: bool) -> str:
    tidy = _tidied(cells, units)
    point, comma = (int(matching(tidy, numbers.pattern(mark)).sum()) for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    return "," if not point_is_usual and matching(tidy, r"^-?\d+\.\d{3}$").any() else "."


def read(cells: pa.Array, mark: str, units: Sequence[str]) -> Figures:
    if mark == ".":
        try:
            return _of_plain(pc.if_else(pc.equal(cells, b""), None, cells).cast(pa.string()))
        except pa.ArrowInvalid:
            pass  # some cell is not as a program writes a number
    encoded = cells.fill_null(b"").dictionary_encode()
    tidy = _tidied(encoded.dictionary, units)
    plain = pc.if_else(
        pc.match_substring_regex(tidy, numbers.pattern(mark)), numbers.without_grouping(tidy, mark), None
    )
    distinct, codes = _of_plain(plain), encoded.indices.to_numpy()
    return Figures(distinct.values[codes], distinct.decimals[codes])


def _tidied(cells: pa.Array, units: Sequence[str]) -> pa.Array:
    try:
        text = cells.cast(pa.string())
    except pa.ArrowInvalid:
        text = pc.replace_substring_regex(cells, r"[\x80-\xff]", "").cast(pa.string())
    return numbers.tidied(pc.utf8_trim_whitespace(text), units)


def _of_plain(text: pa.Array) -> Figures:
    values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    point = pc.find_substring(text, ".").fill_null(-1).to_numpy()
    length = pc.binary_length(text).fill_null(0).to_numpy()
    decimals = np.where(point < 0, 0, np.minimum(length - point - 1, _MOST_DECIMALS))
    decimals[matching(text, "[eE]")] = _MOST_DECIMALS
    summable = np.abs(values) < 1e100
    return Figures(np.where(summable, values, np.nan), np.where(summable, decimals, 0))
