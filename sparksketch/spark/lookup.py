"""Ranks in plain Spark expressions, which spares sending every row to Python and back.

The scores come from the usual query, as tables of steps. Spark only finds the gap between items that the value is in.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparksketch.grouped.scoring import Scorer, Steps
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged
from sparksketch.spark import compat
from sparksketch.spark.rows import Rows

_MOST_ITEMS = 1 << 15  # of one sketch; without keys they stand in the query plan
_MOST_ITEMS_IN_ALL = 1 << 21  # with every table as long as the longest
_OWN_FIELDS = 8  # working columns that are yet to be added, beside two for each key


def suits_lookup(rows: Rows, steps: Steps) -> bool:
    longest = steps.items.counts.max()
    if not 0 < longest < _MOST_ITEMS or longest * len(steps.items) > _MOST_ITEMS_IN_ALL:
        return False
    if not rows.key_count:
        return True
    # Compiled code only points to a key's tables. Without it, Spark would copy them for every row at every step.
    spark = rows.frame.sparkSession
    fields = compat.count_fields(rows.frame.schema) + 2 * rows.key_count + _OWN_FIELDS
    most_fields = int(compat.setting(spark, "spark.sql.codegen.maxFields", "100"))
    return compat.is_enabled(spark, "spark.sql.codegen.wholeStage", True) and fields <= most_fields


@dataclass(frozen=True)
class SearchTrees:
    """For each sketch its items as a complete binary tree, level by level, and a score for each gap between them.

    In this order (Eytzinger's) the first steps of all searches share a few cache lines, and no step needs a bound.
    """

    nodes: Array
    scores: Array
    is_empty: Array

    @classmethod
    def of(cls, steps: Steps) -> SearchTrees:
        depth = int(steps.items.counts.max()).bit_length()
        levels = [np.arange(1 << below, 1 << depth, 2 << below) - 1 for below in reversed(range(depth))]
        nodes, scores = _padded(steps.items, np.concatenate(levels)), _padded(steps.scores, np.arange(1 << depth))
        return cls(nodes, scores, steps.items.counts == 0)

    def as_columns(self) -> dict[str, pa.Array]:
        """With a row a sketch, and NULL for an empty one."""
        return {"nodes": _as_lists(self.nodes, self.is_empty), "scores": _as_lists(self.scores, self.is_empty)}

    def as_constants(self) -> tuple[Column, Column]:
        return _as_constant(self.nodes[0]), _as_constant(self.scores[0])

    def look_up(self, rows: Rows, frame: DataFrame, nodes: Column, scores: Column, scorer: Scorer) -> DataFrame:
        """`frame` with each value's `score`."""
        value, node, gaps = rows.value, rows.column("node"), self.scores.shape[1]
        frame = frame.withColumn(rows.name("node"), F.lit(1))
        # A projection for each step compiles to plain Java; a higher-order function would be interpreted.
        for _ in range(gaps.bit_length() - 1):
            item = F.element_at(nodes, node)
            goes_right = item <= value if scorer.criterion == "inclusive" else item < value
            frame = frame.withColumn(rows.name("node"), F.shiftleft(node, 1).bitwiseOR(goes_right.cast("int")))
        score = F.element_at(scores, node - (gaps - 1))
        if scorer.dtype.is_floating:
            score = F.when(~F.isnan(value), score)
        # Spark pushes no filter on the score through `explode`. Otherwise it would inline the steps, doubling at each.
        return frame.withColumn(rows.name("score"), F.explode(F.array(score)))


def _padded(rows: Ragged, places: Array) -> Array:
    """A matrix of each row's values at `places`, with its last value for those past its end."""
    return rows.values[np.minimum(rows.starts[:, None] + places, rows.offsets[1:, None] - 1)]


def _as_lists(matrix: Array, missing: Array) -> pa.Array:
    offsets = pa.array(np.arange(len(matrix) + 1) * matrix.shape[1], pa.int32())
    lists = pa.ListArray.from_arrays(offsets, pa.array(matrix.ravel()))
    return lists.take(pa.array(np.arange(len(lists)), mask=missing))


def _as_constant(numbers: Array) -> Column:
    """As text, since a literal for each number would cost a call to the JVM. Spark folds it into a constant."""
    kind = {"int32": "int", "int64": "bigint"}.get(numbers.dtype.name, "double")
    return F.split(F.lit(",".join(map(repr, numbers.tolist()))), ",").cast(f"array<{kind}>")
