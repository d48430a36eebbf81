"""One task's share of a scan. The files are laid end to end and cut into equal spans of bytes, so the driver
needs no footer; a row group belongs to the span that holds its middle."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.grouped.build import batch_of
from sparksketch.items.values import as_arrow
from sparksketch.parquet.schema import column_types, find, widens
from sparksketch.ragged import Array, offsets_of

OPEN_COST = 1 << 20  # what opening a file is worth, in bytes
_BATCH_VALUES = 1 << 19
# Spark 2 counted days before 1582, and times before 1900, in another calendar.
_FIRST_SAFE_DAY, _FIRST_SAFE_MICROSECOND = -141427, -2208988800 * 10**6


@contextmanager
def opened(system: Any, path: str) -> Iterator[pq.ParquetFile]:
    try:
        with system.open_input_file(path) as source:
            yield pq.ParquetFile(source, coerce_int96_timestamp_unit="us", buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise SketchError(f"cannot read {path!r} as Parquet: {error}") from None


def guarantee(partition: pa.Table, row: int) -> pc.Expression:
    """What is known of every row in a file, from its folders."""
    values = ((pc.field(name), partition[name][row]) for name in partition.column_names)
    # NaN equals nothing, so a guarantee that says so would rule every row out.
    tests = [field == v if v.is_valid else field.is_null() for field, v in values if v.as_py() == v.as_py()]
    return reduce(operator.and_, tests, pc.scalar(True))


@dataclass(frozen=True)
class Reader:
    system: Any
    paths: pa.Array
    sizes: Array
    partition: pa.Table  # a row a file
    schema: pa.Schema
    wanted: list[str]
    condition: pc.Expression | None
    condition_columns: list[str]
    case_sensitive: bool
    infer_ntz: bool
    tasks: int

    def read(self, task: int) -> Iterator[pa.RecordBatch]:
        offsets = offsets_of(self.sizes + OPEN_COST)
        start, end = (int(offsets[-1]) * t // self.tasks for t in (task, task + 1))
        for index in np.flatnonzero((offsets[:-1] < end) & (offsets[1:] > start)).tolist():
            yield from self._read_file(index, start - offsets[index], end - offsets[index])

    def _read_file(self, index: int, start: int, end: int) -> Iterator[pa.RecordBatch]:
        path, names = self.paths[index].as_py(), list(dict.fromkeys([*self.wanted, *self.condition_columns]))
        with opened(self.system, path) as file:
            stored = self._stored_names(file, path, names)
            groups = self._row_groups(file, index, start, end)
            if not groups:
                return
            noted = file.metadata.metadata or {}
            old_calendar = b"org.apache.spark.legacyDateTime" in noted or b"org.apache.spark.legacyINT96" in noted
            old_calendar |= noted.get(b"org.apache.spark.version", b"3").startswith(b"2.")
            size = max(_BATCH_VALUES // len(names), 1024)
            for batch in file.iter_batches(size, groups, list(stored.values()), use_threads=False):
                columns = {}
                for name in names:
                    kind = self.schema.field(name).type
                    if name in stored:
                        columns[name] = _cast(batch.column(stored[name]), kind)
                        if old_calendar:
                            _refuse_old_dates(columns[name], name, path)
                    elif name in self.partition.column_names:
                        columns[name] = pa.repeat(self.partition[name][index], batch.num_rows)
                    else:
                        columns[name] = pa.nulls(batch.num_rows, kind)
                table = pa.table(columns) if self.condition is None else pa.table(columns).filter(self.condition)
                if table.num_rows:
                    yield batch_of([as_arrow(table[name]) for name in self.wanted])

    def _stored_names(self, file: pq.ParquetFile, path: str, names: list[str]) -> dict[str, str]:
        """The file's spelling of each column that it has and that its folders do not override."""
        kinds, stored = column_types(file, self.infer_ntz), {}
        for name in names:
            own = find(name, list(kinds), self.case_sensitive, repr(path))
            if own is None or name in self.partition.column_names:
                continue
            kind, wanted = kinds[own], self.schema.field(name).type
            if pa.types.is_null(file.schema_arrow.field(own).type):
                continue
            if isinstance(kind, str) or not widens(kind, wanted):
                problem = kind if isinstance(kind, str) else f"it is {kind} there, but {wanted} in the first file"
                raise SketchError(f"cannot read column {name!r} of {path!r}: {problem}")
            stored[name] = own
        return stored

    def _row_groups(self, file: pq.ParquetFile, index: int, start: int, end: int) -> list[int]:
        groups = list(range(file.num_row_groups))
        span = self.sizes[index] + OPEN_COST
        if start > 0 or end < span:
            # Row groups share the file in proportion to their sizes; their own offsets are wrong in some files.
            weights = np.array([file.metadata.row_group(g).total_byte_size + 1 for g in groups], np.float64)
            middles = ((weights.cumsum() - weights / 2) / weights.sum() * (span - 1)).astype(np.int64)
            groups = np.flatnonzero((start <= middles) & (middles < end)).tolist()
        if self.condition is None or not groups or set(self.condition_columns) <= set(self.partition.column_names):
            return groups
        own = {field.name: field.type for field in file.schema_arrow}
        # Arrow would test a column's statistics as they are stored, so they must be of the scan's own type.
        for name in set(self.condition_columns) & set(own):
            if name in self.partition.column_names or own[name] != self.schema.field(name).type:
                return groups
        import pyarrow.dataset as ds  # slow to import

        known = guarantee(self.partition, index)
        fragment = ds.ParquetFileFormat().make_fragment(self.paths[index].as_py(), self.system, known)
        condition = self.condition
        if re.search(r"invert\(|!=|xor\(|and_not|is_in", str(condition)):
            # Statistics leave NaN out, and a negated comparison or a set may select it.
            for name in self.condition_columns:
                if pa.types.is_floating(self.schema.field(name).type):
                    condition = condition | pc.field(name).is_nan()
        possible = {group.id for group in fragment.subset(condition, self.schema).row_groups}
        return [group for group in groups if group in possible]


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    array = as_arrow(array)
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    return array if array.type == kind else array.cast(kind)


def _refuse_old_dates(array: pa.Array, name: str, path: str) -> None:
    date = pa.types.is_date(array.type)
    if date or pa.types.is_timestamp(array.type):
        earliest = pc.min(array.view(pa.int32() if date else pa.int64())).as_py()
        if earliest is not None and earliest < (_FIRST_SAFE_DAY if date else _FIRST_SAFE_MICROSECOND):
            raise SketchError(
                f"column {name!r} of {path!r} has early dates in Spark 2's calendar: use spark.read.parquet"
            )
