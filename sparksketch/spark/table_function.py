"""The table function `sketch_partials`: the table's last column is the value, and those before it are keys.

Keys come back as text, the first as `key` and all as `keys`, in the collation that they had.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError, error_context
from sparksketch.grouped.aggregate import constant, spec_of
from sparksketch.grouped.build import DEFAULT_MEMORY, Builder
from sparksketch.grouped.column import batch_of
from sparksketch.items.values import as_arrow
from sparksketch.spark import compat
from sparksketch.spark.types import field_of

if TYPE_CHECKING:
    from pyspark.sql.udtf import AnalyzeArgument, AnalyzeResult, UserDefinedTableFunction


def sketch_partials() -> UserDefinedTableFunction:
    if compat.HAS_TABLE_FUNCTIONS:
        return compat.table_function(SketchPartials)
    return cast("UserDefinedTableFunction", F.udtf(NoSketchPartials, returnType=NoSketchPartials.SCHEMA))


class SketchPartials:
    def __init__(self) -> None:
        self._builder: Builder | None = None

    @staticmethod
    def analyze(
        table: AnalyzeArgument,
        kind: AnalyzeArgument | None = None,
        k: AnalyzeArgument | None = None,
        weight: AnalyzeArgument | None = None,
    ) -> AnalyzeResult:
        """Only here are Spark's own types known; Arrow has no collations."""
        from pyspark.sql.udtf import AnalyzeResult  # not in Spark 3.5

        if not (table.isTable and isinstance(table.dataType, T.StructType)):
            raise SketchError("the first argument of sketch_partials must be TABLE(...)")
        fields = table.dataType.fields
        for field in fields:
            if isinstance(field.dataType, T.YearMonthIntervalType):
                raise SketchError(
                    f"Spark cannot hand the year-month interval {field.name!r} to a table function: "
                    "give a value as struct(value), and cast a key to string"
                )
        *keys, value = (fields[i] for i in _keys_and_value(table.dataType.names, weight and weight.value))
        if compat.is_collated(value.dataType):
            with error_context(f"column {value.name!r}"):
                field_of(value).item_type()
        first = _text_type(keys[:1])
        schema = T.StructType().add("key", first).add("keys", T.ArrayType(_text_type(keys)))
        return AnalyzeResult(schema.add("sketch", T.BinaryType()))

    def eval(
        self,
        table: pa.RecordBatch,
        kind: pa.Array | None = None,
        k: pa.Array | None = None,
        weight: pa.Array | None = None,
    ) -> Iterator[pa.Table]:
        names, weight_name = table.schema.names, cast("str | None", constant(weight, "weight"))
        *keys, value = _keys_and_value(names, weight_name)
        weights = sorted(set(range(len(names))) - {*keys, value})
        if self._builder is None:
            for i in keys:
                _text(table.column(i)[:0])  # refuses a type before any work
            self._builder = Builder(spec_of(kind, k), len(keys), [names[value]], weight_name, DEFAULT_MEMORY)
        columns = [*map(table.column, keys), compat.unwrapped(table.column(value)), *map(table.column, weights)]
        yield from map(_with_text_keys, self._builder.add(batch_of(columns)))

    def terminate(self) -> Iterator[pa.Table]:
        if self._builder is not None:
            yield from map(_with_text_keys, self._builder.finish())


class NoSketchPartials:
    """Stands in where Spark has no Arrow table functions, to say so."""

    SCHEMA = "key string, keys array<string>, sketch binary"

    def eval(self, *arguments: object) -> Iterator[tuple[()]]:
        raise SketchError("sketch_partials needs Spark 4.1 or newer; use sketch_agg, or sparksketch.build")


def _keys_and_value(names: Sequence[str], weight: object) -> list[int]:
    """The positions of all columns but the weight."""
    if weight is None:
        return list(range(len(names)))
    exact = [i for i, name in enumerate(names) if name == weight]
    matches = exact or [i for i, name in enumerate(names) if name.lower() == str(weight).lower()]
    if len(matches) != 1 or len(names) < 2:
        raise SketchError(f"weight must name one of the columns {names} beside the value, not {weight!r}")
    return [i for i in range(len(names)) if i != matches[0]]


def _text_type(keys: Sequence[T.StructField]) -> T.DataType:
    """The type of text under which keys are equal as they were before."""
    texts = {key.dataType for key in keys if isinstance(key.dataType, T.StringType | T.CharType | T.VarcharType)}
    collated = [kind for kind in texts if compat.is_collated(kind)]
    if collated and len(texts) > 1:
        names = " and ".join(sorted(kind.simpleString() for kind in texts))
        raise SketchError(f"the keys of sketch_partials share one array, so they cannot be {names}: collate them alike")
    return collated[0] if collated else T.StringType()


def _with_text_keys(batch: pa.RecordBatch) -> pa.Table:
    *keys, sketches = batch.columns
    texts, rows = [_text(key) for key in keys], batch.num_rows
    by_row = np.arange(rows * len(texts)).reshape(len(texts), rows).T.ravel()
    flat = pa.concat_arrays([pa.array([], pa.string()), *texts]).take(by_row)
    lists = pa.ListArray.from_arrays(pa.array(np.arange(rows + 1) * len(texts), pa.int32()), flat)
    return pa.table({"key": texts[0] if texts else pa.nulls(rows, pa.string()), "keys": lists, "sketch": sketches})


def _text(key: pa.Array) -> pa.Array:
    """Text that Spark casts back to the same key."""
    kind = key.type
    if pa.types.is_nested(kind) or pa.types.is_duration(kind) or kind in (pa.binary(), pa.large_binary()):
        raise SketchError(f"sketch_partials cannot give a key of type {kind} as text: cast it, or use to_json or hex")
    if pa.types.is_timestamp(kind) and kind.tz:
        return as_arrow(pc.binary_join_element_wise(key.view(pa.timestamp(kind.unit)).cast(pa.string()), "Z", ""))
    return key.cast(pa.string())
