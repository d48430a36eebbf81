"""Any exception as one line that is safe to print."""

from __future__ import annotations

import re
import unicodedata

from sparksketch.errors import SketchError

_OURS = re.compile(r"^\s*(?:\S+: )?sparksketch\.errors\.\w+: (.+)$", re.MULTILINE)
_PYTHONS = re.compile(r"^\s*(?:[a-z_][\w.]*\.)?(?:[A-Z]\w*Error|Arrow[A-Z]\w*): .+$", re.MULTILINE)
_SPARKS = re.compile(r"\[[A-Z][A-Z_.0-9]+\] .+|(?<=Exception: )(?!Job aborted|Exception thrown).+")
_LONGEST = 600


def printable(text: str) -> str:
    """Spell out the characters that move a terminal's cursor or turn its text around."""
    return "".join(ascii(c)[1:-1] if _is_control(c) else c for c in text)


def _is_control(character: str) -> bool:
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or (category == "Cf" and character not in "\u200c\u200d")


def one_line(error: BaseException) -> str:
    """An executor's error arrives as text, inside Python's traceback and Java's."""
    if isinstance(error, SketchError):
        return printable(str(error))
    text = str(error).strip()
    if ours := _OURS.findall(text):
        return printable(ours[-1].strip())
    if isinstance(error, OSError) and error.strerror:
        return printable(f"{error.filename}: {error.strerror}" if error.filename else error.strerror)
    causes = _PYTHONS.findall(text)[-1:] or _SPARKS.findall(text)[:1] or text.splitlines()[:1]
    line = causes[0].strip() if causes else type(error).__name__
    return f"{printable(line[:_LONGEST]).rstrip('.')} (--verbose shows more)"
