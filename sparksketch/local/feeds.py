"""What the engine reads: a table in memory, a scan, or a stream that gives its rows once."""

from __future__ import annotations

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from sparksketch.grouped.results import MONTH_COUNTS
from sparksketch.items.types import MONTHS
from sparksketch.local.types import SPARK_TYPE, has_months, plain_type, spark_name
from sparksketch.plans.scan import ParquetScan, in_tasks

_BATCH_ROWS = 1 << 18
_BATCH_BYTES = 4 << 20
_WORTH_A_THREAD = 4 << 20  # bytes


class FedColumn(NamedTuple):
    arrow: pa.DataType  # plain
    type_name: str
    notes: Mapping[str, str]

    @classmethod
    def of(cls, field: pa.Field) -> FedColumn:
        kind = plain_type(field.type)
        pairs = (field.metadata or {}).items()
        notes = {name.decode(errors="replace"): text.decode(errors="replace") for name, text in pairs}
        is_months = kind == MONTH_COUNTS and notes.get(SPARK_TYPE, "").startswith("interval")
        return cls(kind, notes[SPARK_TYPE] if is_months else spark_name(kind), notes)


class Feed(ABC):
    """Columns go by their own names, and leave in their own types."""

    names: Sequence[str]
    unreadable: Mapping[str, str] = {}  # some of those names, each with the reason
    reads_columns_apart = True  # whether reading some columns spares the work for the others

    @abstractmethod
    def column(self, name: str) -> FedColumn: ...

    def count_tasks(self, names: Sequence[str], threads: int) -> int:
        return 1

    @abstractmethod
    def read(self, names: Sequence[str], task: int, tasks: int) -> Iterator[list[pa.Array]]:
        """A task's share of some columns, a batch at a time."""

    def peek(self, name: str) -> Iterator[pa.Array]:
        """A column's first batches, for as long as the caller asks. They are still there for the next reading."""
        return (columns[0] for columns in self.read([name], 0, 1))

    def keep(self, names: Sequence[str]) -> None:  # noqa: B027 - most feeds can be read again as they are
        """These columns will be read to their end more than once."""


class TableFeed(Feed):
    def __init__(self, names: Sequence[str], fetch: Callable[[str], pa.Table]) -> None:
        """`fetch` gives a table of one column. It is asked only for those that are used, and once for each."""
        self.names, self._fetch = names, cache(fetch)

    @classmethod
    def of(cls, table: pa.Table) -> TableFeed:
        return cls(table.column_names, lambda name: table.select([table.column_names.index(name)]))

    def column(self, name: str) -> FedColumn:
        table = self._fetch(name)
        if pa.types.is_interval(table.field(0).type) and has_months(table.column(0)):
            return FedColumn(MONTH_COUNTS, str(MONTHS), {})
        return FedColumn.of(table.field(0))

    def _table(self, names: Sequence[str]) -> pa.Table:
        return pa.table([self._fetch(name).column(0) for name in names], list(map(str, range(len(names)))))

    def count_tasks(self, names: Sequence[str], threads: int) -> int:
        return max(min(threads, self._table(names).nbytes // _WORTH_A_THREAD), 1)

    def read(self, names: Sequence[str], task: int, tasks: int) -> Iterator[list[pa.Array]]:
        table = self._table(names)
        start, stop = (len(table) * number // tasks for number in (task, task + 1))
        for batch in _in_batches(table.slice(start, stop - start)):
            yield batch.columns


class ScanFeed(Feed):
    def __init__(self, scan: ParquetScan) -> None:
        self.names, self.unreadable, self._reader = scan.columns, scan.reader.columns.refused, scan.reader

    def column(self, name: str) -> FedColumn:
        columns = self._reader.only([name]).columns
        kind = columns.types[name]
        return FedColumn(kind.arrow, kind.spark or spark_name(kind.arrow), columns.metadata.get(name, {}))

    def count_tasks(self, names: Sequence[str], threads: int) -> int:
        return in_tasks(self._reader, threads).tasks

    def read(self, names: Sequence[str], task: int, tasks: int) -> Iterator[list[pa.Array]]:
        for batch in replace(self._reader.only(names), tasks=tasks).read(task):
            yield batch.columns


class StreamFeed(Feed):
    """Columns that are to be kept go to a temporary file during their first reading."""

    reads_columns_apart = False

    def __init__(self, stream: pa.RecordBatchReader) -> None:
        self.names, self._stream = stream.schema.names, stream
        self._peeked: list[pa.RecordBatch] = []
        self._kept: list[str] = []
        self._copy: tempfile.TemporaryDirectory[str] | None = None

    def column(self, name: str) -> FedColumn:
        return FedColumn.of(self._stream.schema.field(name))

    def keep(self, names: Sequence[str]) -> None:
        self._kept = list(dict.fromkeys(names))

    def read(self, names: Sequence[str], task: int, tasks: int) -> Iterator[list[pa.Array]]:
        for whole in self._copied() if self._kept else self._fresh():
            for batch in _in_batches(pa.Table.from_batches([whole.select(list(dict.fromkeys(names)))])):
                yield [batch.column(name) for name in names]

    def peek(self, name: str) -> Iterator[pa.Array]:
        yield from (batch.column(name) for batch in list(self._peeked))
        for batch in self._stream:
            self._peeked.append(batch)
            yield batch.column(name)

    def read_all(self) -> pa.Table:
        return pa.Table.from_batches(self._fresh(), self._stream.schema)

    def _fresh(self) -> Iterator[pa.RecordBatch]:
        while self._peeked:
            yield self._peeked.pop(0)
        yield from self._stream

    def _copied(self) -> Iterator[pa.RecordBatch]:
        is_first = self._copy is None
        self._copy = self._copy or tempfile.TemporaryDirectory(prefix="sparksketch-")
        with pa.OSFile(str(Path(self._copy.name, "rows.arrow")), "wb" if is_first else "rb") as file:
            if not is_first:
                yield from pa.ipc.open_stream(file)
                return
            with pa.ipc.new_stream(file, pa.schema(map(self._stream.schema.field, self._kept))) as writer:
                for batch in self._fresh():
                    writer.write_batch(batch.select(self._kept))
                    yield batch


class QueryFeed(Feed):
    """A lazy query, which is run for each reading with just the columns that are wanted."""

    reads_columns_apart = False

    def __init__(self, schema: pa.Schema, run: Callable[[list[str]], pa.RecordBatchReader]) -> None:
        self.names, self._schema, self._run = schema.names, schema, run

    def column(self, name: str) -> FedColumn:
        return FedColumn.of(self._schema.field(name))

    def read(self, names: Sequence[str], task: int, tasks: int) -> Iterator[list[pa.Array]]:
        return StreamFeed(self._run(list(dict.fromkeys(names)))).read(names, task, tasks)


def _in_batches(table: pa.Table) -> list[pa.RecordBatch]:
    rows = min(_BATCH_ROWS, _BATCH_BYTES * len(table) // max(table.nbytes, 1))
    return [batch for batch in table.to_batches(max(rows, 1)) if batch.num_rows]
