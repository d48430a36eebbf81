"""What is decided once for a scan, before any task runs: its files, its columns and its filter."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers import listing, locations
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.filters import Condition, read_filter
from sparksketch.readers.parquet.partitions import partition_table
from sparksketch.readers.parquet.reader import ScanReader, opened, unreadable_remark
from sparksketch.readers.parquet.schema import FileSchema
from sparksketch.readers.parquet.settings import FileSettings, Session

PathLike: TypeAlias = str | os.PathLike[str]

_USUAL_HIDDEN_NAMES = "^[._]"


def plan_scan(
    session: Session,
    path: PathLike | Sequence[PathLike],
    condition: Condition | None,
    filesystem: object,
    base_path: PathLike | None,
) -> ScanReader:
    """A reader of every column that can be read, as a single task."""
    _refuse_settings(session)
    settings = FileSettings.of(session)
    system, found = _list_paths(path, filesystem, base_path)
    partition = partition_table(found, session, settings.case_sensitive)

    would_skip = session.is_enabled("files.ignoreCorruptFiles") or session.is_enabled("files.ignoreMissingFiles")
    remark = unreadable_remark(spark_would_skip=would_skip)
    with opened(system, found.schema_path, remark) as first:
        columns = ScanColumns.of(FileSchema(first, settings), partition.schema, settings)
    refuse_declared_text(columns, session)

    files, row_filter = found.files, None
    if condition is not None:
        row_filter = read_filter(condition, columns, session, settings.case_sensitive)
        kept = row_filter.possible_files(partition, len(files))
        if len(kept) < len(files):
            files = [files[index] for index in kept]
            partition = partition.take(pa.array(kept, pa.int64()))
    return ScanReader(
        system=system,
        paths=pa.array([file.path for file in files], pa.large_string()),
        sizes=np.array([file.size for file in files], np.int64),
        partition=partition,
        sources=columns,
        columns=columns,
        wanted=list(columns.types),
        filter=row_filter,
        settings=settings,
        remark=remark,
        tasks=1,
    )


def _refuse_settings(session: Session) -> None:
    if session.is_enabled("parquet.mergeSchema"):
        raise SketchError("spark.sql.parquet.mergeSchema is on, and scan_parquet takes its schema from one file")
    hidden_names = "files.ignoredPathSegmentRegex"
    if session.release >= (4, 2) and session.setting(hidden_names, _USUAL_HIDDEN_NAMES) != _USUAL_HIDDEN_NAMES:
        raise SketchError(f"spark.sql.{hidden_names} is set, and scan_parquet hides only names that start with . or _")


def refuse_declared_text(columns: ScanColumns, session: Session) -> None:
    for name in list(columns.types):
        declared = columns.declared_text_type(name)
        if declared and session.is_enabled("preserveCharVarcharTypeInfo"):
            columns.refuse(name, f"it is {declared} under spark.sql.preserveCharVarcharTypeInfo")


def _list_paths(
    path: PathLike | Sequence[PathLike], filesystem: object, base_path: PathLike | None
) -> tuple[fs.FileSystem, listing.Listing]:
    if filesystem is not None and not isinstance(filesystem, fs.FileSystem):
        filesystem = fs.PyFileSystem(fs.FSSpecHandler(filesystem))
    given = list(path) if isinstance(path, list | tuple) else [path]
    if not given:
        raise SketchError("give at least one path")
    system, paths = locations.locate(given if base_path is None else [*given, base_path], filesystem)
    base = None if base_path is None else paths.pop()
    try:
        found = listing.list_table(system, paths, base)
    except (OSError, pa.ArrowException) as error:
        raise SketchError(f"cannot list {paths[0]!r}: {error}") from None
    if found.in_hidden_folders:
        raise SketchError(
            f"a wildcard reaches {found.in_hidden_folders[0]!r} in a hidden folder, which Spark would read as data: "
            "leave the folder out with a narrower glob such as [^_.]*, or name it"
        )
    return system, found
