"""Numbers as they are written: with either decimal mark, with groups of digits, and with a currency or percent sign."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_INFINITY = r"(?i:inf|infinity)"
_UNIT = r"[\p{Sc}%]"
_SPACE = r"[\p{Z}'\x{2019}]"
INTEGER = r"^-?\d+$"
PLAIN = rf"^-?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|{_INFINITY})$"
EITHER_WAY = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
DASH = r"[-\x{2012}-\x{2015}\x{2212}]"
ZERO = r"^[^1-9]*$"  # of a number

_DIGITS = (
    rf"(?:\p{{Nd}}+(?:(?:[,\x{{fffd}}]|{_SPACE})\p{{Nd}}{{2,3}}|\.\d{{3}})*(?:[.,:/]\p{{Nd}}+)?|[.,]\d+){_EXPONENT}"
)
_SIGN = rf"(?:[+(]|{DASH})?\p{{Z}}*"
_CURRENCY = r"\pL{0,3}\p{Sc}|\pL{1,3}\.?\p{Z}|\p{Lu}{3}|kr\.?|Rs\.?|R|\\"  # Shift JIS has the yen sign at the backslash
_MEASURE = r"[\pL\p{Sc}\x{b0}\x{2030}%][^\d,;()]{0,11}[23]?"
# What a person takes for a number, with its unit, a bound such as <5, or the marks of a wrong code page.
NUMBERLIKE = (
    rf"^{_SIGN}(?:{_CURRENCY}|[<>~='\"]{{1,2}}|[^ -~]{{1,3}})?\p{{Z}}*{_SIGN}{_DIGITS}"
    rf"(?::\d\d(?:\.\d+)?|[hm] ?\d+|[^\d]{{0,16}}[23]?)[ms]?$"
)
MEASURED = rf"^{_SIGN}(?P<before>{_CURRENCY})?\p{{Z}}*{_SIGN}{_DIGITS}\p{{Z}}*(?P<after>{_MEASURE})?\)?$"


def pattern(mark: str) -> str:
    """Matches a tidied number with this decimal mark, the other mark being between thousands (or lakhs)."""
    point, group = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return rf"^-?(?:(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}|{_INFINITY})$"


def tidied(text: pa.Array, named_units: Sequence[str] = ()) -> pa.Array:
    """Without units and spaces between thousands, and with any sign as a leading hyphen."""
    unit, money = _any_of(named_units, _UNIT), _any_of(named_units, r"\p{Sc}")
    odd = pc.match_substring_regex(text, rf"[^0-9.,eE-]|-$|{unit}").fill_null(False)
    if not pc.any(odd).as_py():
        return text
    part = text.filter(odd)
    wide = pc.match_substring_regex(part, r"^[ -~\x{ff01}-\x{ff5e}]*$")  # full-width forms; not ², which is no 2
    part = pc.if_else(wide, pc.utf8_normalize(part, "NFKC"), part)
    for found, wanted in [
        (DASH, "-"),
        (r"\x{221e}", "inf"),
        (rf"^{money}\p{{Z}}*-{{1,2}}\?*$|^-{{1,2}}[?\p{{Z}}]*{money}$", "0"),  # a spreadsheet's accounting zero
        (rf"^'?([-+(]?)\p{{Z}}*{unit}\p{{Z}}*", r"\1"),
        (rf"\p{{Z}}*{unit}(\p{{Z}}*[)-])?$", r"\1"),
        (r"(\d)[.,]-{1,2}$", r"\1"),  # 12,- is a whole amount, not a negative one
        (r"^\(\p{Z}*(.+?)\p{Z}*\)$|^(\d.*?|[.,]\d+)\p{Z}*-$|^-\p{Z}+(.+)$", r"-\1\2\3"),
        (r"^'?\+([^-])|^'([-\d])", r"\1\2"),
    ]:
        part = pc.replace_substring_regex(part, found, wanted)
    spaced = pc.match_substring_regex(part, rf"^-?\d{{1,3}}(?:{_SPACE}\d{{3}})+(?:[.,]\d*)?$")
    return pc.replace_with_mask(text, odd, pc.if_else(spaced, pc.replace_substring_regex(part, _SPACE, ""), part))


def without_plus(text: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(text, r"^\+([^-])", r"\1")


def _any_of(named_units: Sequence[str], signs: str) -> str:
    longest_first = sorted(named_units, key=len, reverse=True)
    literals = ("".join(f"\\x{{{ord(character):x}}}" for character in unit) for unit in longest_first)
    return f"(?:{'|'.join([*literals, signs])})"


def units(text: pa.Array, named_units: Sequence[str] = ()) -> pa.Array:
    """The units and the currency or percent sign of each value, or nothing."""
    return pc.replace_substring_regex(text, rf"(?s)({_any_of(named_units, _UNIT)})|[\d.,]+|.", r"\1")


def unknown_units(text: pa.Array) -> pa.Array:
    """What stands beside the number in each value, if that can be a unit, or else nothing."""
    before, after = pc.extract_regex(text, MEASURED).flatten()
    on_both_sides = pc.and_(pc.not_equal(before, ""), pc.not_equal(after, ""))
    unit = pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, ""))
    return pc.if_else(on_both_sides, "", unit).fill_null("")


def without_grouping(tidy: pa.Array, mark: str) -> pa.Array:
    """As a program writes them: with a decimal point, and nothing between thousands."""
    if mark == ".":
        return pc.replace_substring(tidy, ",", "")
    return pc.replace_substring(pc.replace_substring(tidy, ".", ""), ",", ".")


def is_within(integers: pa.Array, limit: int) -> pa.Array:
    """Whether the magnitude of each integer, in plain text, is at most the limit."""
    digits = pc.utf8_ltrim(integers, "-0")
    size, most = pc.binary_length(digits), len(str(limit))
    return pc.or_(pc.less(size, most), pc.and_(pc.equal(size, most), pc.less_equal(digits, str(limit))))
