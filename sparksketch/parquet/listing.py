"""Which files a path stands for, and the partition values in their folders' names, by Spark's rules."""

from __future__ import annotations

import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from sparksketch.errors import SketchError

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "a streaming sink's output",
    "metadata": "an Iceberg table",
}
_WILDCARD = re.compile(r"[*?\[{]")


@dataclass(frozen=True)
class File:
    path: str
    size: int
    partition: tuple[tuple[str, str | None], ...]


def locate(paths: Sequence[Any], filesystem: Any) -> tuple[fs.FileSystem, list[str]]:
    """The one file system of the paths, and the paths within it."""
    found, within = filesystem, []
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise SketchError(f"a path must be a string or a Path, not {path!r}")
        text = os.fsdecode(path)
        uri = re.match(r"([a-zA-Z][\w+.-]+):(/.*)", text)
        if filesystem is not None:
            system, inner = filesystem, uri[2].removeprefix("//") if uri else text
        elif uri is None or uri[1] == "file":
            local = unquote(re.sub("^//(?=/)", "", uri[2])) if uri else text
            system, inner = fs.LocalFileSystem(), os.path.abspath(local).replace(os.sep, "/")
        else:
            fixed, pattern = _split_glob(re.sub("^s3[an]:", "s3:", text))
            try:
                system, inner = fs.FileSystem.from_uri(fixed)
            except (ValueError, OSError) as error:
                raise SketchError(
                    f"PyArrow cannot open {text!r}: {error}. Pass filesystem=, or use spark.read"
                ) from None
            inner = posixpath.join(inner, *pattern)
        if found is not None and not system.equals(found):
            raise SketchError(f"{text!r} is on another file system than the paths before it")
        found = system
        within.append(inner.rstrip("/") or inner)
    return found, within


def list_files(system: fs.FileSystem, paths: Sequence[str], base: str | None) -> list[File]:
    files, checked = [], set[str]()
    for path in paths:
        roots = _expand(system, path)
        if not roots:
            raise SketchError(f"the path {path!r} does not exist, or matches nothing")
        for root in roots:
            folder = root.path if root.type == fs.FileType.Directory else posixpath.dirname(root.path)
            _refuse_tables_above(system, folder, checked)
            if base is not None and not f"{folder}/".startswith(f"{base}/"):
                raise SketchError(f"{root.path!r} is not under base_path {base!r}")
            files += [
                File(info.path, info.size, _partition(info.path, base or folder)) for info in _data_files(system, root)
            ]
    if not files:
        raise SketchError(f"there are no data files in {', '.join(map(repr, paths))}")
    files.sort(key=lambda file: file.path)
    layouts = {tuple(name.lower() for name, _ in file.partition): file.path for file in files}
    if len(layouts) > 1:
        first, second, *_ = layouts.values()
        raise SketchError(f"{first!r} and {second!r} have different partition columns; scan them apart")
    return files


def _split_glob(path: str) -> tuple[str, list[str]]:
    parts = path.split("/")
    first = next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), len(parts))
    return "/".join(parts[:first]) or "/" * path.startswith("/"), parts[first:]


def _expand(system: fs.FileSystem, path: str) -> list[fs.FileInfo]:
    """The path itself if it exists, otherwise what it matches as a Hadoop glob."""
    info = system.get_file_info(path)
    if info.type != fs.FileType.NotFound:
        return [info]
    if braces := re.search(r"\{([^{}]*)\}", path):
        options = (path[: braces.start()] + option + path[braces.end() :] for option in braces[1].split(","))
        return list({info.path: info for option in options for info in _expand(system, option)}.values())
    fixed, patterns = _split_glob(path)
    matches = [system.get_file_info(fixed)] if patterns else []
    for pattern in patterns:
        folders = [info.path for info in matches if info.type == fs.FileType.Directory]
        children = (child for folder in folders for child in system.get_file_info(fs.FileSelector(folder)))
        wanted = pattern.replace("[^", "[!")
        matches = [child for child in children if fnmatchcase(child.base_name, wanted) and not _hidden(child.base_name)]
    return matches


def _hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def _data_files(system: fs.FileSystem, root: fs.FileInfo) -> Iterator[fs.FileInfo]:
    if root.type != fs.FileType.Directory:
        yield from [root] if root.size and not _hidden(root.base_name) else []
        return
    everything = system.get_file_info(fs.FileSelector(root.path, recursive=True))
    for info in everything:
        if info.base_name in _TABLE_MARKS:
            _refuse_table(system, info)
    for info in everything:
        if info.is_file and info.size and not any(map(_hidden, info.path[len(root.path) :].split("/"))):
            yield info


def _refuse_tables_above(system: fs.FileSystem, folder: str, checked: set[str]) -> None:
    while folder.strip("/") and folder not in checked:
        checked.add(folder)
        try:
            for info in system.get_file_info([f"{folder}/{mark}" for mark in _TABLE_MARKS]):
                _refuse_table(system, info)
        except OSError:  # access often ends above the data
            return
        folder = posixpath.dirname(folder)


def _refuse_table(system: fs.FileSystem, mark: fs.FileInfo) -> None:
    if mark.type != fs.FileType.Directory:
        return
    if mark.base_name == "metadata":
        names = (info.base_name for info in system.get_file_info(fs.FileSelector(mark.path)))
        if not any(".metadata.json" in name or name == "version-hint.text" for name in names):
            return
    raise SketchError(
        f"{posixpath.dirname(mark.path)!r} is {_TABLE_MARKS[mark.base_name]}, whose files alone are not the "
        "table: some may be deleted, replaced or uncommitted. Read it with spark.read and pass the DataFrame"
    )


def _partition(path: str, base: str) -> tuple[tuple[str, str | None], ...]:
    found = []
    for folder in filter(None, posixpath.dirname(path)[len(base) :].split("/")):
        name, _, value = folder.partition("=")
        if not (name and value):
            raise SketchError(
                f"{path!r} lies in the folder {folder!r}, which is not named column=value. Spark would skip it or "
                "fail; name the folders that you mean, or use a glob"
            )
        found.append((unquote(name), None if value == _NULL_PARTITION else unquote(value)))
    return tuple(found)
