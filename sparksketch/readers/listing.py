"""Which files some paths stand for, and the partition values in their folders' names, by Spark's rules."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers import globs, marks

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_SUMMARIES = ("_common_metadata", "_metadata")  # in the order in which Spark prefers them
_ESCAPES = re.compile(r"(?:%[0-9a-fA-F]{2})+")


@dataclass(frozen=True)
class File:
    path: str
    size: int
    partition: tuple[tuple[str, str | None], ...]
    escaped: tuple[str, ...] = ()  # the partition values as the folders spell them, from which Spark infers types

    @property
    def partition_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.partition)

    @property
    def root(self) -> str:
        """The folder below which the partition folders start."""
        return self.path.rsplit("/", len(self.partition) + 1)[0]


@dataclass
class Listing:
    files: list[File] = field(default_factory=list)
    empty_files: list[File] = field(default_factory=list)  # their folders have a say in partition columns' types
    summaries: list[str] = field(default_factory=list)
    in_hidden_folders: list[str] = field(default_factory=list)  # files that Spark would reach through a wildcard

    @property
    def schema_path(self) -> str:
        """The file from which Spark takes the schema."""
        if not self.summaries:
            return self.files[0].path
        return min(self.summaries, key=lambda path: (_SUMMARIES.index(posixpath.basename(path)), path))


def list_files(system: fs.FileSystem, paths: Sequence[str], base: str | None) -> list[File]:
    return list_table(system, paths, base).files


def list_table(system: fs.FileSystem, paths: Sequence[str], base: str | None) -> Listing:
    lister = _Lister(system, base)
    for path in paths:
        lister.add(path)
    found = lister.found
    if not found.files:
        raise SketchError(f"there are no data files in {', '.join(map(repr, paths))}")
    found.files.sort(key=lambda file: file.path)
    _check_layouts(found.files)
    if found.files[0].partition:
        # Spark reads a partitioned table folder by folder, each once, but other files as often as they are named.
        found.files = list({file.path: file for file in found.files}.values())
    return found


class _Lister:
    def __init__(self, system: fs.FileSystem, base: str | None) -> None:
        self.found = Listing()
        self._system = system
        self._base = base
        self._checked_folders: set[str] = set()

    def add(self, path: str) -> None:
        roots = globs.expand(self._system, path)
        if not roots:
            raise SketchError(f"the path {path!r} does not exist, or matches nothing")
        matched_files = []
        for root in roots:
            if _is_behind_wildcard_and_hidden(root, path):
                self._note_hidden(root)
            elif root.type == fs.FileType.Directory:
                self._add_folder(root.path)
            else:
                folder = posixpath.dirname(root.path)
                self._check_place(root.path, folder)
                self._add_file(root, folder)
                if root.path != path and _is_data(root):
                    matched_files.append(root)
        folders = {posixpath.dirname(file.path) for file in matched_files}
        neighbours = [entry for folder in folders for entry in self._system.get_file_info(fs.FileSelector(folder))]
        marks.refuse_uncommitted(self._system, neighbours, matched_files)

    def _check_place(self, path: str, folder: str) -> None:
        marks.refuse_tables_above(self._system, folder, self._checked_folders)
        if self._base is not None and not f"{folder}/".startswith(f"{self._base.rstrip('/')}/"):
            raise SketchError(f"{path!r} is not under base_path {self._base!r}")

    def _add_folder(self, folder: str) -> None:
        self._check_place(folder, folder)
        entries = self._system.get_file_info(fs.FileSelector(folder, recursive=True))
        marks.refuse_tables(self._system, entries)
        files = _files_in_visible_folders(entries, folder)
        marks.refuse_uncommitted(self._system, files, filter(_is_data, files))
        for file in files:
            self._add_file(file, folder)

    def _add_file(self, file: fs.FileInfo, root: str) -> None:
        name = file.base_name
        if name in _SUMMARIES and file.size:
            self.found.summaries.append(file.path)
        if _is_hidden(name):
            return
        folders = _folders_between(self._base or root, file.path)
        if file.size:
            self.found.files.append(_with_partition(file, folders))
        elif all(map(_is_partition, folders)):
            self.found.empty_files.append(_with_partition(file, folders))

    def _note_hidden(self, root: fs.FileInfo) -> None:
        files = [root]
        if root.type == fs.FileType.Directory:
            marks.refuse_tables(self._system, [root])
            entries = self._system.get_file_info(fs.FileSelector(root.path, recursive=True))
            visible = _files_in_visible_folders(entries, root.path)
            files = [file for file in visible if all(map(_is_partition, _folders_between(root.path, file.path)))]
        self.found.in_hidden_folders += [file.path for file in files if _is_data(file)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def _is_data(file: fs.FileInfo) -> bool:
    return bool(file.size) and not _is_hidden(file.base_name)


def _is_behind_wildcard_and_hidden(match: fs.FileInfo, glob: str) -> bool:
    """Whether the match is, or lies in, a hidden folder that the glob does not spell out."""
    folder = match.path if match.type == fs.FileType.Directory else posixpath.dirname(match.path)
    spelled = set(re.split("[/{,}]", glob)) | set(glob.split("/"))
    return any(_is_hidden(name) and name not in spelled for name in folder.split("/"))


def _files_in_visible_folders(entries: list[fs.FileInfo], root: str) -> list[fs.FileInfo]:
    files = (entry for entry in entries if entry.is_file)
    return [file for file in files if not any(map(_is_hidden, _folders_between(root, file.path)))]


def _folders_between(root: str, path: str) -> list[str]:
    below = path.removeprefix(root) if root != "." else path.removeprefix("./")
    return [name for name in below.split("/")[:-1] if name]


def _is_partition(folder: str) -> bool:
    name, _, value = folder.partition("=")
    return bool(name and value)


def _with_partition(file: fs.FileInfo, folders: list[str]) -> File:
    partition, escaped = [], []
    for folder in folders:
        if not _is_partition(folder):
            raise SketchError(
                f"{file.path!r} lies in the folder {folder!r}, which is not named column=value. Spark would skip it "
                "or fail; name the folders that you mean, or use a glob"
            )
        name, _, value = folder.partition("=")
        partition.append((unescape(name), None if value == NULL_PARTITION else unescape(value)))
        escaped.append(value)
    return File(file.path, file.size, tuple(partition), tuple(escaped))


def unescape(text: str) -> str:
    """Undo `%XX`. PyArrow escapes the bytes of UTF-8; any others are a character each, as all are to Spark."""
    return _ESCAPES.sub(_unescape_run, text) if "%" in text else text


def _unescape_run(escapes: re.Match[str]) -> str:
    data = bytes.fromhex(escapes[0].replace("%", ""))
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _check_layouts(files: list[File]) -> None:
    layouts = {tuple(map(str.lower, file.partition_names)): file.path for file in files}
    if len(layouts) > 1:
        first, second, *_ = layouts.values()
        raise SketchError(f"{first!r} and {second!r} have different partition columns; scan them apart")
