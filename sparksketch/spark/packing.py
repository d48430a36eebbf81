"""Rows on their way to and from the driver, as packed Arrow tables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from sparksketch.grouped.column import batch_of
from sparksketch.grouped.packed import pack_table, unpack_table


@dataclass
class PackPartition:
    """A partition as one row of Arrow bytes, or as one NULL as soon as it outgrows `limit`."""

    limit: float

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        kept, size = [], 0
        for batch in batches:
            kept.append(batch)
            size += batch.nbytes
            if size > self.limit:
                yield batch_of([pa.nulls(1, pa.binary())])
                return
        if kept:
            yield batch_of([pa.array([pack_table(pa.Table.from_batches(kept))])])


def fetch_table(frame: DataFrame) -> pa.Table | None:
    """All rows on the driver; None if there are none."""
    packed = frame.mapInArrow(PackPartition(math.inf), "c0 binary").collect()
    return pa.concat_tables([unpack_table(bytes(row[0])) for row in packed]) if packed else None


def local_frame(spark: SparkSession, rows: Sequence[pa.RecordBatch], schema: T.StructType) -> DataFrame:
    """The driver's rows as a DataFrame."""
    packed = [pack_table(pa.Table.from_batches([batch])) for batch in rows]

    def emit(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (batch for _ in batches for table in packed for batch in unpack_table(table).to_batches())

    return spark.range(0, 1, 1, 1).mapInArrow(emit, schema)
