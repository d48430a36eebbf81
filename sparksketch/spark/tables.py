"""A DataFrame or a scan as a verb's source, and the columns that the verb selects from it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.formats import envelope
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.conversion import Conversion, convert_first, to_doubles, to_nanoseconds, to_time_text
from sparksketch.grouped.stages import MapStage
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_months
from sparksketch.plans.aggregation import Aggregation, Inputs
from sparksketch.plans.engine import ColumnLike, RowsToScore, Selection, Source
from sparksketch.plans.fields import Field, Names, Output, ResultType, time_digits, unreadable_numbers
from sparksketch.plans.scan import ParquetScan, select_columns
from sparksketch.plans.scanning import ScanTasks, first_typed
from sparksketch.spark import compat, streams
from sparksketch.spark.columns import by_position, names_of, position_names, renamed, resolve, resolve_to_send
from sparksketch.spark.estimates import estimate_partitions
from sparksketch.spark.packing import local_frame
from sparksketch.spark.partials import SparkPartials
from sparksketch.spark.results import named, result_schema
from sparksketch.spark.rows import Rows
from sparksketch.spark.scan import map_tasks
from sparksketch.spark.scoring import FrameToScore
from sparksketch.spark.sessions import join_sessions
from sparksketch.spark.types import field_of, result_type, schema_of, spark_type, travels_as_text

# Past so many a merge goes through two stages. Some stored sketches cannot be merged before the shuffle.
_MANY_PARTITIONS, _MANY_OF_SKETCHES = 200, 32
_HAS_ITEM_TYPE = f"substring(c0, {envelope.TYPE_BYTE + 1}, 1) != X'00'"
_FEW_TASKS = 64


def spark_source(data: object) -> Source[DataFrame] | None:
    if isinstance(data, ParquetScan):
        return ScanSource(data)
    return FrameSource(data) if compat.is_frame(data) else None


class SparkSource(Source[DataFrame]):
    runs_on_spark = True

    def __init__(self, data: DataFrame | ParquetScan) -> None:
        self.names = names_of(data.sparkSession, data.columns)
        self.unreadable_numbers = {}
        self._schema = data.schema

    @property
    def fields(self) -> list[Field]:
        return list(map(field_of, self._schema))

    def result_type(self, dtype: ItemType, declared: Sequence[str]) -> ResultType:
        return result_type(dtype, declared)


class FrameSource(SparkSource):
    def __init__(self, frame: DataFrame) -> None:
        super().__init__(frame)
        self._frame, self.is_stream = frame, frame.isStreaming

    def find(self, columns: Sequence[ColumnLike]) -> list[Field]:
        return [field_of(resolve(self._frame, self.names, column)[1]) for column in columns]

    def select(
        self, keys: Sequence[ColumnLike], values: Sequence[ColumnLike], weight: ColumnLike | None
    ) -> Selection[DataFrame]:
        others, count = [*values, *([] if weight is None else [weight])], len(keys)
        columns, fields = resolve_to_send(self._frame, self.names, keys, others)
        frame = join_sessions(by_position(self._frame.select(*columns)), position_names(0, count), fields[:count])
        travelling = [field.dataType for field in frame.schema.fields[:count]] if keys else []
        return SparkSelection.of(frame, self.names, fields, len(values), travelling, {})

    def rows_to_score(self, keys: Sequence[ColumnLike], value: ColumnLike, name: str) -> RowsToScore[DataFrame]:
        columns, fields = resolve_to_send(self._frame, self.names, keys, [value])
        return FrameToScore(Rows.of(self._frame, columns, fields[:-1], name), fields, name, self, FrameSource)


class ScanSource(SparkSource):
    def __init__(self, scan: ParquetScan) -> None:
        super().__init__(scan)
        self._scan = scan
        self.unreadable_numbers = unreadable_numbers(scan.reader.columns.refused)

    def _narrowed(self, columns: Sequence[ColumnLike]) -> tuple[ParquetScan, list[T.StructField]]:
        """The scan cut down to some columns, and their fields under the names by which they were asked for."""
        spellings = []
        for column in columns:
            if not isinstance(column, str):
                raise SketchError(
                    f"a scan takes column names, not the expression {column}: use its withColumn, or spark.read.parquet"
                )
            spellings.append(self.names.require(column))
        scan = select_columns(self._scan, spellings)
        return scan, list(map(renamed, scan.schema, map(str, columns)))

    def find(self, columns: Sequence[ColumnLike]) -> list[Field]:
        return list(map(field_of, self._narrowed(columns)[1]))

    def select(
        self, keys: Sequence[ColumnLike], values: Sequence[ColumnLike], weight: ColumnLike | None
    ) -> Selection[DataFrame]:
        scan, fields = self._narrowed([*keys, *values, *([] if weight is None else [weight])])
        return SparkSelection.of(scan, self.names, fields, len(values), *scanned_keys(fields[: len(keys)]))

    def rows_to_score(self, keys: Sequence[ColumnLike], value: ColumnLike, name: str) -> RowsToScore[DataFrame]:
        raise SketchError("rows are ranked in a Spark DataFrame, not in a ParquetScan")


@dataclass
class SparkSelection(Selection[DataFrame]):
    data: DataFrame | ParquetScan  # the keys, then the values, then any weight, by position
    inputs: Inputs
    names: Names
    key_fields: Sequence[T.StructField]
    key_types: Sequence[T.DataType]  # as they travel
    conversions: dict[int, Conversion]  # by position, for the columns that Python must still change

    @classmethod
    def of(
        cls,
        data: DataFrame | ParquetScan,
        names: Names,
        fields: Sequence[T.StructField],
        value_count: int,
        key_types: Sequence[T.DataType],
        conversions: dict[int, Conversion],
    ) -> SparkSelection:
        start, end = len(key_types), len(key_types) + value_count
        inputs = Inputs.of(list(map(field_of, fields)), start, end)
        for key in inputs.keys:
            if re.search(r"(^|[<:,])variant($|[>,])", key.type_name):
                raise SketchError(f"key {key.name!r} has type {key.type_name}, which cannot be grouped")
        return cls(data, inputs, names, fields[:start], key_types, conversions | month_conversions(fields, start, end))

    def with_wide_decimals_as_doubles(self) -> SparkSelection:
        inputs, positions = self.inputs.with_wide_decimals_as_doubles()
        return replace(self, inputs=inputs, conversions=self.conversions | dict.fromkeys(positions, to_doubles))

    def spelled_like(self, keys: Sequence[pa.Array]) -> SparkSelection:
        if not any(map(compat.is_collated, self.key_types)):
            return self
        frame, count = cast(DataFrame, self.data), len(keys)  # a scan reads no collated strings
        known = local_frame(frame.sparkSession, [batch_of(keys)], schema_of(self.key_types))
        pairs = [(F.col(f"c{i}"), F.col(f"known{i}")) for i in range(count)]
        known = F.broadcast(known.toDF(*(f"known{i}" for i in range(count))))
        joined = frame.join(known, [ours.eqNullSafe(theirs) for ours, theirs in pairs], "left")
        spelled = [F.coalesce(theirs, ours) for ours, theirs in pairs]
        return replace(self, data=by_position(joined.select(*spelled, *frame.columns[count:])))

    def partials(self, plan: Aggregation) -> SparkPartials:
        key_types = [T.LongType()] if plan.shuffles_by_number else self.key_types
        many = _MANY_OF_SKETCHES if plan.template is None else _MANY_PARTITIONS
        is_ready = not (plan.has_finer_keys or isinstance(self.data, ParquetScan))
        return SparkPartials(
            frame=cast(DataFrame, self.data) if is_ready else self._mapped(plan.map_stage(), key_types),
            find_sketch=self._first_typed_sketch,
            plan=plan,
            names=self.names,
            key_fields=self.key_fields,
            key_types=key_types,
            tree=self._partitions > many if plan.tree is None else plan.tree,
            reducers=self._reducers,
        )

    def streamed(self, plan: Aggregation, outputs: Sequence[Output], output_mode: str | None) -> DataFrame:
        if isinstance(self.data, ParquetScan) or not self.data.isStreaming:
            return super().streamed(plan, outputs, output_mode)
        to_partials = partial(convert_first, self.conversions, plan.map_stage())
        schema = result_schema(self.key_types, outputs)
        frame = streams.streamed(self.data, to_partials, plan, self.key_fields, schema, output_mode)
        return named(frame, self.names, self.key_fields, outputs)

    def _mapped(self, stage: MapStage, key_types: Sequence[T.DataType]) -> DataFrame:
        """The keys and sketches that `stage` makes of each partition's rows."""
        schema = schema_of([*key_types, *[T.BinaryType()] * len(self.inputs.values)])
        if isinstance(self.data, ParquetScan):
            return map_tasks(self.data, ScanTasks(self.data.reader, stage, self.conversions).run, schema)
        return self.data.mapInArrow(partial(convert_first, self.conversions, stage), schema)

    def _first_typed_sketch(self, column: int) -> bytes | None:
        position, data = len(self.key_types) + column, self.data
        if isinstance(data, ParquetScan):
            search = partial(first_typed, data.reader.only([data.reader.wanted[position]]))
            # The driver tries first, since a job that stops early costs Spark a warm Python worker.
            for batch in search(0):
                return batch.column(0)[0].as_py()
            sketches = map_tasks(data, search, schema_of([T.BinaryType()]))
        else:
            sketches = data.select(f"c{position}").toDF("c0").where(_HAS_ITEM_TYPE)
        found = sketches.take(1)
        return bytes(found[0][0]) if found else None

    @property
    def _reducers(self) -> int | None:
        """A small scan needs no more reducers than it has tasks, which are whole rounds over the cores already."""
        if isinstance(self.data, ParquetScan) and self.data.num_tasks <= _FEW_TASKS:
            return self.data.num_tasks
        return None

    @property
    def _partitions(self) -> float:
        return self.data.num_tasks if isinstance(self.data, ParquetScan) else estimate_partitions(self.data)


def month_conversions(fields: Sequence[T.StructField], start: int, end: int) -> dict[int, Conversion]:
    """For the year-month intervals among the fields from `start` to `end`, which arrive as plain numbers."""
    return {i: as_months for i in range(start, end) if isinstance(fields[i].dataType, T.YearMonthIntervalType)}


def scanned_keys(keys: Sequence[T.StructField]) -> tuple[list[T.DataType], dict[int, Conversion]]:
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
