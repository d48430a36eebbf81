"""The data source `sketch_partials`: a scan's local sketches, for SQL. It needs Spark 4.0.

Spark plans it in a Python process of its own, which has no session.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import types as T
from pyspark.sql.datasource import DataSource, DataSourceReader, InputPartition

from sparksketch.errors import SketchError, error_context
from sparksketch.plans.aggregation import Aggregation, Inputs, Tuning
from sparksketch.plans.fields import SUFFIX, Names
from sparksketch.plans.options import PartialsOptions
from sparksketch.plans.scan import in_tasks
from sparksketch.plans.scanning import ScanTasks
from sparksketch.readers.computed.adding import with_column
from sparksketch.readers.parquet.planning import plan_scan
from sparksketch.readers.parquet.reader import ScanReader
from sparksketch.readers.tables.delta import plan_delta
from sparksketch.readers.tables.iceberg import plan_iceberg
from sparksketch.spark import compat
from sparksketch.spark.columns import renamed
from sparksketch.spark.scan import schema_of_scan
from sparksketch.spark.snapshot import SessionSnapshot
from sparksketch.spark.tables import month_conversions, scanned_keys
from sparksketch.spark.types import field_of, travels_as_is

NAME = "sketch_partials"


def register_data_source(spark: SparkSession) -> None:
    # Spark pickles the class, and one that no module holds is pickled with its members.
    with_session = type("SketchPartialsOfSession", (PartialsSource,), {"session": SessionSnapshot.of(spark)})
    spark.dataSource.register(with_session)


@dataclass
class PartialsReader(DataSourceReader):
    tasks: ScanTasks
    task_count: int
    schema: T.StructType
    session: SessionSnapshot

    def partitions(self) -> list[InputPartition]:
        return list(map(InputPartition, range(self.task_count)))

    def read(self, partition: InputPartition) -> Iterator[pa.RecordBatch]:
        self.session.require_unchanged()
        schema = compat.arrow_schema(self.schema)
        for batch in self.tasks.run(partition.value):
            columns = [column.cast(kind) for column, kind in zip(batch.columns, schema.types, strict=True)]
            yield pa.RecordBatch.from_arrays(columns, schema=schema)


class PartialsSource(DataSource):
    session: ClassVar[SessionSnapshot]

    @classmethod
    def name(cls) -> str:
        return NAME

    def schema(self) -> T.StructType:
        return self._reader.schema

    def reader(self, schema: T.StructType) -> PartialsReader:
        own = self._reader.schema
        if [(f.name, f.dataType.simpleString()) for f in schema] != [(f.name, f.dataType.simpleString()) for f in own]:
            raise SketchError(f"{NAME} gives {own.simpleString()}, not {schema.simpleString()}: leave the columns out")
        return self._reader

    @cached_property
    def _reader(self) -> PartialsReader:
        with error_context(NAME):
            return _planned(self.options, copy.deepcopy(self.session))


def _planned(given: Mapping[str, str], session: SessionSnapshot) -> PartialsReader:
    options = PartialsOptions.of(given)
    reader = in_tasks(_files_reader(options, session), session.cores)
    for name, expression in options.with_columns:
        reader = with_column(reader, name, expression, session)
    names = Names([*reader.wanted, *reader.columns.refused], case_sensitive=reader.settings.case_sensitive)
    asked = [*options.by, *options.columns, *([] if options.weight is None else [options.weight])]
    reader = reader.only(list(map(names.require, asked)))
    fields = list(map(renamed, schema_of_scan(reader), asked))

    start, end = len(options.by), len(options.by) + len(options.columns)
    keys = fields[:start]
    _refuse_stranded_keys(keys)
    inputs = Inputs.of(list(map(field_of, fields)), start, end)
    plan = Aggregation.of_values(inputs, options.using.spec, Tuning(options.memory))
    sketches = [
        T.StructField(name + SUFFIX, T.BinaryType(), True, notes)
        for name, notes in zip(plan.names, plan.notes, strict=True)
    ]
    schema = T.StructType([*keys, *sketches])
    names.check_distinct(schema.names)
    conversions = scanned_keys(keys)[1] | month_conversions(fields, start, end)
    return PartialsReader(ScanTasks(reader, plan.build_stage(bare=False), conversions), reader.tasks, schema, session)


def _files_reader(options: PartialsOptions, session: SessionSnapshot) -> ScanReader:
    path, storage = options.paths[0], options.storage_options
    if options.format == "delta":
        return plan_delta(session, path, options.filter, options.version, options.timestamp, storage)
    if options.format == "iceberg":
        return plan_iceberg(session, path, options.filter, options.snapshot_id, storage)
    return plan_scan(session, options.paths, options.filter, None, options.base_path)


def _refuse_stranded_keys(keys: list[T.StructField]) -> None:
    for key in keys:
        if not travels_as_is(key.dataType):
            kind = key.dataType.simpleString()
            raise SketchError(f"a data source cannot hand Spark the {kind} key {key.name!r}: use sparksketch.build")
