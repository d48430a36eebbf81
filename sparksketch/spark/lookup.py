"""Ranks in one sketch in plain Spark expressions, which spares sending every row to Python and back."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from sparksketch.grouped.column import SketchColumn
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.scoring import Scorer
from sparksketch.kernels.arrays import Array
from sparksketch.spark.rows import Rows

_MOST_ITEMS = 1 << 15  # they stand in the query plan


def lookup(rows: Rows, sketches: SketchColumn, scorer: Scorer) -> DataFrame | None:
    """The rows with each value's `score` in one sketch; None unless that is a short table of steps over numbers.

    The scores come from the usual query. Spark only counts the items before the value, by bisection.
    """
    if len(sketches.answers) != 1 or scorer.criterion == "linear":
        return None
    (answers,) = sketches.answers
    items, dtype = np.unique(answers.view.items.values), answers.kept
    plain = dtype == scorer.dtype and dtype.kind in ("double", "float", "bigint")
    if not plain or answers.family.interpolates or not 0 < len(items) <= _MOST_ITEMS:
        return None
    scores = scorer.score(Sketches(sketches, np.zeros(len(items), np.int64)), pa.array(items)).to_numpy()
    inclusive = scorer.criterion == "inclusive"
    scores = np.append(0, scores) if inclusive else np.append(scores, scorer.buckets or 1)
    table = _array(items, "double" if dtype.is_floating else "bigint")
    value, count = rows.value, rows.column("count")
    frame = rows.frame.withColumn(rows.name("count"), F.lit(0))
    # A projection for each step compiles to plain Java; a higher-order function would be interpreted.
    for bit in reversed(range(len(items).bit_length())):
        trial = F.least(count + (1 << bit), F.lit(len(items)))
        item = F.element_at(table, trial)
        passed = item <= value if inclusive else item < value
        frame = frame.withColumn(rows.name("count"), F.when(passed, trial).otherwise(count))
    score = F.element_at(_array(scores, "int" if scorer.buckets else "double"), count + 1)
    if dtype.is_floating:
        score = F.when(~F.isnan(value), score)
    # Spark pushes no filter on the score through `explode`. Otherwise it would inline the steps, tripling at each.
    return frame.withColumn(rows.name("score"), F.explode(F.array(score)))


def _array(numbers: Array, kind: str) -> Column:
    """As text, since a literal for each number would cost a call to the JVM. Spark folds it into a constant."""
    return F.split(F.lit(",".join(map(repr, numbers.tolist()))), ",").cast(f"array<{kind}>")
