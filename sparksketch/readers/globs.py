"""What a path with Hadoop's wildcards matches: `*`, `?`, `[a-z]`, `[^a]`, `{a,b}`, and `\\` to escape them."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase

from pyarrow import fs

_WILDCARD = re.compile(r"[*?\[{\\]")
_INNERMOST_BRACES = re.compile(r"(?<!\\)\{((?:[^{}\\]|\\.)*)\}")
_BARE_COMMA = re.compile(r"(?<!\\),")
_ESCAPED = re.compile(r"\\(.)")


def escape(path: str) -> str:
    """The glob that matches just this path."""
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path)


def split_at_wildcard(path: str) -> tuple[str, list[str]]:
    """The folder before the first name with a wildcard, and the names from there on."""
    names = path.split("/")
    first = next((i for i, name in enumerate(names) if _WILDCARD.search(name)), len(names))
    root = "/" if path.startswith("/") else ""
    return "/".join(names[:first]) or root, names[first:]


def expand(system: fs.FileSystem, path: str) -> list[fs.FileInfo]:
    """The path itself if it exists, otherwise each of its matches once, hidden or not."""
    info = system.get_file_info(path)
    if info.type != fs.FileType.NotFound:
        return [info]
    braces = _INNERMOST_BRACES.search(path)
    if braces:
        before, after = path[: braces.start()], path[braces.end() :]
        options = [before + option + after for option in _BARE_COMMA.split(braces[1])]
        by_path = {match.path: match for option in options for match in expand(system, option)}
        return list(by_path.values())
    fixed, patterns = split_at_wildcard(path)
    matches = [system.get_file_info(fixed)] if patterns else []
    for pattern in map(_for_fnmatch, patterns):
        folders = [match.path for match in matches if match.type == fs.FileType.Directory]
        children = [child for folder in folders for child in system.get_file_info(fs.FileSelector(folder))]
        matches = [child for child in children if fnmatchcase(child.base_name, pattern)]
    return matches


def _for_fnmatch(pattern: str) -> str:
    """`fnmatch` negates with `!`, and has no escapes but a set of one character."""
    pattern = re.sub(r"(?<!\\)\[\^", "[!", pattern)
    return _ESCAPED.sub(lambda escaped: f"[{escaped[1]}]" if escaped[1] in "*?[" else escaped[1], pattern)
