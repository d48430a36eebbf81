"""Which files the paths on the command line stand for, and their format."""

from __future__ import annotations

import os
import posixpath
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers.parquet import listing

_FORMATS = {"parquet": "parquet", "csv": "csv", "tsv": "csv", "jsonl": "jsonl", "ndjson": "jsonl", "json": "jsonl"}


@dataclass(frozen=True)
class Inputs:
    paths: list[str]  # as the scan takes them
    located: dict[str, str]  # each path or URI that was given, as a path of the file system
    system: fs.FileSystem
    files: list[listing.File]
    folders: list[str]  # that are read whole
    shown: dict[str, str]  # the names of piped input, for messages
    format: str | None  # None for text whose files each tell by their content

    def name(self, file: listing.File) -> str:
        return self.shown.get(file.path) or file.path.removeprefix(os.getcwd().replace(os.sep, "/") + "/")


def find(given: Sequence[str], form: str | None, scratch: Path) -> Inputs:
    paths, shown = list[str](), {}
    for path in given:
        if not path:
            raise SketchError("a PATH is empty")
        if path == "-" or Path(path).is_fifo() or path == "/dev/stdin":
            copy = scratch / f"piped-{len(paths)}"
            with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as pipe, copy.open("wb") as sink:
                shutil.copyfileobj(pipe, sink)
            shown[copy.as_posix()], path = "standard input" if path == "-" else path, str(copy)
        paths.append(path if re.match(r"[a-zA-Z][\w+.-]+:/", path) else _local(path))
    system, located = listing.locate(paths, None)
    files, folders = [], set()
    for path in located:
        info = system.get_file_info(path)
        if info.is_file and not info.size:
            raise SketchError(f"{shown.get(path, path)} is empty")
        if info.is_file and info.base_name.startswith(("_", ".")):  # hidden only from folders and globs
            files.append(listing.File(path, info.size, ()))
            continue
        for file in listing.list_files(system, [path], None):
            files.append(file)
            if (depth := file.path.count("/") - path.count("/")) > 0:
                folders.add(file.path.rsplit("/", depth)[0])
    _refuse_repeats(files, local=isinstance(system, fs.LocalFileSystem))
    return Inputs(
        paths=paths,
        located=dict(zip(paths, located, strict=True)),
        system=system,
        files=files,
        folders=sorted(folders),
        shown=shown,
        format=form or _format(system, files),
    )


def root_of(file: listing.File) -> str:
    """The folder below which a file's partition folders start."""
    return file.path.rsplit("/", len(file.partition) + 1)[0]


def literal(path: str) -> str:
    """The glob that matches just this path."""
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path)


def _local(path: str) -> str:
    """An absolute path or glob. In `runs[1]/*.csv`, a folder `runs[1]` that exists is no pattern."""
    whole = Path(os.path.abspath(path))
    if os.path.exists(whole):
        return str(whole)
    folder = next(parent for parent in whole.parents if os.path.exists(parent))
    return posixpath.join(literal(folder.as_posix()), whole.relative_to(folder).as_posix())


def format_by_name(path: str) -> str | None:
    name = re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", posixpath.basename(path).lower())
    return _FORMATS.get(posixpath.splitext(name)[1][1:])


def _format(system: fs.FileSystem, files: list[listing.File]) -> str | None:
    named = {format_by_name(file.path): file.path for file in files}
    if "parquet" in named and (text := named.get("csv") or named.get("jsonl")):
        raise SketchError(f"{named['parquet']} is Parquet and {text} is text: choose one kind with a glob")
    with system.open_input_file(files[0].path) as first:
        return "parquet" if first.read(4) == b"PAR1" or "parquet" in named else None


def _refuse_repeats(files: list[listing.File], *, local: bool) -> None:
    seen = set()
    for file in files:
        real = os.path.realpath(file.path) if local else file.path
        if real in seen:
            raise SketchError(f"the paths name {real} twice, so its rows would count twice")
        seen.add(real)
