"""`--output`: which paths may be written, and writing so that a failure changes nothing."""

from __future__ import annotations

import os
import posixpath
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from sparksketch.cli.spelling import spark_schema
from sparksketch.errors import SketchError
from sparksketch.readers import locations
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.parquet.schema import SPARK_SCHEMA

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_ROW_GROUP_BYTES = 32 << 20  # so that a reader's tasks can share the file


class OutputFile:
    def __init__(self, given: str, inputs: FoundFiles, *, overwrite: bool) -> None:
        self._given, self._overwrite = given, overwrite
        self.system, (self._path,) = locations.locate([given], None)
        self._local = isinstance(self.system, fs.LocalFileSystem)
        if self.system.equals(inputs.system):
            self._refuse_inputs([*inputs.folders, *(file.path for file in inputs.files)])
        self._path = self._real(self._path)
        self._refuse_existing()
        if self._local:
            folder = os.path.dirname(self._path)
            while not os.path.exists(folder):
                folder = os.path.dirname(folder)
            if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
                raise SketchError(f"cannot write --output {given}: {folder} is not a folder that you may write to")

    def _real(self, path: str) -> str:
        return os.path.realpath(path).replace(os.sep, "/") if self._local else path

    def _refuse_inputs(self, sources: list[str]) -> None:
        ours = self._as_prefixes(self._path)
        exists = self._local and os.path.exists(self._path)
        for source in sources:
            theirs = self._as_prefixes(source)
            if set(ours) & set(theirs) or (exists and os.path.samefile(self._path, source)):
                raise SketchError(f"--output {self._given} is an input, which is never replaced: name another file")
            lies_inside = any(path.startswith(theirs) for path in ours)
            if lies_inside or any(path.startswith(ours) for path in theirs):
                relation = "lies inside" if lies_inside else "holds"
                raise SketchError(f"--output {self._given} {relation} the input {source}: name a file elsewhere")

    def _as_prefixes(self, path: str) -> tuple[str, ...]:
        """How anything inside the path would start, with links as they are and with links followed."""
        return tuple(spelling.rstrip("/") + "/" for spelling in (path, self._real(path)))

    def _refuse_existing(self) -> None:
        kind = self.system.get_file_info(self._path).type
        if kind == fs.FileType.Directory or self._given.endswith(("/", os.sep)):
            raise SketchError(f"--output {self._given} is a folder, and the output is one file: name that file")
        if kind == fs.FileType.Unknown:
            raise SketchError(f"--output {self._given} is not a regular file")
        if kind == fs.FileType.File and not self._overwrite:
            raise SketchError(f"--output {self._given} exists: pass --overwrite to replace it")

    @contextmanager
    def replacing(self) -> Iterator[pa.NativeFile]:
        """A stream to a hidden neighbour of the output, which takes its place once it is complete."""
        folder = posixpath.dirname(self._path)
        draft = posixpath.join(folder, f".sparksketch-{uuid.uuid4().hex}.tmp")
        if self._local:
            os.makedirs(folder, exist_ok=True)
        try:
            with self.system.open_output_stream(draft, compression=None) as stream:
                yield stream
            self._refuse_existing()
            if self._local and os.path.exists(self._path):
                shutil.copymode(self._path, draft)
            self._put_in_place(draft)
        finally:
            with suppress(OSError):
                self.system.delete_file(draft)

    def _put_in_place(self, draft: str) -> None:
        try:
            self.system.move(draft, self._path)
        except NotImplementedError:  # on Azure without a hierarchical namespace, whose server can copy a blob
            self.system.copy_file(draft, self._path)


def write_sketches(result: DataFrame | pa.Table, where: str | pa.NativeFile) -> None:
    """Write one Parquet file, with the note of its schema that Spark would leave in it."""
    if isinstance(result, pa.Table):
        pieces, note = iter([result.schema.empty_table(), result]), spark_schema(result.schema)
    else:
        from sparksketch.cli import transfer

        pieces, note = transfer.stream(result), result.schema.json()
    schema = next(pieces).schema.with_metadata({SPARK_SCHEMA: note})
    with pq.ParquetWriter(where, schema, compression="zstd") as writer:
        for piece in pieces:
            rows = max(_ROW_GROUP_BYTES * len(piece) // max(piece.nbytes, 1), 1)
            writer.write_table(piece, rows)
