"""A scan: files that PyArrow reads in tasks, on Spark's executors or in this process."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.readers.computed.adding import with_column
from sparksketch.readers.parquet.reader import OPEN_COST, ScanReader
from sparksketch.readers.parquet.settings import DefaultSession, Session

# This layer cannot name PySpark's types.
SparkOrNone: TypeAlias = Any  # a SparkSession, or None
ScanSchema: TypeAlias = Any  # a StructType with Spark, and a pyarrow.Schema without

_TASK_BYTES = 256 << 20


class ScanHost(Protocol):
    """What a scan needs to know of the engine that will run it."""

    @property
    def spark(self) -> SparkOrNone: ...

    def session(self) -> Session:
        """The settings as they are now."""

    def count_cores(self) -> int: ...

    def schema(self, reader: ScanReader) -> ScanSchema: ...

    def describe(self, schema: ScanSchema) -> str: ...


@dataclass(frozen=True)
class ProcessHost:
    """This process, with no Spark."""

    time_zone: str
    spark: None = None

    def session(self) -> Session:
        return DefaultSession(self.time_zone)

    def count_cores(self) -> int:
        return os.cpu_count() or 1

    def schema(self, reader: ScanReader) -> pa.Schema:
        return pa.schema([(name, reader.columns.types[name].arrow) for name in reader.wanted])

    def describe(self, schema: pa.Schema) -> str:
        return str(pa.struct(schema))


@dataclass(frozen=True, repr=False, eq=False)
class ParquetScan:
    """Parquet files that the aggregating verbs take in place of a DataFrame. Every `scan_` function makes one."""

    sparkSession: SparkOrNone
    schema: ScanSchema  # of the columns that can be read
    reader: ScanReader  # for the verbs; not part of the public interface
    host: ScanHost  # nor is this

    @property
    def columns(self) -> list[str]:
        return [*self.schema.names, *self.reader.columns.refused]

    @property
    def num_files(self) -> int:
        """The files that are left after the filter has pruned partitions."""
        return len(self.reader.sizes)

    @property
    def num_bytes(self) -> int:
        return int(self.reader.sizes.sum())

    @property
    def num_tasks(self) -> int:
        return self.reader.tasks

    def withColumn(self, name: str, expression: str | pc.Expression) -> ParquetScan:
        """The scan with one more column, or with a new meaning for one, computed from the rows that pass the filter.

        SQL text gives what Spark would: `date(ts)`, `date_trunc('hour', ts)`, casts, arithmetic and a struct's
        fields. A PyArrow expression keeps Arrow's meaning. In both, times are in the session's zone.
        """
        reader = with_column(self.reader, name, expression, self.host.session())
        return replace(self, schema=self.host.schema(reader), reader=reader)

    def __repr__(self) -> str:
        return f"ParquetScan({self.num_files} files, {self.num_tasks} tasks, {self.host.describe(self.schema)})"


def new_scan(host: ScanHost, reader: ScanReader) -> ParquetScan:
    return ParquetScan(host.spark, host.schema(reader), in_tasks(reader, host.count_cores()), host)


def select_columns(scan: ParquetScan, names: Sequence[str]) -> ParquetScan:
    """The scan cut down to some of its columns, in the order given."""
    reader = scan.reader.only(names)
    return replace(scan, schema=scan.host.schema(reader), reader=reader)


def in_tasks(reader: ScanReader, cores: int) -> ScanReader:
    """Whole rounds over the cores, of tasks that read at most about 256 MiB and are worth starting."""
    size = int((reader.sizes + OPEN_COST).sum())
    rounds = -(-size // (cores * _TASK_BYTES))
    return replace(reader, tasks=max(1, min(rounds * cores, size // (2 * OPEN_COST))))
