"""A verb's input: its columns found and checked on the driver, and cut down to those that it needs."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.grouped.conversion import Conversion, convert_first, to_doubles, to_nanoseconds, to_time_text
from sparksketch.items.types import MAX_DIGITS
from sparksketch.items.values import as_months
from sparksketch.spark import compat
from sparksketch.spark.scan import ParquetScan
from sparksketch.spark.sessions import join_sessions
from sparksketch.spark.types import months_in, pack_key, spark_type, time_digits, travels_as_text

Data: TypeAlias = DataFrame | ParquetScan
ColumnLike: TypeAlias = str | Column
Columns: TypeAlias = ColumnLike | Sequence[ColumnLike] | None
Batches: TypeAlias = Iterable[pa.RecordBatch]

# A merge goes through two stages when one key could bring a single task more than this.
_MANY_PARTITIONS = 200
_MANY_BYTES = 256 << 20
_PARTITION_BYTES = 128 << 20
_FEW_TASKS = 64


def listed(columns: Columns, what: str) -> list[Any]:
    if columns is None:
        return []
    found = list(columns) if isinstance(columns, list | tuple) else [columns]
    for column in found:
        if not (isinstance(column, str) or compat.is_column(column)):
            raise SketchError(f"{what} must be given as column names or Columns, not {column!r}")
    return found


def quoted(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def check_data(data: Any) -> None:
    if not (compat.is_frame(data) or isinstance(data, ParquetScan)):
        raise SketchError(f"the data must be a Spark DataFrame or come from scan_parquet, not {type(data).__name__}")
    if getattr(data, "isStreaming", False):
        raise SketchError("a streaming DataFrame cannot be sketched whole: call this in foreachBatch")


def same_name(spark: SparkSession) -> Callable[[str], str]:
    """What a name is compared by in this session."""
    return str if compat.is_enabled(spark, "spark.sql.caseSensitive", False) else str.lower


def check_distinct(spark: SparkSession, names: Sequence[str]) -> None:
    fold, seen = same_name(spark), set()
    for name in names:
        if fold(name) in seen:
            raise SketchError(f"the result would have two columns named {name!r}: drop or rename one")
        seen.add(fold(name))


def _no_such(name: str, names: Sequence[str]) -> SketchError:
    shown = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    return SketchError(f"there is no column {name!r}; the columns are {shown}")


def _top_level(data: Data, columns: Sequence[ColumnLike]) -> list[str | None]:
    """For each column that is the name of a top-level one, that one's own spelling."""
    fold, spellings = same_name(data.sparkSession), dict[str, list[str]]()
    for name in data.columns:
        spellings.setdefault(fold(name), []).append(name)
    found = [spellings.get(fold(column), []) if isinstance(column, str) else [] for column in columns]
    for column, matches in zip(columns, found, strict=True):
        if len(matches) > 1:
            raise SketchError(f"the name {column!r} is ambiguous: {len(matches)} columns have it")
    return [matches[0] if matches else None for matches in found]


def resolve(frame: DataFrame, columns: Sequence[ColumnLike]) -> tuple[list[Column], list[T.StructField]]:
    """A name is first a column's own name, dots and all; failing that, a path as `F.col` reads it."""
    resolved, fields, schema = [], [], frame.schema
    for column, own in zip(columns, _top_level(frame, columns), strict=True):
        if own is not None:
            resolved.append(quoted(str(column)))
            fields.append(_renamed(schema[own], str(column)))
            continue
        try:
            resolved.append(F.col(column) if isinstance(column, str) else column)
            found = frame.select(resolved[-1]).schema
        except AnalysisException as error:
            if isinstance(column, str):
                raise _no_such(column, frame.columns) from None
            raise SketchError(f"cannot resolve {column}: {str(error).splitlines()[0]}") from None
        if len(found) != 1:
            raise SketchError(f"{column!r} stands for {len(found)} columns, not one")
        fields.append(found[0])
    return resolved, fields


def _renamed(field: T.StructField, name: str) -> T.StructField:
    return T.StructField(name, field.dataType, True, field.metadata)


def fields_of(data: Data, columns: Sequence[ColumnLike]) -> list[T.StructField]:
    """Each column's type, under the name by which it was asked for."""
    if isinstance(data, ParquetScan):
        return _scanned(data, columns)[1]
    return resolve(data, listed(columns, "columns"))[1]


def keyed(
    frame: DataFrame, keys: Sequence[ColumnLike], others: Sequence[ColumnLike]
) -> tuple[list[Column], list[T.StructField]]:
    """As `resolve`, with the columns in the types in which they travel."""
    resolved, fields = resolve(frame, [*keys, *others])
    for i, field in enumerate(fields):
        if i < len(keys):
            resolved[i] = pack_key(resolved[i], field.dataType)
        elif isinstance(field.dataType, T.YearMonthIntervalType):
            resolved[i] = months_in(resolved[i])
    return resolved, fields


def by_position(frame: DataFrame) -> DataFrame:
    return frame.toDF(*position_names(0, len(frame.columns)))


def position_names(start: int, stop: int) -> list[str]:
    return [f"c{i}" for i in range(start, stop)]


def positions(start: int, stop: int) -> list[Column]:
    return list(map(F.col, position_names(start, stop)))


@dataclass
class Input:
    """Keys, then values, then any weight, named by position."""

    source: Data
    keys: list[T.StructField]
    values: list[T.StructField]
    weight: T.StructField | None
    key_types: list[T.DataType]  # as they travel
    conversions: dict[int, Conversion]  # by position, for the columns that Python must still change

    @classmethod
    def select(cls, data: Data, by: Columns, columns: Columns, weight: ColumnLike | None = None) -> Input:
        check_data(data)
        keys, values, weights = listed(by, "by"), listed(columns, "columns"), listed(weight, "weight")
        if not values or len(weights) > 1:
            raise SketchError("give at least one column, and at most one weight")
        wanted, count = [*keys, *values, *weights], len(keys)
        source: Data
        conversions: dict[int, Conversion] = {}
        if isinstance(data, ParquetScan):
            source, fields = _scanned(data, wanted)
            travelling, conversions = _scanned_keys(fields[:count])
        else:
            resolved, fields = keyed(data, keys, [*values, *weights])
            source = join_sessions(by_position(data.select(*resolved)), position_names(0, count), fields[:count])
            travelling = [field.dataType for field in source.schema.fields[:count]] if keys else []
        for field in fields[:count]:
            if re.search(r"(^|[<:,])variant($|[>,])", field.dataType.simpleString()):
                raise SketchError(
                    f"key {field.name!r} has type {field.dataType.simpleString()}, which cannot be grouped"
                )
        value_fields = fields[count : count + len(values)]
        for i, field in enumerate(value_fields, count):
            if isinstance(field.dataType, T.YearMonthIntervalType):
                conversions[i] = as_months
        return cls(source, fields[:count], value_fields, fields[-1] if weights else None, travelling, conversions)

    def with_wide_decimals_as_doubles(self) -> Input:
        values, conversions = list(self.values), dict(self.conversions)
        for i, field in enumerate(values):
            if isinstance(field.dataType, T.DecimalType) and field.dataType.precision > MAX_DIGITS:
                values[i] = T.StructField(field.name, T.DoubleType())
                conversions[len(self.keys) + i] = to_doubles
        return replace(self, values=values, conversions=conversions)

    @property
    def reducers(self) -> int | None:
        """A small scan needs no more reducers than it has tasks, which are whole rounds over the cores already."""
        if isinstance(self.source, ParquetScan) and self.source.num_tasks <= _FEW_TASKS:
            return self.source.num_tasks
        return None

    def map(self, function: Callable[[Batches], Iterator[pa.RecordBatch]], schema: T.StructType) -> DataFrame:
        """Run `function` over each partition's batches."""
        if self.conversions:
            function = partial(convert_first, self.conversions, function)
        if isinstance(self.source, ParquetScan):
            return self.source._map_batches(function, schema)
        return self.source.mapInArrow(function, schema)

    def is_large(self, *, of_sketches: bool) -> bool:
        """Whether one key may have a great many sketches to merge, judged without running a job."""
        source = self.source
        partitions, size = (
            (source.num_tasks, source.num_bytes) if isinstance(source, ParquetScan) else _estimate(source)
        )
        return partitions > _MANY_PARTITIONS or (of_sketches and size > _MANY_BYTES)


def _scanned(scan: ParquetScan, wanted: Sequence[ColumnLike]) -> tuple[ParquetScan, list[T.StructField]]:
    """The scan cut down to some columns, and their fields under the names by which they were asked for."""
    for column in wanted:
        if not isinstance(column, str):
            raise SketchError(f"scan_parquet takes column names, not the expression {column}: use spark.read.parquet")
    names = []
    for column, own in zip(wanted, _top_level(scan, wanted), strict=True):
        if own is None:
            raise _no_such(str(column), scan.columns)
        names.append(own)
    selected = scan._select(names)
    return selected, list(map(_renamed, selected.schema, map(str, wanted)))


def _scanned_keys(keys: Sequence[T.StructField]) -> tuple[list[T.DataType], dict[int, Conversion]]:
    """As `pack_key`, for keys that Arrow has read: the types in which they travel, and the way there."""
    kinds = [key.dataType for key in keys]
    conversions: dict[int, Conversion] = {}
    for i, kind in enumerate(kinds):
        if isinstance(kind, T.YearMonthIntervalType):
            kinds[i] = T.IntegerType()
        elif travels_as_text(kind):
            kinds[i], conversions[i] = T.StringType(), to_time_text
        elif time_digits(kind.simpleString()) is not None:
            kinds[i], conversions[i] = spark_type(pa.time64("ns")), to_nanoseconds
    return kinds, conversions


def _estimate(frame: DataFrame) -> tuple[float, float]:
    """The most partitions in the plan, and the bytes that it reads. Spark tells neither but in the plan's text."""
    plan = compat.plan_text(frame)
    counts = [int(n) for n in re.findall(r"(?:splits=|Exchange \w+\((?:.*?, )?)(\d+)(?:\)|$)", plan, re.MULTILINE)]
    sizes = re.findall(r"- (?:Relation|RelationV2|HiveTableRelation).*sizeInBytes=([\d.]+) ([KMGTP]?)i?B", plan)
    size = sum(float(number) * 1024 ** " KMGTP".index(unit or " ") for number, unit in sizes)
    # With no exchange and no adaptive plan, asking for the RDD runs nothing.
    if "ExistingRDD" in plan and not compat.is_connect(frame) and not re.search("Exchange|Adaptive|Subquery", plan):
        counts.append(frame.rdd.getNumPartitions())
    return max([size / _PARTITION_BYTES, *counts]), size
