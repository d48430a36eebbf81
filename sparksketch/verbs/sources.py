"""From a verb's `data` and column arguments to an engine's view of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

from sparksketch.errors import SketchError
from sparksketch.plans.engine import ColumnLike, R, Selection, Source
from sparksketch.plans.fields import SUFFIX
from sparksketch.spark.tables import spark_source

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparksketch.plans.scan import ParquetScan

Data: TypeAlias = "DataFrame | ParquetScan"
Columns: TypeAlias = ColumnLike | Sequence[ColumnLike] | None


def source_of(data: Data) -> Source[DataFrame]:
    """The one place where an engine is chosen."""
    return spark_source(data)


def column_list(columns: Columns, what: str) -> list[ColumnLike]:
    if columns is None:
        return []
    found = list(columns) if isinstance(columns, list | tuple) else [cast(ColumnLike, columns)]
    for column in found:
        is_expression = hasattr(type(column), "alias") and not hasattr(type(column), "columns")
        if not (isinstance(column, str) or is_expression):
            raise SketchError(f"{what} must be given as column names or Columns, not {column!r}")
    return found


def select(source: Source[R], by: Columns, columns: Columns, weight: ColumnLike | None = None) -> Selection[R]:
    keys, values, weights = column_list(by, "by"), column_list(columns, "columns"), column_list(weight, "weight")
    if not values or len(weights) > 1:
        raise SketchError("give at least one column, and at most one weight")
    return source.select(keys, values, weights[0] if weights else None)


def column_or_its_sketches(source: Source[R], column: ColumnLike) -> ColumnLike:
    """`latency` also finds `latency_sketch`, where there is no `latency`."""
    is_stored = isinstance(column, str) and column not in source.names and column + SUFFIX in source.names
    return f"{column}{SUFFIX}" if is_stored else column
