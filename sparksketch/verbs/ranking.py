"""Each row's rank or bucket, read from sketches."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from typing import TypeAlias, TypeVar, cast

from sparksketch.errors import CoarseWarning, SketchError, error_context, whole_number
from sparksketch.families.answers import check_criterion, check_linear
from sparksketch.grouped.scoring import Scorer
from sparksketch.plans.accuracy import Accuracy, too_coarse_for_buckets
from sparksketch.plans.aggregation import Aggregation, Tuning
from sparksketch.plans.engine import ColumnLike, Key, Partials, R, RowsToScore, Source
from sparksketch.plans.fields import SUFFIX
from sparksketch.sketches.base import Sketch
from sparksketch.verbs.asking import ColumnSpecs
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

K = TypeVar("K", bound=Hashable)
Against: TypeAlias = "Mapping[K, Sketch] | Sketch | Data[Table] | None"


def with_rank(
    df: Table,
    column: ColumnLike,
    by: Columns = None,
    against: Against[K, Table] = None,
    name: str = "rank",
    *,
    criterion: str = "inclusive",
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    broadcast: bool | None = None,
    error: float | None = None,
) -> Table:
    """`df` with each row's rank, 0 to 1, among the rows of its key, or in the stored sketches `against`.

    `against` is a DataFrame or scan with the keys and a `<column>_sketch`, or what `collect` returned. A NULL
    value, or a key without a sketch, gives NULL. The sketches are computed during this call, to see whether
    they are few enough to broadcast; `broadcast` settles that beforehand. Among raw values a rank is off by at most
    `error`, by default 0.1%.
    """
    rows = _rows_to_score(df, column, by, name)
    scorer = _scorer(rows, check_criterion(criterion), None)
    partials = _sketches(rows, column, by, against, weight, Accuracy.of(using, error), None)
    return _scored(rows, partials, scorer, broadcast)


def with_bucket(
    df: Table,
    column: ColumnLike,
    buckets: int,
    by: Columns = None,
    against: Against[K, Table] = None,
    name: str = "bucket",
    *,
    using: Sketch | None = None,
    weight: ColumnLike | None = None,
    broadcast: bool | None = None,
    error: float | None = None,
) -> Table:
    """`df` with each row's bucket, 1 to `buckets`, of about equal weight. See `with_rank` for the rest.

    Equal values share the bucket that the first of them falls in, so later buckets may stay empty. Ties aside,
    buckets of raw values are by default even to within a fifth.
    """
    buckets = whole_number("buckets", buckets, 1, 2**31 - 1)
    rows = _rows_to_score(df, column, by, name)
    scorer = _scorer(rows, "exclusive", buckets)
    partials = _sketches(rows, column, by, against, weight, Accuracy.of(using, error), buckets)
    if error is None:
        _warn_if_coarse(partials, buckets)
    return _scored(rows, partials, scorer, broadcast)


def _rows_to_score(df: Table, column: ColumnLike, by: Columns, name: str) -> RowsToScore[Table]:
    source: Source[Table] = source_of(df)
    if not isinstance(name, str) or name in source.names:
        raise SketchError(f"name must be a new column's name, and {name!r} is not: pass another name=")
    return source.rows_to_score(column_list(by, "by"), column_list([column], "column")[0], name)


def _scorer(rows: RowsToScore[R], criterion: str, buckets: int | None) -> Scorer:
    with error_context(f"column {rows.value.name!r}"):
        dtype = rows.value.item_type()
        check_linear(criterion, dtype)
    return Scorer(rows.value.name, dtype, criterion, buckets)


def _sketches(
    rows: RowsToScore[Table],
    column: ColumnLike,
    by: Columns,
    against: object,
    weight: ColumnLike | None,
    accuracy: Accuracy,
    buckets: int | None,
) -> Partials[Table]:
    template = accuracy.spec_for_rows(buckets)
    if against is None:
        selection = select(rows.source, by, [column], weight)
        return selection.partials(Aggregation.of_values(selection.inputs, template, Tuning()))
    name, keys = rows.value.name, [key.name for key in rows.keys]
    with error_context("against"):
        if isinstance(against, Sketch | Mapping):
            source = rows.source_of(_stored_by_key(against, len(keys)), name + SUFFIX)
        else:
            source = source_beside(rows.source, against)
        selection = select(source, keys, [_column_to_rank_in(source, name, keys)], weight)
    return selection.partials(Aggregation.of_either(selection.inputs, accuracy, template, Tuning()))


def _warn_if_coarse(partials: Partials[R], buckets: int) -> None:
    specs, plan = ColumnSpecs(partials), partials.plan
    spec = specs.known(0) or specs.sampled(0)
    problem = spec and too_coarse_for_buckets(spec, buckets, is_stored=not plan.specs)
    if problem:
        warnings.warn(f"column {plan.names[0]!r}: {problem}", CoarseWarning, stacklevel=3)


def _scored(rows: RowsToScore[R], partials: Partials[R], scorer: Scorer, broadcast: bool | None) -> R:
    scorer.check_against(partials.plan.answer_types)
    return rows.scored(partials, scorer, broadcast)


def _stored_by_key(against: Sketch | Mapping[K, Sketch], keys: int) -> list[tuple[Key, bytes]]:
    if isinstance(against, Sketch) == bool(keys):
        raise SketchError("it must be one sketch without by=, and a dict of sketches with it")
    if isinstance(against, Sketch):
        return [((), against.to_bytes())]
    if not all(isinstance(sketch, Sketch) for sketch in against.values()):
        raise SketchError("its values must be sketches")
    return [((key,) if keys == 1 else cast(Key, key), sketch.to_bytes()) for key, sketch in against.items()]


def _column_to_rank_in(source: Source[R], name: str, keys: list[str]) -> ColumnLike:
    fold = source.names.fold
    binary = [field.name for field in source.fields if field.is_binary and fold(field.name) not in map(fold, keys)]
    for candidate in binary:
        if fold(candidate) == fold(name + SUFFIX):
            return candidate
    # A lone sketch column under another name will do, unless that name says it is another column's.
    if len(binary) == 1 and not binary[0].endswith(SUFFIX) and name not in source.names.all:
        return binary[0]
    return column_or_its_sketches(source, name)
