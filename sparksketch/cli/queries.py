"""The commands as calls of the verbs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss
from sparksketch.cli import transfer
from sparksketch.cli.render import cells
from sparksketch.errors import SketchError
from sparksketch.plans.fields import ANSWER_TYPE
from sparksketch.spark.columns import quoted
from sparksketch.verbs.sources import Data

_PRINTABLE = (T.NumericType, T.StringType, T.BooleanType, T.DateType, T.TimestampType, T.TimestampNTZType)


@dataclass(frozen=True)
class Query:
    data: Data
    columns: list[str]
    keys: list[str]
    weight: str | None

    def build(self, using: ss.Sketch | None) -> DataFrame:
        return ss.build(self.data, self.columns, self.keys, using, self.weight)

    def merge(self) -> DataFrame:
        return ss.merge(self.data, self.columns, self.keys)

    def report(self, options: Namespace, using: ss.Sketch | None) -> pa.Table:
        """The rows of `quantiles` or `describe`, in the order of the keys and then of the columns."""
        fields = {field.name: field for field in self.data.schema}
        stored = [name for name in self.columns if name in fields and fields[name].dataType == T.BinaryType()]
        if stored and using is not None:
            raise SketchError(f"column {stored[0]!r} holds sketches already, so --kind and --k do not apply")
        if stored and options.error is not None:
            raise SketchError(f"column {stored[0]!r} holds sketches already, so --error and --exact do not apply")
        if options.command == "describe":
            groups = self._columns_by_type(fields)
            parts = [self._describe(columns, options, using) for columns in groups]
        else:
            parts = [self._quantiles(name, options, using) for name in self.columns]
        return self._sorted(self._stacked(parts))

    def _columns_by_type(self, fields: dict[str, T.StructField]) -> list[list[str]]:
        """Together, columns of several types would come back as doubles, which round large integers."""
        alike: dict[object, list[str]] = {}
        for name in self.columns:
            kind = _answer_type(fields[name]) if name in fields else name
            alike.setdefault(kind, []).append(name)
        return list(alike.values())

    def _describe(self, columns: list[str], options: Namespace, using: ss.Sketch | None) -> pa.Table:
        return _fetch(
            ss.describe(self.data, columns, self.keys, using, self.weight, ranks=options.ranks, error=options.error)
        )

    def _quantiles(self, name: str, options: Namespace, using: ss.Sketch | None) -> pa.Table:
        found = ss.quantiles(
            self.data,
            name,
            options.ranks,
            self.keys,
            using,
            self.weight,
            criterion=options.criterion,
            error=options.error,
            bounds=options.bounds,
        )
        table = _fetch(found)
        if len(self.columns) == 1:
            return table
        return table.add_column(len(self.keys), "column", pa.repeat(name, len(table)))

    def _stacked(self, parts: list[pa.Table]) -> pa.Table:
        if len(set(parts[0].column_names)) < parts[0].num_columns:
            raise SketchError("a key is named 'column', as is a column of the result: ask for one --column at a time")
        labels = len(self.keys) + (1 if len(self.columns) > 1 else 0)
        alike = []
        for part in parts:
            answers = map(cells, part.columns[labels:])
            alike.append(pa.table([*part.columns[:labels], *answers], part.column_names))
        return pa.concat_tables(alike)

    def _sorted(self, table: pa.Table) -> pa.Table:
        order = table.columns[: len(self.keys)]
        if len(self.columns) > 1:
            order.append(pc.index_in(table.column(len(self.keys)), pa.array(self.columns)))
        if not order:
            return table
        by = pa.table({str(i): column for i, column in enumerate(order)})
        return table.take(pc.sort_indices(by, [(name, "ascending") for name in by.column_names]))


def _answer_type(field: T.StructField) -> object:
    if field.dataType == T.BinaryType():
        return "sketch", field.metadata.get(ANSWER_TYPE, field.name)
    return "bigint" if isinstance(field.dataType, T.IntegralType) else field.dataType.simpleString()


def _fetch(frame: DataFrame) -> pa.Table:
    return transfer.fetch(frame.select(*(_printable_column(field).alias(field.name) for field in frame.schema)))


def _printable_column(field: T.StructField) -> Column:
    column = quoted(field.name)
    if isinstance(field.dataType, _PRINTABLE):
        return column
    if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(column)
    return F.hex(column) if field.dataType == T.BinaryType() else column.cast("string")
