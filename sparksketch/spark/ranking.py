"""Each row's rank or bucket, read from sketches. Only the keys and the value go to Python, never a sketch a row.

Few sketches are collected and broadcast, and the rows stay where they are. Many are shuffled with the rows,
each standing once in front of its key's rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError, blaming, whole_number
from sparksketch.grouped import tasks
from sparksketch.grouped.build import batch_of
from sparksketch.grouped.column import SketchColumn
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_arrow, check_comparable
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.queries import check_criterion
from sparksketch.spark import compat
from sparksketch.spark.inputs import (
    ColumnLike,
    Columns,
    Input,
    by_position,
    check_data,
    keyed,
    listed,
    positions,
    same_name,
)
from sparksketch.spark.lookup import lookup
from sparksketch.spark.plan import Partials, common_key_types, holds_sketches
from sparksketch.spark.rows import Rows
from sparksketch.spark.types import item_type_of, schema_of
from sparksketch.spark.verbs import SUFFIX, column_or_its_sketches

_BROADCAST_BYTES = 16 << 20


def with_rank(
    df: DataFrame,
    column: ColumnLike,
    by: Columns = None,
    against: Any = None,
    name: str = "rank",
    *,
    criterion: str = "inclusive",
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    broadcast: bool | None = None,
) -> DataFrame:
    """`df` with each row's rank, 0 to 1, among the rows of its key, or in the stored sketches `against`.

    `against` is a DataFrame or scan with the keys and a `<column>_sketch`, or what `collect` returned. A NULL
    value, or a key without a sketch, gives NULL. The sketches are computed during this call, to see whether
    they are few enough to broadcast; `broadcast` settles that beforehand.
    """
    return _scored(df, column, by, against, name, check_criterion(criterion), None, using, weight, broadcast)


def with_bucket(
    df: DataFrame,
    column: ColumnLike,
    buckets: int,
    by: Columns = None,
    against: Any = None,
    name: str = "bucket",
    *,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    broadcast: bool | None = None,
) -> DataFrame:
    """`df` with each row's bucket, 1 to `buckets`, of about equal weight. See `with_rank` for the rest.

    Equal values share the bucket that the first of them falls in, so later buckets may stay empty.
    """
    buckets = whole_number("buckets", buckets, 1, 2**31 - 1)
    return _scored(df, column, by, against, name, "exclusive", buckets, using, weight, broadcast)


def _scored(
    df: DataFrame,
    column: ColumnLike,
    by: Columns,
    against: Any,
    name: str,
    criterion: str,
    buckets: int | None,
    using: Sketch | None,
    weight: ColumnLike | None,
    broadcast: bool | None,
) -> DataFrame:
    if not compat.is_frame(df):
        raise SketchError(f"rows are ranked in a Spark DataFrame, not in a {type(df).__name__}")
    fold, originals = same_name(df.sparkSession), df.columns
    if not isinstance(name, str) or fold(name) in map(fold, originals):
        raise SketchError(f"name must be a new column's name, and {name!r} is not: pass another name=")
    resolved, (*keys, field) = keyed(df, listed(by, "by"), listed([column], "column"))
    with blaming(f"column {field.name!r}"):
        dtype = item_type_of(field.dataType)
        if criterion == "linear" and not dtype.is_number:
            raise SketchError(f"the linear criterion needs numbers, not {dtype}")
    if against is None:
        partials = Partials.of_values(Input.select(df, by, [column], weight), using, None, None)
    else:
        partials = Partials.of_either(_stored(df, against, keys, field.name, weight), using, None, None)
        _check_types(field.name, dtype, partials.answer_types)

    rows = Rows.of(df, resolved, keys, name)
    kinds = common_key_types(by_position(rows.frame.select(*rows.keys, rows.value)), partials.frame, keys)
    sketches = partials.with_key_types(kinds).merged()
    scorer = tasks.Scorer(field.name, dtype, criterion, buckets)
    table = _collected(sketches, broadcast if keys else True)
    if table is None and (df.isStreaming or broadcast):
        raise SketchError("the sketches are too many to broadcast, which a streaming DataFrame needs")
    scored = _by_shuffle(rows, sketches, kinds, scorer) if table is None else _by_broadcast(rows, table, kinds, scorer)
    return rows.finished(scored, name)


def _check_types(name: str, dtype: ItemType, answer_types: Any) -> None:
    with blaming(f"column {name!r}"):
        for kind in filter(None, answer_types):
            check_comparable(dtype, kind)


def _stored(df: DataFrame, against: Any, keys: list[T.StructField], name: str, weight: ColumnLike | None) -> Input:
    if isinstance(against, Sketch | Mapping):
        if isinstance(against, Sketch) == bool(keys):
            raise SketchError("against must be one sketch without by=, and a dict of sketches with it")
        entries = against.items() if isinstance(against, Mapping) else [((), against)]
        if not all(isinstance(sketch, Sketch) for _, sketch in entries):
            raise SketchError("the values of against must be sketches")
        fields = [T.StructField(key.name, key.dataType) for key in keys]
        try:
            rows = [(*((key,) if len(keys) == 1 else key), sketch.to_bytes()) for key, sketch in entries]
            against = df.sparkSession.createDataFrame(rows, T.StructType(fields).add(name + SUFFIX, T.BinaryType()))
        except (TypeError, ValueError) as error:
            kinds = ", ".join(key.simpleString() for key in keys)
            raise SketchError(f"the keys of against do not fit ({kinds}): {error}") from None
    with blaming("against"):
        check_data(against)
        fold = same_name(df.sparkSession)
        taken = {fold(key.name) for key in keys}
        binary = [f.name for f in against.schema if holds_sketches(f) and fold(f.name) not in taken]
        named = [n for n in binary if fold(n) == fold(name + SUFFIX)]
        # A lone sketch column under another name will do, unless that name says it is another column's.
        lone = binary if len(binary) == 1 and not binary[0].endswith(SUFFIX) and name not in against.columns else []
        column = [*named, *lone, column_or_its_sketches(against, name)][0]
        return Input.select(against, [key.name for key in keys], [column], weight)


def _collected(sketches: DataFrame, broadcast: bool | None) -> pa.Table | None:
    """The keys and sketches on the driver, in Arrow, which keeps every key exactly; None if they are too many."""
    if broadcast is False:
        return None
    pack: Any = tasks.Pack(np.inf if broadcast else _BROADCAST_BYTES)
    # In one partition, the merge stops as soon as the limit is passed.
    packed = sketches.coalesce(1).mapInArrow(pack, "c0 binary").collect()
    if not packed:
        return pa.table([pa.nulls(0)] * len(sketches.columns), sketches.columns)
    return None if packed[0][0] is None else tasks.unpack(bytes(packed[0][0]))


def _sendable(value: Column, dtype: ItemType) -> Column:
    """The value in a form that pandas leaves alone, for Spark before 4.1. NULLs are put back afterwards."""
    if dtype.kind == "timestamp":
        value = F.unix_micros(value)
    return F.coalesce(value.cast("bigint"), F.lit(0)) if dtype.kind in ("timestamp", "bigint", "months") else value


def _udf(body: Any, scorer: tasks.Scorer) -> Any:
    return compat.stream_udf(body, "sketch_rank", T.IntegerType() if scorer.buckets else T.DoubleType())


def _by_broadcast(rows: Rows, table: pa.Table, kinds: list[T.DataType], scorer: tasks.Scorer) -> DataFrame:
    sketches = as_arrow(table.columns[-1])
    with blaming(f"the sketches for {scorer.name!r}"):
        decoded = SketchColumn.decode(sketches)
        _check_types(scorer.name, scorer.dtype, [answers.kept for answers in decoded.answers])
    looked_up = None if kinds else lookup(rows, decoded, scorer)
    if looked_up is not None:
        return looked_up
    frame, number = rows.frame, F.lit(0 if len(sketches) else -1)
    if kinds and len(sketches):
        # Spark matches the keys, by its own rules, to the number of their sketch.
        numbered = batch_of([*map(as_arrow, table.columns[:-1]), pa.array(np.arange(len(sketches)))])
        index = tasks.pack(pa.Table.from_batches([numbered]))

        def emit(batches: Any) -> Any:
            return (batch for _ in batches for batch in tasks.unpack(index).to_batches())

        numbers = frame.sparkSession.range(0, 1, 1, 1).mapInArrow(emit, schema_of([*kinds, T.LongType()]))
        theirs = [rows.name(f"their{i}") for i in range(len(kinds))]
        numbers = numbers.toDF(*theirs, rows.name("number"))
        matches = [key.eqNullSafe(F.col(other)) for key, other in zip(rows.keys_as(kinds), theirs, strict=True)]
        frame = frame.join(F.broadcast(numbers), matches, "left")
        number = F.coalesce(rows.column("number"), F.lit(-1))
    udf = _udf(partial(scorer.from_table, sketches), scorer)
    return frame.withColumn(rows.name("score"), udf(number, _sendable(rows.value, scorer.dtype)))


def _by_shuffle(rows: Rows, sketches: DataFrame, kinds: list[T.DataType], scorer: tasks.Scorer) -> DataFrame:
    """Join each sketch to one row of its key, and put that row first."""
    key, their_key, sketch, opens = map(rows.column, ("key", "their_key", "sketch", "opens"))
    *theirs, stored = positions(0, len(kinds) + 1)
    sketches = sketches.select(_as_struct(theirs), stored).toDF(rows.name("their_key"), rows.name("sketch"))
    by_key = Window.partitionBy(key)
    frame = rows.frame.withColumn(rows.name("key"), _as_struct(rows.keys_as(kinds)))
    frame = frame.withColumn(rows.name("opens"), F.row_number().over(by_key.orderBy(key)) == 1)
    frame = frame.join(sketches.hint("merge"), (key == their_key) & opens, "left")
    frame = frame.withColumn(rows.name("opens"), F.row_number().over(by_key.orderBy(~opens)) == 1)
    # The function depends on the rows before it, so Spark must not move a filter in front of it.
    udf = _udf(scorer.from_stream, scorer).asNondeterministic()
    return frame.withColumn(rows.name("score"), udf(opens, sketch, _sendable(rows.value, scorer.dtype)))


def _as_struct(keys: list[Column]) -> Column:
    """Within structs NULL equals NULL, and a plain `=` lets the join use the windows' shuffle."""
    return F.struct(*(key.alias(f"c{i}") for i, key in enumerate(keys)))
