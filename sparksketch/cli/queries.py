"""The commands as calls of the verbs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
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
        count, parts = len(self.keys), []
        if options.command == "describe":
            # Together, columns of several types would come back as doubles, which round large integers.
            alike: dict[object, list[str]] = {}
            for name in self.columns:
                alike.setdefault(_answer_type(fields[name]) if name in fields else name, []).append(name)
            for columns in alike.values():
                parts.append(
                    _fetch(ss.describe(self.data, columns, self.keys, using, self.weight, ranks=options.ranks))
                )
        else:
            for name in self.columns:
                found = ss.quantiles(
                    self.data, name, options.ranks, self.keys, using, self.weight, criterion=options.criterion
                )
                parts.append(_fetch(found))
                if len(self.columns) > 1:
                    parts[-1] = parts[-1].add_column(count, "column", pa.repeat(name, len(parts[-1])))
        return self._stacked(parts)

    def _stacked(self, parts: list[pa.Table]) -> pa.Table:
        count, several = len(self.keys), len(self.columns) > 1
        labels = count + several
        if len(set(parts[0].column_names)) < parts[0].num_columns:
            raise SketchError("a key is named 'column', as is a column of the result: ask for one --column at a time")
        table = pa.concat_tables(
            pa.table([*part.columns[:labels], *map(cells, part.columns[labels:])], part.column_names) for part in parts
        )
        order = table.columns[:count]
        if several:
            order.append(pc.index_in(table.column(count), pa.array(self.columns)))
        by = pa.table({str(i): column for i, column in enumerate(order)})
        rows = pc.sort_indices(by, [(i, "ascending") for i in by.column_names]) if order else np.arange(len(table))
        return table.take(rows)


def _answer_type(field: T.StructField) -> object:
    if field.dataType == T.BinaryType():
        return "sketch", field.metadata.get(ANSWER_TYPE, field.name)
    return "bigint" if isinstance(field.dataType, T.IntegralType) else field.dataType.simpleString()


def _fetch(frame: DataFrame) -> pa.Table:
    return transfer.fetch(frame.select(*(_printable(field).alias(field.name) for field in frame.schema)))


def _printable(field: T.StructField) -> Column:
    column = quoted(field.name)
    if isinstance(field.dataType, _PRINTABLE):
        return column
    if isinstance(field.dataType, T.ArrayType | T.MapType | T.StructType):
        return F.to_json(column)
    return F.hex(column) if field.dataType == T.BinaryType() else column.cast("string")
