"""From a verb's `data` and column arguments to an engine's view of them."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

from sparksketch.errors import SketchError
from sparksketch.local.frames import frame_of
from sparksketch.local.tables import LocalSource
from sparksketch.plans.engine import ColumnLike, R, Selection, Source
from sparksketch.plans.fields import SUFFIX
from sparksketch.plans.scan import ParquetScan

if TYPE_CHECKING:
    import pyarrow as pa
    import typing_extensions
    from pyspark.sql import DataFrame

    # The kind of table that a verb takes and gives. For a scan, which is no such table, it follows from the session.
    Table = typing_extensions.TypeVar("Table", default=DataFrame | pa.Table)
else:
    Table = TypeVar("Table")

Data: TypeAlias = "Table | ParquetScan"
Columns: TypeAlias = ColumnLike | Sequence[ColumnLike] | None


def source_of(data: Data[Table]) -> Source[Table]:
    """The one place where an engine is chosen."""
    frame = frame_of(data)
    if frame is not None:
        return LocalSource(frame)
    if sys.modules.get("pyspark") is not None:
        from sparksketch.spark.tables import spark_source

        if (source := spark_source(data)) is not None:
            return cast("Source[Table]", source)
    raise SketchError(
        "the data must be a Spark, pandas or Polars DataFrame, a PyArrow table or stream, or come from scan_parquet, "
        f"not {type(data).__name__}"
    )


def source_beside(first: Source[R], data: object) -> Source[R]:
    """A verb's second table, which the engine of the first must read too."""
    second = source_of(data)
    if second.runs_on_spark != first.runs_on_spark:
        raise SketchError(
            "one table is on Spark and the other in this process: bring the smaller one over, with toArrow or "
            "createDataFrame, or give a scan the same session"
        )
    return cast("Source[R]", second)


def column_list(columns: Columns, what: str) -> list[ColumnLike]:
    if columns is None:
        return []
    found = list(columns) if isinstance(columns, list | tuple) else [cast(ColumnLike, columns)]
    for column in found:
        is_expression = hasattr(type(column), "alias") and not hasattr(type(column), "columns")
        if not (isinstance(column, str) or is_expression):
            raise SketchError(f"{what} must be given as column names or Columns, not {column!r}")
    return found


def select(
    source: Source[R], by: Columns, columns: Columns, weight: ColumnLike | None = None, *, takes_streams: bool = False
) -> Selection[R]:
    if source.is_stream and not takes_streams:
        raise SketchError(
            "of the verbs, only build and merge sketch a streaming DataFrame: ask their result with sketch_quantile, "
            "or call this in foreachBatch"
        )
    keys, values, weights = column_list(by, "by"), column_list(columns, "columns"), column_list(weight, "weight")
    if not values or len(weights) > 1:
        raise SketchError("give at least one column, and at most one weight")
    return source.select(keys, values, weights[0] if weights else None)


def column_or_its_sketches(source: Source[R], column: ColumnLike) -> ColumnLike:
    """`latency` also finds `latency_sketch`, where there is no `latency`."""
    is_stored = isinstance(column, str) and column not in source.names and column + SUFFIX in source.names
    return f"{column}{SUFFIX}" if is_stored else column
