"""The UDFs behind the column functions and the SQL names, each defined once for both."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import types as T

from sparksketch.errors import error_context
from sparksketch.families.spec import Spec
from sparksketch.grouped import aggregate, measures, query
from sparksketch.grouped.frames import Aggregate
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.results import ANY_DECIMAL, MONTH_COUNTS
from sparksketch.grouped.scalar import QueryFunction, from_images
from sparksketch.grouped.spans import Spans, merge_spans, sketch_spans
from sparksketch.grouped.worker import prepare_worker
from sparksketch.items.types import TIME, item_type
from sparksketch.spark import compat
from sparksketch.spark.types import spark_type

R = TypeVar("R")

_DOUBLES = pa.list_(pa.float64())
# Functions that return items, with the shape of their result.
_TYPED: dict[str, tuple[Callable[..., pa.Array], Callable[[pa.DataType], pa.DataType]]] = {
    "sketch_quantile": (query.quantile, lambda item: item),
    "sketch_quantiles": (query.quantiles, pa.list_),
    "sketch_min": (partial(query.extreme, end="low"), lambda item: item),
    "sketch_max": (partial(query.extreme, end="high"), lambda item: item),
    "sketch_n": (query.total_weight, lambda item: item),
}
_FIXED: dict[str, tuple[Callable[..., pa.Array], pa.DataType]] = {
    "sketch_cdf": (query.cdf, _DOUBLES),
    "sketch_pmf": (partial(query.cdf, masses=True), _DOUBLES),
    "sketch_rank_bounds": (query.rank_bounds, query.BOUNDS),
    "sketch_ks": (query.ks, query.KS),
    "sketch_mean": (measures.mean, pa.float64()),
    "sketch_scale": (measures.scale, pa.binary()),
    "sketch_psi": (measures.psi, pa.float64()),
    "sketch_wasserstein": (measures.wasserstein, pa.float64()),
    "sketch_summary": (query.summary, query.SUMMARY),
    "sketch_to_datasketches": (query.to_datasketches, pa.binary()),
}
_WALKING = ("sketch_ks", "sketch_mean", "sketch_psi", "sketch_scale", "sketch_wasserstein", "sketch_to_datasketches")
_SUFFIXES = {
    **{n: item_type(n).arrow for n in ("double", "float", "bigint", "date", "timestamp", "timestamp_ntz", "string")},
    "interval": item_type("interval").arrow,
    "decimal": ANY_DECIMAL,
    "months": MONTH_COUNTS,
    **({"time": TIME.arrow} if compat.HAS_TIME else {}),
}


def query_udf(name: str, place: str, item: pa.DataType | None = None) -> compat.Udf:
    """The query `name`. `place` opens its error messages, and `item` is the type of the items that it returns."""
    if name in _FIXED:
        function, result = _FIXED[name]
    else:
        item = item or pa.float64()
        function, result = partial(_TYPED[name][0], result=item), _TYPED[name][1](item)
    return compat.scalar_udf(QueryFunction(place, function, walks_items=name in _WALKING), name, spark_type(result))


def _rank_from_python(sketches: Sketches, *arrays: pa.Array) -> pa.Array:
    values, rest = compat.receive_exactly(arrays)
    return query.rank(sketches, values, *rest)


def _rank_from_sql(sketches: Sketches, value: pa.Array, criterion: query.Criteria = "inclusive") -> pa.Array:
    return query.rank(sketches, compat.unambiguous(value, to_store=False), criterion)


def rank_udf(place: str, *, from_sql: bool = False) -> compat.Udf:
    body = QueryFunction(place, _rank_from_sql if from_sql else _rank_from_python)
    return compat.scalar_udf(body, "sketch_rank", T.DoubleType())


def _in_context(place: str, function: Callable[..., R], *arrays: pa.Array, **named: pa.Array) -> R:
    prepare_worker()
    with error_context(place):
        return function(*arrays, **named)


def import_udf(place: str) -> compat.Udf:
    return compat.scalar_udf(partial(_in_context, place, from_images), "sketch_from_datasketches", T.BinaryType())


def _agg_from_python(spec: Spec, spans: Spans, *arrays: pa.Array) -> pa.Array:
    values, rest = compat.receive_exactly(arrays)
    return sketch_spans(spans, spec, values, *rest)


def _agg_from_sql(
    spans: Spans,
    value: pa.Array,
    kind: pa.Array | None = None,
    k: pa.Array | None = None,
    weight: pa.Array | None = None,
) -> pa.Array:
    if kind is not None and not len(kind):
        # An empty window frame brings no row to tell the kind. A sketch without an item type merges with every kind.
        value = pa.nulls(0)
    return sketch_spans(spans, aggregate.spec_of(kind, k), compat.unambiguous(value, to_store=True), weight)


def sketch_udf(place: str, spec: Spec | None) -> compat.Udf:
    """`sketch_agg` with a spec; or for SQL, with the kind and k as arguments."""
    body = _agg_from_sql if spec is None else partial(_agg_from_python, spec)
    return compat.aggregate_udf(Aggregate(place, body), "sketch_agg")


def merge_udf(place: str) -> compat.Udf:
    return compat.aggregate_udf(Aggregate(place, merge_spans), "sketch_merge_agg")


def _of_array_from_python(spec: Spec, *arrays: pa.Array) -> pa.Array:
    return aggregate.sketch_lists(spec, *compat.receive_array_exactly(arrays))


def _of_array_from_sql(values: pa.Array, kind: pa.Array | None = None, k: pa.Array | None = None) -> pa.Array:
    lists, elements = compat.lists_and_elements(values)
    items = compat.unambiguous(elements, to_store=True)
    return aggregate.sketch_lists_by_kind(lists, items, kind, compat.as_sent_integers(k))


def array_sketch_udf(place: str, spec: Spec | None) -> compat.Udf:
    """`sketch_of`, with arguments as for `sketch_udf`."""
    body = _of_array_from_sql if spec is None else partial(_of_array_from_python, spec)
    return compat.scalar_udf(partial(_in_context, place, body), "sketch_of", T.BinaryType())


def array_merge_udf(place: str) -> compat.Udf:
    return compat.scalar_udf(partial(_in_context, place, aggregate.merge_arguments), "sketch_merge", T.BinaryType())


def for_sql() -> Iterator[tuple[str, compat.Udf]]:
    """Every SQL function but the table function, with its name."""
    yield "sketch_agg", sketch_udf("sketch_agg", None)
    yield "sketch_merge_agg", merge_udf("sketch_merge_agg")
    yield "sketch_of", array_sketch_udf("sketch_of", None)
    yield "sketch_merge", array_merge_udf("sketch_merge")
    yield "sketch_rank", rank_udf("sketch_rank", from_sql=True)
    yield "sketch_from_datasketches", import_udf("sketch_from_datasketches")
    for name in [*_FIXED, *_TYPED]:
        yield name, query_udf(name, name)
    for name in _TYPED:
        for suffix in ("double", "bigint") if name == "sketch_n" else _SUFFIXES:
            yield f"{name}_{suffix}", query_udf(name, f"{name}_{suffix}", _SUFFIXES[suffix])
