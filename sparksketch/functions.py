"""Column functions, under the names that `sparksketch.setup` also gives them in SQL.

A string names a column, except where it is a criterion or a dtype; any other argument may be a Column or a
constant. A NULL argument or an empty sketch gives NULL. Functions that return items give doubles unless told
`dtype`, and raise where a double would alter the item.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from sparksketch.errors import SketchError, whole_number
from sparksketch.families.answers import check_criterion, check_positive, check_ranks, check_splits
from sparksketch.families.measures import MOST_BINS, USUAL_BINS
from sparksketch.items.types import BIGINT, DOUBLE, Item, TypeLike, item_type
from sparksketch.items.values import as_arrow, as_doubles, is_scalar, place, unpack
from sparksketch.items.weights import clean_weights
from sparksketch.kernels.ragged import Ragged
from sparksketch.plans.arguments import spec_for
from sparksketch.plans.fields import roomy_type
from sparksketch.sketches.base import Sketch
from sparksketch.spark import compat, udfs
from sparksketch.spark.arguments import argument, array_argument, literal, place_of, sketch_column
from sparksketch.spark.types import restored, result_type

if TYPE_CHECKING:
    from pyspark.sql import Column

SketchArgument: TypeAlias = "Column | str | Sketch | bytes"
Number: TypeAlias = "Column | str | float | None"

__all__ = [
    "sketch_agg",
    "sketch_cdf",
    "sketch_from_datasketches",
    "sketch_ks",
    "sketch_max",
    "sketch_mean",
    "sketch_merge",
    "sketch_merge_agg",
    "sketch_min",
    "sketch_n",
    "sketch_of",
    "sketch_pmf",
    "sketch_psi",
    "sketch_quantile",
    "sketch_quantiles",
    "sketch_rank",
    "sketch_rank_bounds",
    "sketch_scale",
    "sketch_summary",
    "sketch_to_datasketches",
    "sketch_wasserstein",
]


def sketch_agg(value: Column | str, using: Sketch | None = None, weight: Number = None) -> Column:
    """Aggregate values into a sketch like the empty `using`. Spark shuffles the rows; `build` does not."""
    weights = [] if weight is None else [compat.send_weight(argument(weight, _check_weight))]
    udf = udfs.sketch_udf(place_of("sketch_agg", value), spec_for(using))
    call = udf(*compat.send_exactly(argument(value)), *weights)
    return compat.named_plainly(call, "sketch_agg", [value, weight] if weights else [value])


def sketch_merge_agg(sketch: SketchArgument) -> Column:
    """Aggregate sketches into one, skipping NULLs."""
    return udfs.merge_udf(place_of("sketch_merge_agg", sketch))(sketch_column(sketch))


def sketch_of(values: Column | str, using: Sketch | None = None) -> Column:
    """The sketch of an array, like the empty `using`. Around `collect_list` it goes wherever an aggregate may."""
    udf = udfs.array_sketch_udf(place_of("sketch_of", values), spec_for(using))
    return compat.named_plainly(
        udf(*compat.send_array_exactly(array_argument(values, "values"))), "sketch_of", [values]
    )


def sketch_merge(*sketches: SketchArgument) -> Column:
    """The merge of an array of sketches, or of several. NULLs are skipped; with nothing left it is NULL."""
    if not sketches:
        raise SketchError("sketch_merge takes an array of sketches, or several sketches")
    return udfs.array_merge_udf(place_of("sketch_merge", sketches[0] if len(sketches) == 1 else None))(
        *map(sketch_column, sketches)
    )


def sketch_quantile(
    sketch: SketchArgument, rank: Number, criterion: Column | str = "inclusive", *, dtype: TypeLike = None
) -> Column:
    """The item at a rank from 0 to 1."""
    return _query("sketch_quantile", sketch, argument(rank, _check_rank), *_criterion(criterion), dtype=dtype)


def sketch_quantiles(
    sketch: SketchArgument,
    ranks: Column | str | Iterable[Number],
    criterion: Column | str = "inclusive",
    *,
    dtype: TypeLike = None,
) -> Column:
    """An array of the items at an array of ranks."""
    return _query(
        "sketch_quantiles", sketch, array_argument(ranks, "ranks", _check_rank), *_criterion(criterion), dtype=dtype
    )


def sketch_rank(sketch: SketchArgument, value: Column | Item | None, criterion: Column | str = "inclusive") -> Column:
    """The rank of a value, from 0 to 1. Give a constant string as `F.lit`."""
    udf = udfs.rank_udf(place_of("sketch_rank", sketch))
    rule = _criterion(criterion)
    call = udf(sketch_column(sketch), *compat.send_exactly(argument(value)), *rule)
    return compat.named_plainly(call, "sketch_rank", [sketch, value, criterion] if rule else [sketch, value])


def sketch_cdf(
    sketch: SketchArgument, splits: Column | str | Iterable[Column | Item], criterion: Column | str = "inclusive"
) -> Column:
    """An array of the ranks of m increasing splits, followed by 1."""
    return _query("sketch_cdf", sketch, _splits(splits), *_criterion(criterion))


def sketch_pmf(
    sketch: SketchArgument, splits: Column | str | Iterable[Column | Item], criterion: Column | str = "inclusive"
) -> Column:
    """An array of the shares of the m + 1 intervals that m increasing splits make."""
    return _query("sketch_pmf", sketch, _splits(splits), *_criterion(criterion))


def sketch_rank_bounds(sketch: SketchArgument, rank: Number, num_std: Number = 2) -> Column:
    """A struct of `lower` and `upper`: where the true rank lies when the sketch reports `rank`."""
    width = argument(num_std, lambda value: check_positive("num_std", value))
    return compat.null_struct(_query("sketch_rank_bounds", sketch, argument(rank, _check_rank), width), "lower")


def sketch_n(sketch: SketchArgument, *, dtype: TypeLike = None) -> Column:
    """The total weight; 0 for an empty sketch. A double, as weights may be fractional, or with `dtype` a bigint."""
    if dtype is not None and item_type(dtype) not in (DOUBLE, BIGINT):
        raise SketchError(f"the dtype of sketch_n must be double or bigint, not {dtype!r}")
    return _query("sketch_n", sketch, dtype=dtype)


def sketch_min(sketch: SketchArgument, *, dtype: TypeLike = None) -> Column:
    """The smallest item."""
    return _query("sketch_min", sketch, dtype=dtype)


def sketch_max(sketch: SketchArgument, *, dtype: TypeLike = None) -> Column:
    """The largest item."""
    return _query("sketch_max", sketch, dtype=dtype)


def sketch_ks(a: SketchArgument, b: SketchArgument, alpha: Number = 0.05) -> Column:
    """The Kolmogorov-Smirnov test of two sketches: a struct of `distance`, `threshold` and `differs`."""
    level = argument(alpha, lambda value: check_positive("alpha", value, 1))
    return compat.null_struct(_query("sketch_ks", a, sketch_column(b), level), "distance")


def sketch_psi(a: SketchArgument, b: SketchArgument, bins: Column | str | int | None = USUAL_BINS) -> Column:
    """The population stability index of b against a, over bins that end at a's quantiles."""
    count = argument(bins, lambda value: whole_number("bins", value, 2, MOST_BINS))
    return _query("sketch_psi", a, sketch_column(b), count)


def sketch_wasserstein(a: SketchArgument, b: SketchArgument) -> Column:
    """The area between the CDFs of two sketches of numbers."""
    return _query("sketch_wasserstein", a, sketch_column(b))


def sketch_mean(sketch: SketchArgument, lower: Number = 0, upper: Number = 1) -> Column:
    """The mean of the weight between two ranks."""
    return _query("sketch_mean", sketch, argument(lower, _check_rank), argument(upper, _check_rank))


def sketch_scale(sketch: SketchArgument, factor: Number) -> Column:
    """The sketch with all its weights multiplied."""
    return _query("sketch_scale", sketch, argument(factor, lambda value: check_positive("factor", value)))


def sketch_summary(sketch: SketchArgument) -> Column:
    """A struct of `family`, `k`, `dtype`, `n`, `num_retained`, `is_exact`, and `min` and `max` as text."""
    return compat.null_struct(_query("sketch_summary", sketch), "family")


def sketch_to_datasketches(sketch: SketchArgument, *, scaled: bool = False) -> Column:
    """The bare Apache DataSketches image. Fractional weights need `scaled`, which keeps ranks but not n."""
    return _query("sketch_to_datasketches", sketch, *([argument(True)] if scaled else []))


def sketch_from_datasketches(data: Column | str | bytes, dtype: Column | TypeLike) -> Column:
    """A sketch from a bare Apache DataSketches image of the item type `dtype`."""
    if dtype is None:
        raise SketchError("dtype is needed: a DataSketches image does not record its item type")
    kind = dtype if compat.is_column(dtype) else literal(str(item_type(dtype)))
    return udfs.import_udf(place_of("sketch_from_datasketches", data))(sketch_column(data), kind)


def _query(name: str, sketch: SketchArgument, *arguments: Column, dtype: TypeLike = None) -> Column:
    dtype = DOUBLE if dtype is None else dtype
    result = result_type(item_type(dtype), [roomy_type(dtype)])
    answer = udfs.query_udf(name, place_of(name, sketch), result.arrow)(sketch_column(sketch), *arguments)
    return restored(answer, result, in_array=name == "sketch_quantiles")


def _criterion(criterion: Column | str | None) -> list[Column]:
    if criterion is None or compat.is_column(criterion):
        return [argument(criterion)]
    return [] if check_criterion(criterion) == "inclusive" else [literal(criterion)]


def _check_rank(rank: object) -> None:
    check_ranks(as_doubles(as_arrow(rank, "ranks"), "ranks"))


def _check_weight(weight: object) -> None:
    clean_weights(as_arrow(weight, "weights", nan_is_null=False))


def _splits(splits: Column | str | Iterable[Column | Item]) -> Column:
    is_list = not (compat.is_column(splits) or is_scalar(splits))
    if is_list and not any(map(compat.is_column, cast("Iterable[object]", splits))):
        array = as_arrow(splits, "splits")
        check_splits(place(array, unpack(array)[0]), Ragged.one(np.empty(len(array))))
    return array_argument(splits, "splits")
