"""Cells that are not UTF-8, in a file that does not name its code page. They are never used, only told apart."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array
from sparksketch.readers import names
from sparksketch.readers.text import numbers
from sparksketch.readers.text.chunks import as_mask, matching

_WITH_WIDE_DIGITS = ("cp932", "gbk", "cp949", "big5")
_SAMPLE = 20
_UNKNOWN = "\ufffd"


def outlined(cells: pa.Array) -> tuple[pa.Array, Array]:
    """Text that keeps enough of each such cell to tell whether it may be a number, and which cells those are."""
    odd = [cell for cell in pc.unique(cells).drop_null().to_pylist() if not _is_utf8(cell)]
    undecoded = pc.is_in(cells, pa.array(odd, pa.binary()))
    if _are_wide_numbers(odd[:_SAMPLE]):
        outlines = pa.scalar(_UNKNOWN + "0")
    else:
        # A character of an East Asian code page may end in an ASCII byte.
        ascii_only = pc.replace_substring_regex(cells, r"(?:[\x80-\xff][@-~]?)+", "\x1a").cast(pa.string())
        outlines = pc.replace_substring(ascii_only, "\x1a", _UNKNOWN)
    decoded = pc.if_else(undecoded, b"", cells).cast(pa.string())
    return pc.if_else(undecoded, outlines, decoded), as_mask(undecoded)


def _are_wide_numbers(cells: list[bytes]) -> bool:
    readings = (pa.array([cell.decode(page, "replace") for cell in cells]) for page in _WITH_WIDE_DIGITS)
    return any(matching(pc.utf8_normalize(texts, "NFKC"), numbers.NUMBERLIKE).all() for texts in readings)


def _is_utf8(cell: bytes) -> bool:
    return names.is_decoded(cell.decode(errors="surrogateescape"))
