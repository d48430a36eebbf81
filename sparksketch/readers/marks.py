"""Signs that the files in a folder are not simply its table: some are deleted, replaced or not committed."""

from __future__ import annotations

import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from pyarrow import fs

from sparksketch.errors import SketchError

_TABLE_MARKS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "a streaming sink's output",
    "metadata": "an Iceberg table",
}
_SCANS = {"_delta_log": "scan_delta", "metadata": "scan_iceberg"}
_STARTED, _COMMITTED = "_started_", "_committed_"
_WRITE_ID = re.compile(r"tid-(\d+)-")


def table_format(system: fs.FileSystem, path: str) -> Literal["delta", "iceberg"] | None:
    """The format of the table whose folder is `path`, or whose Iceberg metadata file. A folder of both is Delta's."""
    if path.endswith((".metadata.json", ".metadata.json.gz")):
        return "iceberg"
    if system.get_file_info(path).type != fs.FileType.Directory:
        return None
    log, metadata = system.get_file_info([f"{path}/_delta_log", f"{path}/metadata"])
    if log.type == fs.FileType.Directory:
        return "delta"
    is_iceberg = metadata.type == fs.FileType.Directory and _holds_iceberg_metadata(system, metadata.path)
    return "iceberg" if is_iceberg else None


def refuse_tables_above(system: fs.FileSystem, folder: str, checked: set[str]) -> None:
    while folder.strip("/") and folder not in checked:
        checked.add(folder)
        try:
            refuse_tables(system, system.get_file_info([f"{folder}/{mark}" for mark in _TABLE_MARKS]))
        except OSError:  # access often ends above the data
            return
        folder = posixpath.dirname(folder)


def refuse_tables(system: fs.FileSystem, entries: Iterable[fs.FileInfo]) -> None:
    for entry in entries:
        if entry.base_name not in _TABLE_MARKS or entry.type != fs.FileType.Directory:
            continue
        if entry.base_name == "metadata" and not _holds_iceberg_metadata(system, entry.path):
            continue
        scan = _SCANS.get(entry.base_name)
        advice = f"Read that folder with {scan}" if scan else "Read it with spark.read and pass the DataFrame"
        raise SketchError(
            f"{posixpath.dirname(entry.path)!r} is {_TABLE_MARKS[entry.base_name]}, whose files alone are not the "
            f"table: some may be deleted, replaced or uncommitted. {advice}"
        )


def _holds_iceberg_metadata(system: fs.FileSystem, folder: str) -> bool:
    names = (info.base_name for info in system.get_file_info(fs.FileSelector(folder)))
    return any(".metadata.json" in name or name == "version-hint.text" for name in names)


def refuse_uncommitted(system: fs.FileSystem, entries: Iterable[fs.FileInfo], data: Iterable[fs.FileInfo]) -> None:
    """Databricks skips files by the commit markers among `entries`, and other Sparks read them all."""
    markers = defaultdict(list)
    for entry in entries:
        if entry.base_name.startswith((_STARTED, _COMMITTED)) and entry.is_file:
            markers[posixpath.dirname(entry.path)].append(entry)
    if not markers:
        return
    commits = {folder: _Commits(system, found) for folder, found in markers.items()}
    for file in data:
        folder = posixpath.dirname(file.path)
        if folder in commits and commits[folder].is_in_doubt(file.base_name):
            raise SketchError(
                f"by the {_STARTED} and {_COMMITTED} markers beside it, {file.path!r} may be uncommitted or replaced. "
                "Read the folder with spark.read on Databricks, or VACUUM it, or name the files that count"
            )


class _Commits:
    """What one folder's markers say. A write leaves `_started_<id>`, then lists its changes in `_committed_<id>`."""

    def __init__(self, system: fs.FileSystem, markers: list[fs.FileInfo]) -> None:
        self._added: set[str] = set()
        self._removed: set[str] = set()
        self._started: set[str] = set()
        self._committed: set[str] = set()
        self._is_legible = True
        for marker in markers:
            if marker.base_name.startswith(_STARTED):
                self._started.add(marker.base_name.removeprefix(_STARTED))
            else:
                self._committed.add(marker.base_name.removeprefix(_COMMITTED))
                self._read_changes(system, marker.path)

    def _read_changes(self, system: fs.FileSystem, path: str) -> None:
        with system.open_input_file(path) as marker:
            text = marker.read()
        try:
            changes = json.loads(text)
            self._added.update(changes.get("added", []))
            self._removed.update(changes.get("removed", []))
        except (ValueError, TypeError, AttributeError, RecursionError):
            self._is_legible = False

    def is_in_doubt(self, name: str) -> bool:
        if not self._is_legible or name in self._removed:
            return True
        if name in self._added:
            return False
        write = _WRITE_ID.search(name)
        if write:  # the markers of old writes are cleaned away, and their files count
            return write[1] in self._started or write[1] in self._committed
        return bool(self._started - self._committed)
