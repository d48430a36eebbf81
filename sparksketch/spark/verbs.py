"""The aggregating verbs. They share these arguments:

- `data`: a DataFrame, or the result of `scan_parquet`.
- `by`: keys, as in `groupBy`. Without keys the result is one row, for empty input too.
- `using`: an empty sketch as the template, by default `KllSketch()`.
- `weight`: a numeric column; a weight acts as that many repeats.
- `memory`: a task's budget for buffered rows and held sketches, in bytes or as text; by default "160m".
- `tree`: whether to merge in two stages, so that no task gets all of a key. By default the input's size decides.
"""

from __future__ import annotations

import re
import warnings
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import LeftOutWarning, SketchError, blaming
from sparksketch.grouped import tasks
from sparksketch.items.types import DOUBLE, ItemType, item_type
from sparksketch.items.values import as_arrow, as_doubles, check_comparable
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.queries import check_criterion, check_positive, check_ranks
from sparksketch.sketches.registry import from_bytes
from sparksketch.spark import udfs
from sparksketch.spark.collecting import collect_keyed
from sparksketch.spark.inputs import (
    ColumnLike,
    Columns,
    Data,
    Input,
    check_data,
    fields_of,
    listed,
    position_names,
    positions,
    same_name,
)
from sparksketch.spark.plan import Partials, common_key_types, holds_sketches
from sparksketch.spark.scan import ParquetScan
from sparksketch.spark.types import ANSWER_TYPE, ResultType, spark_type

USUAL_RANKS = (0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999)
SUFFIX = "_sketch"
_NUMBER_TYPE = re.compile(r"\((u?int\d|halffloat|float|double|decimal)")  # as a scan names what it cannot read


def build(
    data: Data,
    columns: Columns,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> DataFrame:
    """The keys and a `<column>_sketch` for each column, in one pass. Only sketches are shuffled."""
    partials = Partials.of_values(Input.select(data, by, columns, weight), using, memory, tree)
    return partials.named(partials.merged(), [name + SUFFIX for name in partials.names], partials.notes)


def merge(
    sketches: Data, columns: Columns, by: Columns = None, *, memory: int | str | None = None, tree: bool | None = None
) -> DataFrame:
    """Roll sketch columns up to the keys `by`. NULL sketches are skipped."""
    partials = Partials.of_sketches(Input.select(sketches, by, columns), memory, tree)
    return partials.named(partials.merged(), partials.names, partials.notes)


def quantiles(
    data: Data,
    column: ColumnLike,
    ranks: Any,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    criterion: str = "inclusive",
    dtype: Any = None,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> DataFrame:
    """The keys and a column for each rank (`p50`, `p99_9`), from values or from sketches.

    Results have the items' own type, unless `dtype` names another that holds them exactly.
    """
    numbers, criterion = _checked_ranks(ranks), check_criterion(criterion)
    partials = Partials.of_either(Input.select(data, by, [column], weight), using, memory, tree)
    result = partials.answer_type(0) if dtype is None else item_type(dtype)
    with blaming(f"column {partials.names[0]!r}"):
        check_comparable(result, partials.answer_types[0] or result)
        if criterion == "linear" and not result.is_number:
            raise SketchError(f"the linear criterion needs numbers, not {result}")
    if dtype is None:
        shown = ResultType.of(DOUBLE if criterion == "linear" else result, partials.declared)
    else:
        shown = ResultType.asked_for(dtype)
    finish = tasks.Quantiles(partials.names[0], numbers, criterion, shown.arrow)
    frame = partials.reduce(finish, [shown.carried] * len(numbers))
    return partials.named(frame, [rank_name(rank) for rank in numbers], items=[shown] * len(numbers))


def describe(
    data: Data,
    columns: Columns = None,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    ranks: Any = USUAL_RANKS,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> DataFrame:
    """A row for each key and column: `column`, `count`, `min`, a column for each rank, and `max`.

    By default it takes the sketch columns if there are any, otherwise the numeric ones; a `LeftOutWarning` names
    any numeric column that it does not take. Columns of one type are shown in that type, numbers of several types
    and decimals past 18 digits as doubles, and any other mixture as text.
    """
    numbers = _checked_ranks(ranks)
    columns = _describable(data, by, weight) if columns is None else columns
    selected = Input.select(data, by, columns, weight).with_wide_decimals_as_doubles()
    partials = Partials.of_either(selected, using, memory, tree)
    kinds = {partials.answer_type(i) for i in range(len(partials.names))}
    shared = DOUBLE if all(kind.is_number for kind in kinds) else ItemType("string")
    result = ResultType.of(kinds.pop() if len(kinds) == 1 else shared, partials.declared)
    count = pa.int64() if partials.whole_weights else pa.float64()
    finish = tasks.Describe(partials.names, numbers, count, result.arrow)
    item_names = ["min", *map(rank_name, numbers), "max"]
    frame = partials.reduce(finish, [T.StringType(), spark_type(count), *[result.carried] * len(item_names)])
    return partials.named(frame, ["column", "count", *item_names], items=[None, None, *[result] * len(item_names)])


def collect(
    data: Data,
    column: ColumnLike,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> Any:
    """A sketch on the driver, from values or from sketches; with `by`, a dict of them.

    The dict's keys are values for one key and tuples for several. Timestamps in them are in UTC, and
    year-month intervals are numbers of months.
    """
    partials = Partials.of_either(Input.select(data, by, [column], weight), using, memory, tree)
    found = {key: from_bytes(stored) for key, stored in collect_keyed(partials.merged(), partials.keys)}
    if not partials.keys:
        return found[()]
    return found if len(partials.keys) > 1 else {key: sketch for (key,), sketch in found.items()}


def compare(
    before: Data,
    after: Data,
    column: ColumnLike,
    by: Columns = None,
    alpha: float = 0.05,
    *,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> DataFrame:
    """A Kolmogorov-Smirnov test for each key: `distance`, `threshold` and `differs`.

    Each side may hold values or sketches. A key with no values on one side gives NULLs.
    """
    check_positive("alpha", alpha, 1)
    sides = [(data, column_or_its_sketches(data, column)) for data in (before, after)]
    raw = [not holds_sketches(fields_of(data, [name])[0]) for data, name in sides]
    # `using` and `weight` are for a side with values. If there is none, they are refused.
    options = [(using, weight) if is_raw or not any(raw) else (None, None) for is_raw in raw]
    first, second = (
        Partials.of_either(Input.select(data, by, [name], its_weight), its_template, memory, tree)
        for (data, name), (its_template, its_weight) in zip(sides, options, strict=True)
    )
    if first.answer_types[0] and second.answer_types[0]:
        with blaming(f"column {first.names[0]!r}"):
            check_comparable(second.answer_types[0], first.answer_types[0])
    kinds, count = common_key_types(first.frame, second.frame, first.keys), len(first.keys)
    left, right = (side.with_key_types(kinds).merged() for side in (first, second))
    right = right.toDF(*position_names(count + 1, 2 * count + 2))
    (*old_keys, old), (*new_keys, new) = positions(0, count + 1), positions(count + 1, 2 * count + 2)
    pairs = list(zip(old_keys, new_keys, strict=True))
    joined = left.join(right, [a.eqNullSafe(b) for a, b in pairs], "full") if pairs else left.crossJoin(right)
    test = udfs.asking("sketch_ks", f"column {first.names[0]!r}")(old, new, F.lit(float(alpha)))
    names = ["distance", "threshold", "differs"]
    tested = joined.select(*(F.coalesce(a, b).alias(f"c{i}") for i, (a, b) in enumerate(pairs)), test.alias("test"))
    fields = (F.col("test")[name].alias(f"c{count + i}") for i, name in enumerate(names))
    return first.named(tested.select(*old_keys, *fields), names)


def column_or_its_sketches(data: Data, column: ColumnLike) -> ColumnLike:
    """`latency` also finds `latency_sketch`, where there is no `latency`."""
    check_data(data)
    fold = same_name(data.sparkSession)
    names = set(map(fold, data.columns))
    stored = isinstance(column, str) and fold(column) not in names and fold(column + SUFFIX) in names
    return f"{column}{SUFFIX}" if stored else column


def rank_name(rank: float) -> str:
    """0.5 is p50, and 0.999 is p99_9."""
    return "p" + f"{(Decimal(f'{rank:.15g}') * 100).normalize():f}".replace(".", "_")


def _checked_ranks(ranks: Any) -> list[float]:
    numbers = check_ranks(as_doubles(as_arrow(ranks, "ranks"), "ranks"))
    if not len(numbers):
        raise SketchError("ranks is empty: give at least one")
    return (numbers + 0.0).tolist()


def _describable(data: Data, by: Columns, weight: ColumnLike | None) -> list[str]:
    check_data(data)
    fold, others = same_name(data.sparkSession), [*listed(by, "by"), *listed(weight, "weight")]
    used = {fold(field.name) for field in fields_of(data, others)}
    fields = [field for field in data.schema if fold(field.name) not in used]
    sketches = [f.name for f in fields if holds_sketches(f) and (ANSWER_TYPE in f.metadata or f.name.endswith(SUFFIX))]
    numbers = [field.name for field in fields if isinstance(field.dataType, T.NumericType)]
    unreadable = data._refused if isinstance(data, ParquetScan) else {}
    left_out = [f"{name!r}: {why}" for name, why in unreadable.items() if _NUMBER_TYPE.search(why)]
    if not (sketches or numbers):
        reasons = "".join(f"; {reason}" for reason in left_out)
        raise SketchError(f"there is no numeric or sketch column to describe: name the columns{reasons}")
    if sketches and numbers:
        names = ", ".join(map(repr, numbers))
        left_out.append(f"{names}: sketch columns come first. Name the columns to describe, or give keys in by=")
    for reason in left_out:
        warnings.warn(f"describe leaves out {reason}", LeftOutWarning, stacklevel=3)
    return sketches or numbers
