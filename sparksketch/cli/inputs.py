"""The paths on the command line: pipes, URIs, and files, folders and globs of this machine."""

from __future__ import annotations

import os
import posixpath
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from sparksketch.errors import SketchError
from sparksketch.readers import globs
from sparksketch.readers.files import FileFormat, FoundFiles, find_files

_URI = re.compile(r"[a-zA-Z][\w+.-]+:/")


def find(given: Sequence[str], form: FileFormat | None, scratch: Path) -> FoundFiles:
    """Piped input is first copied into `scratch`, as it may have to be read twice."""
    paths: list[str] = []
    aliases = {}
    for path in given:
        if not path:
            raise SketchError("a PATH is empty")
        if path in ("-", "/dev/stdin") or Path(path).is_fifo():
            copy = scratch / f"piped-{len(paths)}"
            _copy_pipe(path, copy)
            aliases[copy.as_posix()] = "standard input" if path == "-" else path
            path = str(copy)
        paths.append(path if _URI.match(path) else _absolute_glob(path))
    return find_files(paths, form, aliases)


def _copy_pipe(path: str, copy: Path) -> None:
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe, copy.open("wb") as sink:
        shutil.copyfileobj(pipe, sink)


def _absolute_glob(path: str) -> str:
    """An absolute path or glob. In `runs[1]/*.csv`, a folder `runs[1]` that exists is no pattern."""
    whole = Path(os.path.abspath(path))
    if os.path.exists(whole):
        return str(whole)
    folder = next(parent for parent in whole.parents if os.path.exists(parent))
    return posixpath.join(globs.escape(folder.as_posix()), whole.relative_to(folder).as_posix())
