"""Rows that a table has deleted from files that it keeps. A task holds one bit for each row of the file it reads."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array
from sparksketch.readers.parquet.reader import FileOpener, opened
from sparksketch.readers.tables.libraries import library_errors, require_library


def _live(deleted_bits: Array, count: int) -> pa.BooleanArray:
    return pa.Array.from_buffers(pa.bool_(), count, [None, pa.py_buffer(~deleted_bits)])


def _no_bits(count: int) -> Array:
    return np.zeros(-(-count // 8), np.uint8)


def _beyond_the_end(path: str, count: int) -> SketchError:
    return SketchError(f"the table deletes rows that {path!r} does not have: it holds {count:,}")


def packed_deletes(live: pa.BooleanArray) -> bytes:
    """Small enough to send to every task."""
    deleted = np.packbits(pc.invert(live).to_numpy(zero_copy_only=False), bitorder="little")
    return zlib.compress(deleted.tobytes().rstrip(b"\0"), 1)


@dataclass(frozen=True)
class DeletionVectors:
    """Delta's, which the driver has read."""

    packed: Mapping[str, bytes]  # by file

    def live_rows(self, path: str, count: int) -> pa.BooleanArray | None:
        if path not in self.packed:
            return None
        bits, first_bits = _no_bits(count), np.frombuffer(zlib.decompress(self.packed[path]), np.uint8)
        if len(first_bits) > len(bits):
            raise _beyond_the_end(path, count)
        bits[: len(first_bits)] = first_bits
        return _live(bits, count)


@dataclass(frozen=True)
class DeleteFile:
    path: str
    is_puffin: bool  # a file of deletion vectors; the others are Parquet


@dataclass(frozen=True)
class DeleteFiles:
    """Iceberg's position deletes and deletion vectors, which tasks read."""

    system: FileOpener
    by_data_file: Mapping[str, Sequence[DeleteFile]]

    def live_rows(self, path: str, count: int) -> pa.BooleanArray | None:
        if path not in self.by_data_file:
            return None
        bits = _no_bits(count)
        for file in self.by_data_file[path]:
            read = self._from_puffin if file.is_puffin else self._from_parquet
            for positions in map(np.asarray, read(file.path, path)):
                if positions.min() < 0 or positions.max() >= count:
                    raise _beyond_the_end(path, count)
                np.bitwise_or.at(bits, positions >> 3, (1 << (positions & 7)).astype(np.uint8))
        return _live(bits, count)

    def _from_parquet(self, delete_file: str, path: str) -> Iterator[pa.Array]:
        with opened(self.system, delete_file) as file:
            groups = [group for group in range(file.num_row_groups) if _may_name(file, group, path)]
            for batch in file.iter_batches(1 << 16, groups, ["file_path", "pos"], use_threads=False):
                positions = batch.column("pos").filter(pc.equal(batch.column("file_path"), path))
                if len(positions):
                    yield positions

    def _from_puffin(self, delete_file: str, path: str) -> Iterator[pa.Array]:
        require_library("pyiceberg", "a table with deletion vectors", "on every executor")
        from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
        from pyiceberg.table.puffin import PuffinFile

        with library_errors(f"read the deletion vectors in {delete_file!r}"):
            with self.system.open_input_file(delete_file) as source:
                vectors = deletion_vectors_from_puffin_file(PuffinFile(source.read()))
            own = [vector.to_vector() for vector in vectors if vector.referenced_data_file == path]
        return (chunk for positions in own for chunk in positions.chunks if len(chunk))


def _may_name(file: pq.ParquetFile, group: int, path: str) -> bool:
    statistics = file.metadata.row_group(group).column(file.schema.names.index("file_path")).statistics
    return statistics is None or not statistics.has_min_max or statistics.min_raw <= path.encode() <= statistics.max_raw
