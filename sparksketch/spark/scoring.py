"""How Spark scores rows. At most the value and a sketch's number go to Python, never a sketch a row.

Few sketches are collected and broadcast, and the rows stay where they are. Many are shuffled with the rows,
each standing once in front of its key's rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError, error_context
from sparksketch.grouped.column import SketchColumn, batch_of
from sparksketch.grouped.packed import unpack_table
from sparksketch.grouped.scoring import Scorer
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_arrow
from sparksketch.plans.engine import Key, Partials, RowsToScore, Source
from sparksketch.spark import compat, lookup
from sparksketch.spark.columns import by_position, cast_keys, common_key_types, positions
from sparksketch.spark.packing import PackPartition, local_frame
from sparksketch.spark.partials import SparkPartials
from sparksketch.spark.rows import Rows
from sparksketch.spark.types import field_of, schema_of, spark_type

_BROADCAST_BYTES = 32 << 20


class FrameToScore(RowsToScore[DataFrame]):
    def __init__(
        self,
        rows: Rows,
        fields: Sequence[T.StructField],
        name: str,
        source: Source[DataFrame],
        as_source: Callable[[DataFrame], Source[DataFrame]],
    ) -> None:
        """`fields` are those of the keys and then of the value."""
        *self.keys, self.value = map(field_of, fields)
        self._rows, self._key_fields, self._name, self.source = rows, fields[:-1], name, source
        self._as_source = as_source

    def source_of(self, sketches: Iterable[tuple[Key, bytes]], name: str) -> Source[DataFrame]:
        schema = T.StructType([T.StructField(key.name, key.dataType) for key in self._key_fields])
        try:
            entries = [(*key, stored) for key, stored in sketches]
            frame = self._rows.frame.sparkSession.createDataFrame(entries, schema.add(name, T.BinaryType()))
        except (TypeError, ValueError) as error:
            kinds = ", ".join(key.simpleString() for key in self._key_fields)
            raise SketchError(f"the keys of against do not fit ({kinds}): {error}") from None
        return self._as_source(frame)

    def scored(self, partials: Partials[DataFrame], scorer: Scorer, broadcast: bool | None) -> DataFrame:
        assert isinstance(partials, SparkPartials)
        rows = self._rows
        kinds = common_key_types(by_position(rows.frame.select(*rows.keys)), partials.frame, self.keys)
        sketches = partials.with_key_types(kinds).merged()
        table = _collected(sketches, broadcast if kinds else True)
        if table is not None:
            return rows.finished(_by_broadcast(rows, table, kinds, scorer), self._name)
        if rows.frame.isStreaming or broadcast:
            raise SketchError("the sketches are too many to broadcast, which a streaming DataFrame needs")
        return rows.finished(_by_shuffle(rows, sketches, kinds, scorer), self._name)


def _collected(sketches: DataFrame, broadcast: bool | None) -> pa.Table | None:
    """The keys and sketches on the driver, in Arrow, which keeps every key exactly; None if they are too many."""
    if broadcast is False:
        return None
    pack = PackPartition(np.inf if broadcast else _BROADCAST_BYTES)
    # In one partition, the merge stops as soon as the limit is passed.
    packed = sketches.coalesce(1).mapInArrow(pack, "c0 binary").collect()
    if not packed:
        return pa.table([pa.nulls(0)] * len(sketches.columns), sketches.columns)
    return None if packed[0][0] is None else unpack_table(bytes(packed[0][0]))


def _sendable(value: Column, dtype: ItemType) -> Column:
    """The value in a form that pandas leaves alone, for Spark before 4.1. NULLs are put back afterwards."""
    if dtype.kind == "timestamp":
        value = F.unix_micros(value)
    return F.coalesce(value.cast("bigint"), F.lit(0)) if dtype.kind in ("timestamp", "bigint", "months") else value


def _udf(body: compat.StreamBody, scorer: Scorer) -> compat.Udf:
    return compat.stream_udf(body, "sketch_rank", T.IntegerType() if scorer.buckets else T.DoubleType())


def _by_broadcast(rows: Rows, table: pa.Table, kinds: list[T.DataType], scorer: Scorer) -> DataFrame:
    sketches = as_arrow(table.columns[-1])
    with error_context(f"the sketches for {scorer.name!r}"):
        decoded = SketchColumn.decode(sketches, with_outlines=True)
        scorer.check_against(answers.kept for answers in decoded.answers)
    keys, steps = list(map(as_arrow, table.columns[:-1])), scorer.steps(decoded)
    if steps is not None and lookup.suits_lookup(rows, steps):
        trees = lookup.SearchTrees.of(steps)
        if not keys:
            return trees.look_up(rows, rows.frame, *trees.as_constants(), scorer)
        frame = _joined(rows, keys, kinds, trees.as_columns())
        return trees.look_up(rows, frame, rows.column("nodes"), rows.column("scores"), scorer)
    frame, number = rows.frame, F.lit(0 if len(sketches) else -1)
    if keys and len(sketches):
        frame = _joined(rows, keys, kinds, {"number": pa.array(np.arange(len(sketches)))})
        number = F.coalesce(rows.column("number"), F.lit(-1))
    udf = _udf(partial(scorer.from_table, sketches), scorer)
    return frame.withColumn(rows.name("score"), udf(number, _sendable(rows.value, scorer.dtype)))


def _joined(rows: Rows, keys: list[pa.Array], kinds: list[T.DataType], working: dict[str, pa.Array]) -> DataFrame:
    """The rows with their key's entry in some working columns. Spark matches the keys, by its own rules."""
    schema = schema_of([*kinds, *(spark_type(column.type) for column in working.values())])
    theirs = [rows.name(f"their{i}") for i in range(len(kinds))]
    entries = local_frame(rows.frame.sparkSession, [batch_of([*keys, *working.values()])], schema)
    entries = entries.toDF(*theirs, *map(rows.name, working))
    matches = [
        ours.eqNullSafe(F.col(name)) if values.null_count else ours == F.col(name)  # the second joins twice as fast
        for ours, name, values in zip(cast_keys(rows.keys, kinds), theirs, keys, strict=True)
    ]
    return rows.frame.join(F.broadcast(entries), matches, "left")


def _by_shuffle(rows: Rows, sketches: DataFrame, kinds: list[T.DataType], scorer: Scorer) -> DataFrame:
    """Join each sketch to one row of its key, and put that row first."""
    key, their_key, sketch, opens = map(rows.column, ("key", "their_key", "sketch", "opens"))
    *theirs, stored = positions(0, len(kinds) + 1)
    sketches = sketches.select(_as_struct(theirs), stored).toDF(rows.name("their_key"), rows.name("sketch"))
    by_key = Window.partitionBy(key)
    frame = rows.frame.withColumn(rows.name("key"), _as_struct(cast_keys(rows.keys, kinds)))
    frame = frame.withColumn(rows.name("opens"), F.row_number().over(by_key.orderBy(key)) == 1)
    frame = frame.join(sketches.hint("merge"), (key == their_key) & opens, "left")
    frame = frame.withColumn(rows.name("opens"), F.row_number().over(by_key.orderBy(~opens)) == 1)
    # The function depends on the rows before it, so Spark must not move a filter in front of it.
    udf = _udf(scorer.from_stream, scorer).asNondeterministic()
    return frame.withColumn(rows.name("score"), udf(opens, sketch, _sendable(rows.value, scorer.dtype)))


def _as_struct(keys: list[Column]) -> Column:
    """Within structs NULL equals NULL, and a plain `=` lets the join use the windows' shuffle."""
    return F.struct(*(key.alias(f"c{i}") for i, key in enumerate(keys)))
