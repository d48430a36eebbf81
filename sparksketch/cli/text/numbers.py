"""Numbers as they are written: with either decimal mark, with groups of digits, and with a currency or percent sign."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_INFINITY = r"(?i:inf|infinity)"
_UNIT = r"[\p{Sc}%]"
_SPACE = r"[\p{Z}'\x{2019}]"
INTEGER = r"^-?\d+$"
PLAIN = rf"^-?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|{_INFINITY})$"
EITHER_WAY = r"^-?[1-9]\d{0,2}[.,]\d{3}$"


def pattern(mark: str) -> str:
    """Matches a tidied number with this decimal mark, the other mark being between thousands (or lakhs)."""
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return rf"^-?(?:(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}|{_INFINITY})$"


def tidied(text: pa.Array) -> pa.Array:
    """Without units and spaces between thousands, and with any sign as a leading hyphen."""
    odd = pc.match_substring_regex(text, r"[^0-9.,eE-]|-$").fill_null(False)
    if not pc.any(odd).as_py():
        return text
    part = text.filter(odd)
    wide = pc.match_substring_regex(part, r"^[ -~\x{ff01}-\x{ff5e}]*$")  # full-width forms; not ², which is no 2
    part = pc.if_else(wide, pc.utf8_normalize(part, "NFKC"), part)
    for found, wanted in [
        (r"[\x{2212}\x{2013}]", "-"),
        (r"\x{221e}", "inf"),
        (rf"^'?([-+(]?)\p{{Z}}*{_UNIT}\p{{Z}}*", r"\1"),
        (rf"\p{{Z}}*{_UNIT}(\)?)$", r"\1"),
        (r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2"),
        (r"^'?\+([^-])|^'([-\d])", r"\1\2"),
    ]:
        part = pc.replace_substring_regex(part, found, wanted)
    spaced = pc.match_substring_regex(part, rf"^-?\d{{1,3}}(?:{_SPACE}\d{{3}})+(?:[.,]\d*)?$")
    return pc.replace_with_mask(text, odd, pc.if_else(spaced, pc.replace_substring_regex(part, _SPACE, ""), part))


def units(text: pa.Array) -> pa.Array:
    """The currency or percent sign of each value, or nothing."""
    return pc.replace_substring_regex(text, r"[^\p{Sc}%]+", "")


def plain(tidy: pa.Array, mark: str) -> pa.Array:
    """As a program writes them."""
    if mark == ".":
        return pc.replace_substring(tidy, ",", "")
    return pc.replace_substring(pc.replace_substring(tidy, ".", ""), ",", ".")


def within(integers: pa.Array, limit: int) -> pa.Array:
    """Whether the magnitude of each integer, in plain text, is at most the limit."""
    digits = pc.utf8_ltrim(integers, "-0")
    size, most = pc.binary_length(digits), len(str(limit))
    return pc.or_(pc.less(size, most), pc.and_(pc.equal(size, most), pc.less_equal(digits, str(limit))))
