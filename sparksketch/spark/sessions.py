"""`session_window` as a key. Outside `groupBy` it gives each row a window of its own, so they are joined here."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError

_MARK = "spark.sessionWindow"  # Spark's own note on such a column


def join_sessions(frame: DataFrame, names: Sequence[str], keys: Sequence[T.StructField]) -> DataFrame:
    """`frame`, whose key columns are `names`, with windows that touch and share the other keys made one."""
    marked = [name for name, key in zip(names, keys, strict=True) if key.metadata.get(_MARK)]
    if not marked:
        return frame
    if frame.isStreaming:
        raise SketchError("a stream cannot be grouped by a session window here: use window")
    if len(marked) > 1:
        raise SketchError("only one key can be a session window")
    (name,) = marked
    others = [other for other in names if other != name]
    start, end, opening = F.col(name)["start"], F.col(name)["end"], f"{name}_opening"
    in_order = Window.partitionBy(*others).orderBy(start)
    open_until = F.max(end).over(in_order.rowsBetween(Window.unboundedPreceding, -1))
    frame = frame.withColumn(opening, F.when(open_until.isNull() | (start > open_until), start))
    frame = frame.withColumn(opening, F.max(opening).over(in_order))
    closing = F.max(end).over(Window.partitionBy(*others, opening))
    session = F.struct(F.col(opening).alias("start"), closing.alias("end"))
    return frame.withColumn(name, F.when(start.isNotNull(), session)).drop(opening)
