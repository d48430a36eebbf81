"""Opening an Iceberg table from a metadata file or a folder, and its files wherever they lie."""

from __future__ import annotations

import pickle
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import pyarrow as pa
from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers.locations import S3Access, split_access
from sparksketch.readers.parquet.reader import FileOpener
from sparksketch.readers.tables.libraries import library_errors, require_library

if TYPE_CHECKING:
    from pyiceberg.io import FileIO
    from pyiceberg.table import Table

_HINT = "version-hint.text"
_METADATA = re.compile(r"v?(\d+)(-[^.]*)?(\.gz)?\.metadata\.json(\.gz)?")
_PLACE = re.compile(r"(?:([a-zA-Z][\w+.-]+):(?://([^/]*))?)?(.*)", re.DOTALL)


def table_at(path: object, options: Mapping[str, str]) -> Table:
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.pyarrow import PyArrowFileIO
    from pyiceberg.serializers import Compressor, FromByteStream, GzipCompressor
    from pyiceberg.table import StaticTable

    location, access = split_access(path)
    with library_errors(f"read the Iceberg table {location!r}"):
        io = PyArrowFileIO({**_s3_properties(access), **options})
        scheme, authority, inner = _split(location)
        system = io.fs_by_scheme(scheme, authority)
        found = system.get_file_info(inner)
        if found.type == fs.FileType.NotFound:
            raise SketchError(
                f"the path {location!r} does not exist. For a table's name, pass catalog.load_table(name)"
            )
        file = inner if found.is_file else current_metadata(system, f"{inner}/metadata")
        compression = GzipCompressor() if file.endswith(".gz") else Compressor.get_compressor(file)
        with system.open_input_file(file) as source:
            metadata = FromByteStream.table_metadata(source, compression=compression)
        return StaticTable(("scanned", location), metadata, location + file[len(inner) :], io, NoopCatalog("scanned"))


def _s3_properties(access: S3Access) -> dict[str, str]:
    properties = {
        "s3.access-key-id": access.key,
        "s3.secret-access-key": access.secret,
        "s3.region": access.region,
        "s3.endpoint": access.endpoint,
    }
    return {name: value for name, value in properties.items() if value}


def current_metadata(system: fs.FileSystem, folder: str) -> str:
    """The file that the version hint leads to, or else the only one of the highest version."""
    names = [info.base_name for info in system.get_file_info(fs.FileSelector(folder, allow_not_found=True))]
    versions = {name: int(found[1]) for name in names if (found := _METADATA.fullmatch(name))}
    counts = Counter(versions.values())
    table = posixpath.dirname(folder)
    if not versions:
        raise SketchError(f"{table!r} is not an Iceberg table: it has no metadata/*.metadata.json")
    current = max(counts)
    if _HINT in names:
        with system.open_input_file(f"{folder}/{_HINT}") as source:
            hint = source.read().decode().strip()
        for name in {hint, f"{hint}.metadata.json"} & set(names):
            return f"{folder}/{name}"
        current = int(hint) if hint.isdigit() else -1
        while f"v{current + 1}" in {name.partition(".")[0] for name in versions}:  # a hint is written after its commit
            current += 1
    # Two first versions are those of two tables, of which one was dropped.
    if counts[current] != 1 or counts[0] > 1:
        raise SketchError(
            f"the files in {folder!r} do not show which metadata is current: "
            "give the metadata file, or the table as its catalog loads it"
        )
    return next(f"{folder}/{name}" for name, version in versions.items() if version == current)


def _split(location: str) -> tuple[str, str, str]:
    """The scheme, the authority and the path within a PyArrow file system. Iceberg's locations are not escaped."""
    parts = _PLACE.fullmatch(location)
    assert parts is not None
    scheme, authority, path = parts[1] or "file", parts[2] or "", parts[3]
    container = "" if scheme in ("hdfs", "viewfs") else authority.partition("@")[0]
    return scheme, authority, container + path


@dataclass(frozen=True)
class ArrowStore:
    """The file systems that PyIceberg has made, which executors use without it."""

    systems: Mapping[tuple[str, str], fs.FileSystem]  # by scheme and authority

    def open_input_file(self, path: str) -> pa.NativeFile:
        scheme, authority, inner = _split(path)
        return self.systems[scheme, authority].open_input_file(inner)


@dataclass(frozen=True)
class FileIOStore:
    """Any other FileIO. It stays pickled until a file is opened, so that a missing library can be named."""

    pickled_io: bytes

    def open_input_file(self, path: str) -> pa.NativeFile:
        require_library("pyiceberg", "a table whose FileIO is not PyArrow's", "on every executor")
        with library_errors(f"open {path!r}"):
            return pa.PythonFile(_unpickled(self.pickled_io).new_input(path).open(), mode="r")


@lru_cache(maxsize=8)
def _unpickled(pickled_io: bytes) -> FileIO:
    return pickle.loads(pickled_io)


def store_of(io: FileIO, paths: Iterable[str]) -> FileOpener:
    from pyiceberg.io.pyarrow import PyArrowFileIO

    if type(io) is not PyArrowFileIO or "DEFAULT_SCHEME" in io.properties:
        return FileIOStore(pickle.dumps(io))
    places = {_split(path)[:2] for path in paths}
    # PyIceberg's local file system is a class of its own.
    return ArrowStore(
        {place: fs.LocalFileSystem() if place[0] == "file" else io.fs_by_scheme(*place) for place in places}
    )
