"""The aggregating verbs. They share these arguments:

- `data`: a Spark DataFrame or a scan. Or, to run in this process, a pandas or Polars frame, anything with
  `__arrow_c_stream__`, or a scan with no session. The result is then a frame of the same library, or a PyArrow table.
- `by`: keys, as in `groupBy`. Without keys the result is one row, for empty input too.
- `using`: an empty sketch as the template, by default `KllSketch()`. `quantiles` and `describe` choose their own.
- `error`: for those two, by how much a rank may be off; 0 gives exact answers, in a few passes. By default it is 0.1%,
  and at most 2% of the rank's distance from the nearer end.
- `weight`: a numeric column; a weight acts as that many repeats.
- `memory`: the budget for buffered rows and held sketches, in bytes or as text; by default "160m". On Spark each
  task has it, and in this process the threads share it.
- `tree`: whether to merge in two stages, so that no task gets all of a key. By default the input's size decides.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar, overload

import pyarrow as pa

from sparksketch.errors import LeftOutWarning, SketchError, error_context
from sparksketch.families.answers import check_criterion, check_linear, check_positive
from sparksketch.families.measures import check_numbers
from sparksketch.grouped import finishes, measures, query
from sparksketch.grouped.brackets import Question
from sparksketch.grouped.scalar import QueryFunction
from sparksketch.items.types import DOUBLE, ItemType, TypeLike, item_type
from sparksketch.items.values import check_comparable
from sparksketch.plans.accuracy import Accuracy
from sparksketch.plans.aggregation import Aggregation, Tuning
from sparksketch.plans.arguments import checked_metrics, checked_ranks, rank_name, spec_for
from sparksketch.plans.engine import ColumnLike, Partials, R, Selection, Source
from sparksketch.plans.fields import SUFFIX, Field, Output, ResultType, roomy_type
from sparksketch.plans.windows import RollingWindow, WindowSize
from sparksketch.sketches.base import Sketch
from sparksketch.verbs.asking import Asking
from sparksketch.verbs.sources import (
    Columns,
    Data,
    Table,
    column_list,
    column_or_its_sketches,
    select,
    source_beside,
    source_of,
)

Other = TypeVar("Other")
USUAL_RANKS = (0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999)


def build(
    data: Data[Table],
    columns: Columns,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
    output_mode: str | None = None,
) -> Table:
    """The keys and a `<column>_sketch` for each column, in one pass. Only sketches are shuffled.

    A streaming DataFrame gives a stream, which must be written in the same `output_mode`: "append", the default
    where a key has a watermark, or "update".
    """
    source = source_of(data)
    selection = select(source, by, columns, weight, takes_streams=True)
    plan = Aggregation.of_values(selection.inputs, spec_for(using), Tuning(memory, tree))
    return _sketch_columns(source, selection, plan, SUFFIX, output_mode)


def merge(
    sketches: Data[Table],
    columns: Columns,
    by: Columns = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
    output_mode: str | None = None,
) -> Table:
    """Roll sketch columns up to the keys `by`. NULL sketches are skipped. A stream is taken as by `build`."""
    source = source_of(sketches)
    selection = select(source, by, columns, takes_streams=True)
    plan = Aggregation.of_sketches(selection.inputs, Tuning(memory, tree))
    return _sketch_columns(source, selection, plan, "", output_mode)


def rolling(
    sketches: Data[Table],
    columns: Columns,
    over: ColumnLike,
    size: WindowSize,
    by: Columns = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> Table:
    """For each key and each value x of `over` that it has, the merge of its sketches in (x - size, x].

    `over` holds numbers, dates or timestamps; `size` is a number (days, for dates) or a timedelta. Finer keys are
    rolled up, and a missing day is a gap, not a shift.
    """
    source, keys = source_of(sketches), [*column_list(by, "by"), *column_list([over], "over")]
    selection = select(source, keys, columns)
    window = RollingWindow.of(selection.inputs.keys[-1], size)
    plan = Aggregation.of_sketches(selection.inputs, Tuning(memory, tree))
    if len(keys) > 1 and _are_all_keys(source, selection.inputs.keys):
        plan = replace(plan, has_finer_keys=False)
    return selection.partials(plan).rolled(window, _sketch_outputs(plan, ""))


def quantiles(
    data: Data[Table],
    column: ColumnLike,
    ranks: float | Iterable[float],
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    criterion: str = "inclusive",
    dtype: TypeLike = None,
    memory: int | str | None = None,
    tree: bool | None = None,
    error: float | None = None,
    bounds: bool = False,
) -> Table:
    """The keys and a column for each rank (`p50`, `p99_9`), from values or from sketches.

    Results have the items' own type, unless `dtype` names another that holds them exactly. With `bounds`, `p50`
    is followed by `p50_lower` and `p50_upper`, between which the true value lies.
    """
    numbers, criterion, source = checked_ranks(ranks), check_criterion(criterion), source_of(data)
    asking = Asking(select(source, by, [column], weight), Accuracy.of(using, error), Tuning(memory, tree))
    plan = asking.plan
    items = asking.specs.answer_type(0) if dtype is None else item_type(dtype)
    with error_context(f"column {plan.names[0]!r}"):
        check_comparable(items, plan.answer_types[0] or items)
        check_linear(criterion, items)
        if bounds and (spec := asking.specs.known(0)):
            spec.family.require_bounds()
    if dtype is None:
        result = source.result_type(DOUBLE if criterion == "linear" else items, plan.declared)
    else:
        result = source.result_type(items, [roomy_type(dtype)])
    finish = finishes.Quantiles(plan.names[0], numbers, criterion, result.arrow, bool(bounds))
    endings = ("", "_lower", "_upper") if bounds else ("",)
    outputs = [Output(rank_name(rank) + ending, result) for rank in numbers for ending in endings]
    return asking.result(Question(numbers, criterion), finish, outputs)


def describe(
    data: Data[Table],
    columns: Columns = None,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    ranks: float | Iterable[float] = USUAL_RANKS,
    memory: int | str | None = None,
    tree: bool | None = None,
    error: float | None = None,
) -> Table:
    """A row for each key and column: `column`, `count`, `min`, a column for each rank, and `max`.

    By default it takes the sketch columns if there are any, otherwise the numeric ones; a `LeftOutWarning` names
    any numeric column that it does not take. Columns of one type are shown in that type, numbers of several types
    and decimals past 18 digits as doubles, and any other mixture as text.
    """
    numbers, source = checked_ranks(ranks), source_of(data)
    columns = _describable(source, by, weight) if columns is None else columns
    selection = select(source, by, columns, weight).with_wide_decimals_as_doubles()
    asking = Asking(selection, Accuracy.of(using, error), Tuning(memory, tree))
    plan = asking.plan
    items = _shared_type(set(map(asking.specs.answer_type, range(len(plan.names)))))
    result = source.result_type(items, plan.declared)
    count = pa.int64() if plan.has_whole_weights else pa.float64()
    labels = [Output("column", ResultType(pa.string())), Output("count", ResultType(count))]
    answers = [Output(name, result) for name in ("min", *map(rank_name, numbers), "max")]
    finish = finishes.Describe(plan.names, numbers, count, result.arrow)
    return asking.result(Question(numbers, "inclusive"), finish, [*labels, *answers])


@overload
def collect(
    data: Data[Table],
    column: ColumnLike,
    by: None = ...,
    using: Sketch | None = ...,
    weight: ColumnLike | None = ...,
    *,
    memory: int | str | None = ...,
    tree: bool | None = ...,
) -> Sketch: ...
@overload
def collect(
    data: Data[Table],
    column: ColumnLike,
    by: ColumnLike | Sequence[ColumnLike],
    using: Sketch | None = ...,
    weight: ColumnLike | None = ...,
    *,
    memory: int | str | None = ...,
    tree: bool | None = ...,
) -> dict[Hashable, Sketch]: ...
def collect(
    data: Data[Table],
    column: ColumnLike,
    by: Columns = None,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    *,
    memory: int | str | None = None,
    tree: bool | None = None,
) -> Sketch | dict[Hashable, Sketch]:
    """A sketch on the driver, from values or from sketches; with `by`, a dict of them.

    The dict's keys are values for one key and tuples for several. Timestamps in them are in UTC, and
    year-month intervals are numbers of months.
    """
    partials = _of_either(select(source_of(data), by, [column], weight), using, Tuning(memory, tree))
    found = {key: Sketch.from_bytes(stored) for key, stored in partials.collect()}
    if not partials.plan.inputs.keys:
        return found[()]
    return {key[0] if len(key) == 1 else key: sketch for key, sketch in found.items()}


def compare(
    before: Data[Table],
    after: Data[Other],
    column: ColumnLike,
    by: Columns = None,
    alpha: float = 0.05,
    *,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    memory: int | str | None = None,
    tree: bool | None = None,
    metrics: str | Iterable[str] = (),
) -> Table:
    """A Kolmogorov-Smirnov test for each key: `distance`, `threshold` and `differs`.

    Each side may hold values or sketches. A key with no values on one side gives NULLs. `metrics` adds a column
    for each of "psi" and "wasserstein" that it names.
    """
    alpha, metrics = check_positive("alpha", alpha, 1), checked_metrics(metrics)
    first = source_of(before)
    sources = [first, source_beside(first, after)]
    columns = [column_or_its_sketches(source, name) for source in sources for name in column_list([column], "column")]
    stored = [source.find([name])[0].is_binary for source, name in zip(sources, columns, strict=True)]
    sides = []
    for source, name, is_stored in zip(sources, columns, stored, strict=True):
        # `using` and `weight` are for a side with values. If there is none, they are refused.
        its_using, its_weight = (None, None) if is_stored and not all(stored) else (using, weight)
        sides.append(_of_either(select(source, by, [name], its_weight), its_using, Tuning(memory, tree)))
    place = f"column {sides[0].plan.names[0]!r}"
    known = [dtype for side in sides if (dtype := side.plan.answer_types[0])]
    with error_context(place):
        for dtype in known:
            check_comparable(dtype, known[0])
            if "wasserstein" in metrics:
                check_numbers("the Wasserstein distance", dtype)
    test = QueryFunction(place, partial(measures.comparison, alpha, metrics), walks_items=True)
    fields = [*query.KS, *(pa.field(name, pa.float64()) for name in metrics)]
    return sides[0].paired(sides[1], test, [Output(field.name, ResultType(field.type)) for field in fields])


def _of_either(selection: Selection[R], using: Sketch | None, tuning: Tuning) -> Partials[R]:
    return selection.partials(Aggregation.of_either(selection.inputs, Accuracy(using), spec_for(using), tuning))


def _sketch_columns(
    source: Source[R], selection: Selection[R], plan: Aggregation, suffix: str, output_mode: str | None
) -> R:
    outputs = _sketch_outputs(plan, suffix)
    if source.is_stream or output_mode is not None:
        return selection.streamed(plan, outputs, output_mode)
    return selection.partials(plan).result(plan.as_sketches, outputs)


def _sketch_outputs(plan: Aggregation, suffix: str) -> list[Output]:
    binary = ResultType(pa.binary())
    return [Output(name + suffix, binary, notes) for name, notes in zip(plan.names, plan.notes, strict=True)]


def _are_all_keys(source: Source[R], keys: Sequence[Field]) -> bool:
    """Whether the source has nothing but these and sketches."""
    names = {source.names.fold(key.name) for key in keys}
    return all(field.is_binary or source.names.fold(field.name) in names for field in source.fields)


def _shared_type(dtypes: set[ItemType]) -> ItemType:
    if len(dtypes) == 1:
        return dtypes.pop()
    return DOUBLE if all(dtype.is_number for dtype in dtypes) else item_type("string")


def _describable(source: Source[R], by: Columns, weight: ColumnLike | None) -> list[str]:
    fold = source.names.fold
    used = {fold(field.name) for field in source.find([*column_list(by, "by"), *column_list(weight, "weight")])}
    fields = [field for field in source.fields if fold(field.name) not in used]
    sketches = [field.name for field in fields if field.is_marked_as_sketches]
    numbers = [field.name for field in fields if field.is_numeric]
    left_out = [f"{name!r}: {why}" for name, why in source.unreadable_numbers.items()]
    if not (sketches or numbers):
        reasons = "".join(f"; {reason}" for reason in left_out)
        raise SketchError(f"there is no numeric or sketch column to describe: name the columns{reasons}")
    if sketches and numbers:
        names = ", ".join(map(repr, numbers))
        left_out.append(f"{names}: sketch columns come first. Name the columns to describe, or give keys in by=")
    for reason in left_out:
        warnings.warn(f"describe leaves out {reason}", LeftOutWarning, stacklevel=3)
    return sketches or numbers
