"""Which files some paths stand for when their format is not known beforehand, and that format."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers import listing, locations, marks

FileFormat: TypeAlias = Literal["parquet", "csv", "jsonl", "delta", "iceberg"]
_FORMATS: dict[str, FileFormat] = {
    "parquet": "parquet",
    "csv": "csv",
    "tsv": "csv",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
}


@dataclass(frozen=True)
class FoundFiles:
    paths: list[str]  # as the scan takes them
    located: dict[str, str]  # each path or URI that was given, as a path of the file system
    system: fs.FileSystem
    files: list[listing.File]  # none for a Delta or Iceberg table, whose log tells them
    folders: list[str]  # that are read whole
    aliases: Mapping[str, str]  # what messages call some paths, such as a copy of piped input
    format: FileFormat | None  # None for text whose files each tell by their content

    def name(self, file: listing.File) -> str:
        """What a message calls the file."""
        if file.path in self.aliases:
            return self.aliases[file.path]
        here = os.getcwd().replace(os.sep, "/")
        return file.path.removeprefix(here + "/")


def find_files(
    paths: Sequence[str], form: FileFormat | None = None, aliases: Mapping[str, str] | None = None
) -> FoundFiles:
    """List files, folders, globs or URIs. With no `form`, the files' names and first bytes tell it."""
    aliases = aliases or {}
    system, located = locations.locate(paths, None)
    as_located = dict(zip(paths, located, strict=True))
    if len(paths) == 1 and form in (None, "parquet") and (table := marks.table_format(system, located[0])):
        folder = re.sub(r"/metadata/[^/]+\.metadata\.json(\.gz)?$", "", located[0])
        return FoundFiles(list(paths), as_located, system, [], [folder], aliases, table)
    files, folders = [], set()
    for path in located:
        info = system.get_file_info(path)
        if info.is_file and not info.size:
            raise SketchError(f"{aliases.get(path, path)} is empty")
        if info.is_file and info.base_name.startswith(("_", ".")):  # hidden only from folders and globs
            files.append(listing.File(path, info.size, ()))
            continue
        for file in listing.list_files(system, [path], None):
            files.append(file)
            depth = file.path.count("/") - path.count("/")
            if depth > 0:
                folders.add(file.path.rsplit("/", depth)[0])
    _refuse_repeats(files, local=isinstance(system, fs.LocalFileSystem))
    return FoundFiles(
        paths=list(paths),
        located=as_located,
        system=system,
        files=files,
        folders=sorted(folders),
        aliases=aliases,
        format=form or _detect_format(system, files),
    )


def format_by_name(path: str) -> FileFormat | None:
    name = re.sub(r"\.(gz|bz2|xz|zst|lz4|zip)$", "", posixpath.basename(path).lower())
    return _FORMATS.get(posixpath.splitext(name)[1][1:])


def _detect_format(system: fs.FileSystem, files: list[listing.File]) -> FileFormat | None:
    named = {format_by_name(file.path): file.path for file in files}
    text = named.get("csv") or named.get("jsonl")
    if "parquet" in named and text:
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
