"""Changes to the type of an input column, made batch by batch before the rows are grouped."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeAlias

import pyarrow as pa

from sparksketch.items.types import TIME
from sparksketch.items.values import as_doubles

Conversion: TypeAlias = Callable[[pa.Array], pa.Array]


def to_doubles(numbers: pa.Array) -> pa.Array:
    return pa.array(as_doubles(numbers, "values"))


def to_nanoseconds(times: pa.Array) -> pa.Array:
    return times.cast(TIME.arrow)


def to_time_text(times: pa.Array) -> pa.Array:
    return to_nanoseconds(times).cast(pa.string())


def convert_first(
    conversions: Mapping[int, Conversion],
    function: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """`function` of the batches, with the columns at some positions converted."""

    def converted(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = batch.columns
        for position, conversion in conversions.items():
            columns[position] = conversion(columns[position])
        return pa.RecordBatch.from_arrays(columns, batch.schema.names)

    return function(map(converted, batches))
