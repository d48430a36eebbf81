"""Where a Delta table's files lie. PyArrow opens them if it can follow the storage options, or else `deltalake`.

The library's own file system keeps other threads waiting while it opens a file, and executors may not have it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers.locations import split_access
from sparksketch.readers.tables.libraries import library_errors, require_library

# PyArrow's names for the options of S3, which `deltalake` takes in any letter case, with or without `aws_`.
_S3_ARGUMENTS = {
    **{"access_key_id": "access_key", "secret_access_key": "secret_key", "session_token": "session_token"},
    **{"region": "region", "endpoint": "endpoint_override", "endpoint_url": "endpoint_override"},
}
_IDLE_S3_OPTIONS = ("allow_http", "s3_allow_unsafe_rename", "s3_locking_provider", "conditional_put")
_S3_VARIABLES = ("AWS_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_REGION")  # which `deltalake` follows


@dataclass(frozen=True)
class DeltaStore:
    root: str  # the table's absolute path or URI
    options: tuple[tuple[str, str], ...]
    s3: fs.FileSystem | None

    @classmethod
    def of(cls, path: object, storage_options: Mapping[str, str]) -> DeltaStore:
        root, access = split_access(path)
        in_uri = {
            "aws_access_key_id": access.key,
            "aws_secret_access_key": access.secret,
            "aws_region": access.region,
            "aws_endpoint_url": access.endpoint,
            "aws_allow_http": "true" if (access.endpoint or "").startswith("http:") else None,
        }
        given = set(map(_plain_name, storage_options))
        options = {name: value for name, value in in_uri.items() if value and _plain_name(name) not in given}
        options |= storage_options
        return cls(root, tuple(options.items()), _arrow_s3(options) if _is_on_s3(root) else None)

    @property
    def is_local(self) -> bool:
        return "://" not in self.root

    def open_input_file(self, path: str) -> pa.NativeFile:
        with self._system_of(path) as (system, inner):
            return system.open_input_file(inner)

    def commit_time(self, version: int) -> int:
        """In milliseconds. Without in-commit timestamps, it is when the commit's file was last changed."""
        with self._system_of(f"{self.root}/_delta_log/{version:020}.json") as (system, inner):
            info = system.get_file_info(inner)
        if not info.is_file:
            raise SketchError(f"the log no longer tells when version {version} was committed: give a version")
        return info.mtime_ns // 10**6

    def log_files(self) -> list[str]:
        """Commits and checkpoints from the newest, and then the checkpoints' sidecars."""
        log = f"{self.root}/_delta_log"
        with self._system_of(log) as (system, inner):
            entries = system.get_file_info(fs.FileSelector(inner, recursive=True))
        names = [entry.path.rpartition("_delta_log/")[2] for entry in entries]
        commits = sorted((name for name in names if re.fullmatch(r"\d{20}[^/]*\.(json|parquet)", name)), reverse=True)
        sidecars = [name for name in names if re.fullmatch(r"_sidecars/[^.].*\.parquet", name)]
        return [f"{log}/{name}" for name in commits + sidecars]

    @contextmanager
    def _system_of(self, path: str) -> Iterator[tuple[fs.FileSystem, str]]:
        scheme, _, rest = path.partition("://")
        if not rest:
            yield fs.LocalFileSystem(), path
        elif self.s3 is not None and _is_on_s3(path):
            yield self.s3, rest
        else:
            require_library("deltalake", "a Delta table in this storage", "on every executor")
            authority, _, inner = rest.partition("/")  # a shallow clone's files lie outside its own folder
            with library_errors(f"open {path!r}"):
                yield _library_system(f"{scheme}://{authority}/", self.options), inner


def _is_on_s3(path: str) -> bool:
    return path.startswith(("s3://", "s3a://"))


def _plain_name(option: str) -> str:
    return option.lower().removeprefix("aws_")


def _arrow_s3(options: Mapping[str, str]) -> fs.FileSystem | None:
    in_environment = {name: os.environ[name] for name in _S3_VARIABLES if os.environ.get(name)}
    arguments = {}
    for name, value in (*in_environment.items(), *options.items()):
        if _plain_name(name) in _S3_ARGUMENTS:
            arguments[_S3_ARGUMENTS[_plain_name(name)]] = value
        elif _plain_name(name) not in _IDLE_S3_OPTIONS:
            return None
    with library_errors("use the storage options"):
        return fs.S3FileSystem(**arguments)


@lru_cache(maxsize=8)
def _library_system(container: str, options: tuple[tuple[str, str], ...]) -> fs.FileSystem:
    from deltalake.fs import DeltaStorageHandler

    return fs.PyFileSystem(DeltaStorageHandler(container, dict(options)))
