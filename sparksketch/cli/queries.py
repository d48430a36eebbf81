"""The commands as calls of the verbs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss
from sparksketch.cli import names, transfer
from sparksketch.cli.inputs import Inputs
from sparksketch.cli.render import cells
from sparksketch.errors import SketchError
from sparksketch.items.types import MAX_DIGITS
from sparksketch.spark.inputs import Data, quoted
from sparksketch.spark.types import ANSWER_TYPE
from sparksketch.spark.verbs import SUFFIX

_TEXT_FLAGS = ("encoding", "delimiter", "decimal", "date_order", "header_line", "footer_rows", "null", "type")
_PRINTABLE = (T.NumericType, T.StringType, T.BooleanType, T.DateType, T.TimestampType, T.TimestampNTZType)


@dataclass(frozen=True)
class Query:
    data: Data
    columns: list[str]
    keys: list[str]
    weight: str | None

    def build(self, using: ss.Sketch) -> DataFrame:
        return ss.build(self.data, self.columns, self.keys, using, self.weight)

    def merge(self) -> DataFrame:
        return ss.merge(self.data, self.columns, self.keys)

    def report(self, options: Namespace, using: ss.Sketch) -> pa.Table:
        """The rows of `quantiles` or `describe`, in the order of the keys and then of the columns."""
        fields = {field.name: field for field in self.data.schema}
        stored = [name for name in self.columns if name in fields and fields[name].dataType == T.BinaryType()]
        if stored and (options.kind or options.k is not None):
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


def refuse_text_flags(options: Namespace) -> None:
    for flag in _TEXT_FLAGS:
        if getattr(options, flag, None) not in (None, []):
            raise SketchError(f"--{flag.replace('_', '-')} is for CSV and JSON Lines, and the input is Parquet")


def on_parquet(spark: SparkSession, inputs: Inputs, options: Namespace) -> Query:
    scan = ss.scan_parquet(spark, inputs.paths)
    where, available = options.paths[0], scan.columns

    def own(name: str, *, or_sketches: bool = False) -> str:
        if not names.matches(name, available):
            if or_sketches and names.matches(name + SUFFIX, available):
                name += SUFFIX
            elif "." in name and names.matches(name.split(".")[0], available):
                return name  # a field of a struct, which Spark finds
        return available[names.position(name, available, where)]

    def exists(name: str) -> list[int]:
        return names.matches(name, available) or names.matches(name + SUFFIX, available)

    keys = list(dict.fromkeys(map(own, names.split(options.by, exists))))
    weight = None if options.weight is None else own(options.weight)
    asked = [own(name, or_sketches=options.command != "build") for name in names.split(options.column, exists)]
    others = [field for field in scan.schema if field.name not in (*keys, weight)]
    columns = list(dict.fromkeys(asked)) or _usual(others, where, numbers=options.command != "merge")
    used = [*keys, *columns, *([] if weight is None else [weight])]
    if set(used) <= set(scan.schema.names):
        return Query(scan, columns, keys, weight)
    frame = spark.read.parquet(*inputs.paths)
    flat = [(quoted(name) if name in available else F.col(name)).alias(name) for name in dict.fromkeys(used)]
    return Query(frame.select(*flat), columns, keys, weight)


def _usual(fields: list[T.StructField], where: str, *, numbers: bool) -> list[str]:
    """The columns to take when none is named."""
    binary = [field for field in fields if field.dataType == T.BinaryType()]
    found = [field.name for field in binary if ANSWER_TYPE in field.metadata or field.name.endswith(SUFFIX)]
    if numbers and not found:
        numeric = [field for field in fields if isinstance(field.dataType, T.NumericType)]
        found = [field.name for field in numeric if getattr(field.dataType, "precision", 0) <= MAX_DIGITS]
    if not found:
        wanted = "numeric or sketch column: pass --column" if numbers else "sketch column: make them with build"
        raise SketchError(f"{where} has no {wanted}")
    return found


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
