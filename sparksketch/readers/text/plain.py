"""Numbers as a program writes them. Most cells are such, and a block of them needs no regular expression."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers.text.chunks import bytes_of, offsets_in

MOST_DECIMALS = 15


class PlainNumbers(NamedTuple):
    doubles: pa.Array  # NULL for an empty cell
    decimals: Array  # as written
    are_integers: bool  # whether no cell has a point or a letter
    has_padding: bool  # whether one starts with a zero that no point follows


def read_plain(cells: pa.Array) -> PlainNumbers | None:
    """Of binary or string cells; None unless each is empty, or digits with at most a sign, a point and an exponent.

    The words for infinity and NaN pass too.
    """
    data, offsets = bytes_of(cells), offsets_in(cells)
    lengths = np.diff(offsets)
    filled = cells if lengths.all() else pc.if_else(lengths > 0, cells, None)
    try:
        # Arrow would spell out an error for every cell of a column that holds none, so a few are tried first.
        filled[:16].cast(pa.float64())
        doubles = filled.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    decimals = np.zeros(len(cells), np.int64)
    points, letters = np.flatnonzero(data == ord(".")), np.flatnonzero(data > ord("9"))
    # A cell has at most one point, so as many points as cells are one in each.
    with_point = np.arange(len(cells)) if len(points) == len(cells) else offsets.searchsorted(points, "right") - 1
    decimals[with_point] = np.minimum(offsets[1:][with_point] - points - 1, MOST_DECIMALS)
    exponents = letters[data[letters] | 0x20 == ord("e")]
    decimals[offsets.searchsorted(exponents, "right") - 1] = MOST_DECIMALS
    starts = offsets[:-1][lengths > 1]
    after_zero = data[starts[data[starts] == ord("0")] + 1]
    return PlainNumbers(doubles, decimals, not (len(points) or len(letters)), bool((after_zero >= ord("0")).any()))
