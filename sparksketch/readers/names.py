"""Finding the column that a name means, as a person typed it."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from sparksketch.errors import SketchError

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman", "cp932", "gbk")


def fold(name: str) -> str:
    """What names are compared by: neither letter case nor spacing counts."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")).strip()


def is_decoded(text: str) -> bool:
    """Bytes that are not text in the file's encoding are kept as lone surrogates."""
    return not re.search("[\udc80-\udcff]", text)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that fit best. A name in an unknown code page fits if it does in a common one."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    folded = fold(wanted)
    return exact or [i for i, name in enumerate(names) if folded and folded in map(fold, _readings(name))]


def _readings(name: str) -> list[str]:
    if is_decoded(name):
        return [name]
    return [name.encode(errors="surrogateescape").decode(page, "replace") for page in _CODE_PAGES]


def position(wanted: str, names: Sequence[str], where: str) -> int:
    found = matches(wanted, names)
    if len(found) > 1:
        spellings = ", ".join(repr(names[i]) for i in found)
        raise SketchError(f"{where} has {len(found)} columns that {wanted!r} could mean: {spellings}")
    if not found:
        raise missing(wanted, names, where)
    return found[0]


def missing(wanted: str, names: Sequence[str], where: str) -> SketchError:
    shown = ", ".join(repr(name[:60]) for name in names[:30] if name) + (", ..." if len(names) > 30 else "")
    close = difflib.get_close_matches(wanted, names, 1)
    hint = f". Did you mean {close[0]!r}?" if close else ""
    if not all(map(is_decoded, names)):
        hint = ". Its text is not UTF-8: pass --encoding, such as --encoding cp1252"
    return SketchError(f"{where} has no column {wanted!r}; its columns are {shown or 'none'}{hint}")


def split(arguments: Iterable[str], exists: Callable[[str], object]) -> list[str]:
    """The names in repeated, comma-separated arguments. A comma that is part of a column's name does not split."""
    found: dict[str, None] = {}
    for argument in arguments:
        parts = [argument] if exists(argument) else [part.strip() for part in argument.split(",")]
        if not all(parts):
            raise SketchError(f"{argument!r} has an empty column name")
        found |= dict.fromkeys(parts)
    return list(found)
