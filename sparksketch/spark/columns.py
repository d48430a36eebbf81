"""Finding a DataFrame's columns, and naming them by position."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.plans.engine import ColumnLike
from sparksketch.plans.fields import Field, Names, backticked
from sparksketch.spark import compat
from sparksketch.spark.types import months_in, pack_key


def names_of(spark: SparkSession, columns: Sequence[str]) -> Names:
    return Names(columns, case_sensitive=compat.is_enabled(spark, "spark.sql.caseSensitive", False))


def quoted(name: str) -> Column:
    return F.col(backticked(name))


def as_column(column: str | Column) -> Column:
    return F.col(column) if isinstance(column, str) else column


def renamed(field: T.StructField, name: str) -> T.StructField:
    return T.StructField(name, field.dataType, True, field.metadata)


def resolve(frame: DataFrame, names: Names, column: ColumnLike) -> tuple[str | Column, T.StructField]:
    """What `select` takes for a column, and its field. Plain names stay text, as each Column costs calls to the JVM.

    A name is first a column's own name, dots and all; failing that, a path as `F.col` reads it.
    """
    if isinstance(column, str) and (own := names.own_spelling(column)) is not None:
        return backticked(column), renamed(frame.schema[own], column)
    if not (isinstance(column, str) or compat.is_column(column)):
        raise SketchError(f"columns must be given as names or Spark Columns, not {column!r}")
    try:
        expression = as_column(column)
        found = frame.select(expression).schema
    except AnalysisException as error:
        if isinstance(column, str):
            raise names.no_such_column(column) from None
        raise SketchError(f"cannot resolve {column}: {str(error).splitlines()[0]}") from None
    if len(found) != 1:
        raise SketchError(f"{column!r} stands for {len(found)} columns, not one")
    return expression, found[0]


def resolve_to_send(
    frame: DataFrame, names: Names, keys: Sequence[ColumnLike], others: Sequence[ColumnLike]
) -> tuple[list[str | Column], list[T.StructField]]:
    """As `resolve`, for keys and other columns, each in the type in which it travels."""
    columns, fields = [], []
    for index, wanted in enumerate([*keys, *others]):
        column, field = resolve(frame, names, wanted)
        if index < len(keys):
            column = pack_key(as_column(column), field.dataType)
        elif isinstance(field.dataType, T.YearMonthIntervalType):
            column = months_in(as_column(column))
        columns.append(column)
        fields.append(field)
    return columns, fields


def cast_keys(keys: Sequence[Column], kinds: Sequence[T.DataType]) -> list[Column]:
    return [key.cast(kind) for key, kind in zip(keys, kinds, strict=True)]


def by_position(frame: DataFrame) -> DataFrame:
    return frame.toDF(*position_names(0, len(frame.columns)))


def position_names(start: int, stop: int) -> list[str]:
    return [f"c{i}" for i in range(start, stop)]


def positions(start: int, stop: int) -> list[Column]:
    return list(map(F.col, position_names(start, stop)))


def common_key_types(first: DataFrame, second: DataFrame, keys: Sequence[Field]) -> list[T.DataType]:
    """The types in which the leading keys of two frames, named by position, compare."""
    kinds = []
    for i, key in enumerate(keys):
        a, b = (frame.schema[f"c{i}"].dataType for frame in (first, second))
        numbers = isinstance(a, T.NumericType) and isinstance(b, T.NumericType)
        if a != b and not (numbers or type(a) is type(b) or T.NullType() in (a, b)):
            raise SketchError(f"key {key.name!r} is {a.simpleString()} on one side and {b.simpleString()} on the other")
        both = None if a == b else first.select(f"c{i}").union(second.select(f"c{i}"))
        kinds.append(a if both is None else both.schema[0].dataType)
    return kinds
