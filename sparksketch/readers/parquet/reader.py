"""One task's share of a scan. The files are laid end to end and cut into equal spans of bytes, so the driver
needs no footer; a row group belongs to the span that holds its middle."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.grouped.column import batch_of
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array, offsets_of
from sparksketch.readers.computed.formula import Formula, FormulaValues
from sparksketch.readers.parquet import int96
from sparksketch.readers.parquet.columns import ColumnFinder, ScanColumns, StoredColumn, stored_columns
from sparksketch.readers.parquet.pruning import Filter
from sparksketch.readers.parquet.settings import FileSettings

OPEN_COST = 1 << 20  # what opening a file is worth, in bytes
_BATCH_VALUES = 1 << 19
_BATCH_BYTES = 4 << 20  # of binary values, such as sketches
_NEVER_SKIPS = "scan_parquet skips no file, whatever spark.sql.files.ignoreCorruptFiles and ignoreMissingFiles say"


class FileOpener(Protocol):
    """As much of a PyArrow file system as reading needs."""

    def open_input_file(self, path: str) -> pa.NativeFile: ...


class RowDeletes(Protocol):
    def live_rows(self, path: str, count: int) -> pa.BooleanArray | None:
        """For each of a file's `count` rows, whether the table still has it; None if it has them all."""


@contextmanager
def opened(system: FileOpener, path: str, remark: str = "", int96_unit: str = "us") -> Iterator[pq.ParquetFile]:
    try:
        with system.open_input_file(path) as source:
            yield pq.ParquetFile(source, coerce_int96_timestamp_unit=int96_unit, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise SketchError(f"cannot read {path!r} as Parquet: {error}{remark}") from None


def unreadable_remark(*, spark_would_skip: bool) -> str:
    """What to add to the error for a damaged or missing file."""
    return f" ({_NEVER_SKIPS})" if spark_would_skip else ""


@dataclass(frozen=True)
class ScanReader:
    system: FileOpener
    paths: pa.Array
    sizes: Array
    partition: pa.Table  # a row a file
    sources: ScanColumns  # what the files and their partitions hold
    columns: ScanColumns  # the same, after any computed columns were added or took the place of others
    wanted: list[str]
    filter: Filter | None
    settings: FileSettings
    remark: str  # on a file that cannot be read
    tasks: int
    find_columns: ColumnFinder = stored_columns
    deletes: RowDeletes | None = None
    if_absent: Mapping[str, pa.Array] = field(default_factory=dict)  # for each file, what a column is if it lacks it
    computed: Mapping[str, Formula] = field(default_factory=dict)
    other_reader: str = "spark.read.parquet"  # to suggest for what a scan refuses

    def only(self, names: Sequence[str]) -> ScanReader:
        """Of some columns, in the order given."""
        for name in names:
            if name in self.columns.refused:
                raise SketchError(f"cannot scan column {name!r}: {self.columns.refused[name]}. Try {self.other_reader}")
        return replace(self, wanted=list(names))

    def read(self, task: int) -> Iterator[pa.RecordBatch]:
        offsets = offsets_of(self.sizes + OPEN_COST)
        total = int(offsets[-1])
        start, end = total * task // self.tasks, total * (task + 1) // self.tasks
        overlaps = (offsets[:-1] < end) & (offsets[1:] > start)
        for index in np.flatnonzero(overlaps).tolist():
            yield from self._read_file(index, start - offsets[index], end - offsets[index])

    def formula(self, name: str) -> Formula:
        return self.computed.get(name) or Formula.of_source(name, self.sources.type_of(name))

    def _read_file(self, index: int, start: int, end: int) -> Iterator[pa.RecordBatch]:
        formulas = list(map(self.formula, self.wanted))
        needed = [name for formula in formulas for name in formula.sources]
        for table in self._source_rows(index, start, end, needed):
            if self.filter is not None:
                table = table.filter(self.filter.expression)
            if table.num_rows:
                values = FormulaValues(table)
                yield batch_of([values.of(formula, name) for name, formula in zip(self.wanted, formulas, strict=True)])

    def _source_rows(self, index: int, start: int, end: int, needed: list[str]) -> Iterator[pa.Table]:
        """The live rows in a span of one file, with the columns that are needed and those of the filter."""
        path = self.paths[index].as_py()
        filtered_by = [] if self.filter is None else self.filter.schema.names
        names = list(dict.fromkeys([*needed, *filtered_by]))
        not_in_folders = [name for name in names if name not in self.partition.column_names]
        with opened(self.system, path, self.remark) as file:
            stored = self.find_columns(file, path, not_in_folders, self.sources, self.settings)
            groups = _row_groups_in_span(file.metadata, self.sizes[index] + OPEN_COST, start, end)
            if groups and self.filter is not None:
                groups = self.filter.possible_row_groups(file.metadata, groups, stored, self.partition, index)
            if not groups:
                return
            for column in stored.values():
                if column.is_int96 and int96.may_be_misread(file.metadata):
                    self._refuse_misread_times(file, path, column, groups)
            own_names = [column.path for column in stored.values()]
            rows = min(max(_BATCH_VALUES // max(len(names), 1), 1024), _rows_in_bytes(file, groups, own_names))
            batches = file.iter_batches(rows, groups, own_names, use_threads=False)
            for batch in _without_deleted(batches, self._live_rows(path, file.metadata, groups)):
                columns = {name: self._column(name, stored.get(name), batch, index) for name in names}
                yield pa.table(columns) if columns else pa.Table.from_batches([_no_columns(batch.num_rows)])

    def _live_rows(self, path: str, metadata: pq.FileMetaData, groups: list[int]) -> pa.ChunkedArray | None:
        live = None if self.deletes is None else self.deletes.live_rows(path, metadata.num_rows)
        if live is None:
            return None
        starts = offsets_of(np.array([metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]))
        return pa.chunked_array([live[starts[group] : starts[group + 1]] for group in groups])

    def _refuse_misread_times(self, file: pq.ParquetFile, path: str, column: StoredColumn, groups: list[int]) -> None:
        with opened(self.system, path, self.remark, int96_unit="ns") as finer:
            for group in groups:
                readings = [source.read_row_group(group, [column.path], use_threads=False) for source in (file, finer)]
                if int96.is_misread(*map(column.pick, readings)):
                    raise SketchError(
                        f"column {column.path!r} of {path!r} has INT96 times before 1970, which an old release of "
                        f"Arrow wrote in a form that Arrow misreads: use {self.other_reader}"
                    )

    def _column(self, name: str, stored: StoredColumn | None, batch: pa.RecordBatch, file: int) -> pa.Array:
        if stored is not None:
            return stored.convert(stored.pick(batch))
        if name in self.partition.column_names:
            return pa.repeat(self.partition[name][file], batch.num_rows)
        if name in self.if_absent:
            return pa.repeat(self.if_absent[name][file], batch.num_rows)
        return pa.nulls(batch.num_rows, self.sources.type_of(name).arrow)


def _no_columns(rows: int) -> pa.RecordBatch:
    """Arrow loses count of rows that have no column at all."""
    return batch_of([pa.nulls(rows)])


def _without_deleted(batches: Iterator[pa.RecordBatch], live: pa.ChunkedArray | None) -> Iterator[pa.RecordBatch]:
    start = 0
    for batch in batches:
        if live is None:
            yield batch
            continue
        kept = as_arrow(live.slice(start, batch.num_rows))
        start += batch.num_rows
        yield batch.filter(kept) if batch.num_columns else _no_columns(len(kept.filter(kept)))


def _rows_in_bytes(file: pq.ParquetFile, groups: list[int], names: list[str]) -> int:
    """How many rows hold `_BATCH_BYTES` in the binary columns among `names`, where those are longest."""
    leaves = [i for i, leaf in enumerate(file.schema) if leaf.physical_type == "BYTE_ARRAY" and leaf.path in names]
    row_bytes = 1
    for group in map(file.metadata.row_group, groups if leaves else []):
        stored = sum(group.column(leaf).total_uncompressed_size for leaf in leaves)
        row_bytes = max(row_bytes, stored // max(group.num_rows, 1))
    return max(_BATCH_BYTES // row_bytes, 1)


def _row_groups_in_span(metadata: pq.FileMetaData, length: int, start: int, end: int) -> list[int]:
    """The row groups whose middles lie from `start` to `end`, when the whole file has that `length`."""
    groups = list(range(metadata.num_row_groups))
    if not groups or (start <= 0 and end >= length):
        return groups
    # Row groups share the file in proportion to their sizes; their own offsets are wrong in some files.
    weights = np.array([metadata.row_group(group).total_byte_size + 1 for group in groups], np.float64)
    shares_to_middle = (weights.cumsum() - weights / 2) / weights.sum()
    middles = (shares_to_middle * (length - 1)).astype(np.int64)
    return np.flatnonzero((start <= middles) & (middles < end)).tolist()
