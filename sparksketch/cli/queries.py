"""The commands as calls of the verbs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

import sparksketch as ss
from sparksketch.cli.render import cells
from sparksketch.cli.spelling import with_text_for_odd_types
from sparksketch.errors import SketchError
from sparksketch.plans.fields import Field
from sparksketch.verbs.sources import Data, source_of

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Result: TypeAlias = "DataFrame | pa.Table"


@dataclass(frozen=True)
class Query:
    data: Data[Result]
    columns: list[str]
    keys: list[str]
    weight: str | None
    memory: str | None = None

    def build(self, using: ss.Sketch | None) -> Result:
        return ss.build(self.data, self.columns, self.keys, using, self.weight, memory=self.memory)

    def merge(self) -> Result:
        return ss.merge(self.data, self.columns, self.keys, memory=self.memory)

    def report(self, options: Namespace, using: ss.Sketch | None) -> pa.Table:
        """The rows of `quantiles` or `describe`, in the order of the keys and then of the columns."""
        fields = dict(zip(self.columns, source_of(self.data).find(self.columns), strict=True))
        stored = [name for name, field in fields.items() if field.is_binary]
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

    def _columns_by_type(self, fields: dict[str, Field]) -> list[list[str]]:
        """Together, columns of several types would come back as doubles, which round large integers."""
        alike: dict[object, list[str]] = {}
        for name, field in fields.items():
            alike.setdefault(_answer_type(field), []).append(name)
        return list(alike.values())

    def _describe(self, columns: list[str], options: Namespace, using: ss.Sketch | None) -> pa.Table:
        found = ss.describe(
            self.data,
            columns,
            self.keys,
            using,
            self.weight,
            ranks=options.ranks,
            error=options.error,
            memory=self.memory,
        )
        return _fetch(found)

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
            memory=self.memory,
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


def check_cast(field: Field, kind: str) -> None:
    if kind == "double" and not field.is_numeric:
        raise SketchError(f"column {field.name!r} is {field.type_name}, so it cannot be read as double")


def _answer_type(field: Field) -> object:
    if field.is_binary:
        return "sketch", field.note or field.name
    return "bigint" if field.is_integer else field.type_name


def _fetch(result: Result) -> pa.Table:
    if isinstance(result, pa.Table):
        return with_text_for_odd_types(result)
    from sparksketch.cli import transfer

    return transfer.fetch_printable(result)
