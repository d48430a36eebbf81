"""Means, scaling and measures of drift on columns of sketches, with arguments and NULLs as in `query.py`."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from sparksketch.families import measures
from sparksketch.families.answers import check_ranks
from sparksketch.grouped import query
from sparksketch.grouped.column import SketchColumn, scatter
from sparksketch.grouped.query import Sketches, numbers_or_default, pairs, positive_numbers


def mean(sketches: Sketches, lower: pa.Array | None = None, upper: pa.Array | None = None) -> pa.Array:
    starts, has_start = numbers_or_default(lower, "lower", check_ranks, 0, len(sketches))
    ends, has_end = numbers_or_default(upper, "upper", check_ranks, 1, len(sketches))
    given = has_start & has_end
    measures.check_rank_range(starts[given], ends[given])
    pieces = [
        (asked, pa.array(measures.mean(answers, rows, starts[asked], ends[asked])))
        for answers, asked, rows, _ in sketches.ask(given)
    ]
    return scatter(pieces, len(sketches), pa.float64())


def scale(sketches: Sketches, factor: pa.Array) -> pa.Array:
    factors, given = positive_numbers(factor, "factor", 1.0, len(sketches))
    asked = np.flatnonzero(given & (sketches.rows >= 0))
    shelves = [
        shelf._replace(rows=asked[shelf.rows], bank=shelf.family.scaled(shelf.bank, factors[asked[shelf.rows]]))
        for shelf in sketches.column.take(sketches.rows[asked]).shelves
    ]
    return SketchColumn(len(sketches), shelves).encode()


def psi(a: Sketches, b: pa.Array, bins: pa.Array | None = None) -> pa.Array:
    counts, given = numbers_or_default(bins, "bins", measures.check_bins, measures.USUAL_BINS, len(a))
    pieces = [
        (asked, pa.array(measures.psi(*sides, counts[asked].astype(np.int64)))) for asked, sides in pairs(a, b, given)
    ]
    return scatter(pieces, len(a), pa.float64())


def wasserstein(a: Sketches, b: pa.Array) -> pa.Array:
    pieces = [(asked, pa.array(measures.wasserstein(*sides))) for asked, sides in pairs(a, b)]
    return scatter(pieces, len(a), pa.float64())


METRICS: dict[str, Callable[[Sketches, pa.Array], pa.Array]] = {"psi": psi, "wasserstein": wasserstein}


def comparison(alpha: float, metrics: Sequence[str], before: Sketches, after: pa.Array) -> pa.Array:
    """The fields of the Kolmogorov-Smirnov test, followed by some `METRICS`."""
    test = query.ks(before, after, pa.repeat(alpha, len(before)))
    fields = [*test.flatten(), *(METRICS[name](before, after) for name in metrics)]
    return pa.StructArray.from_arrays(fields, [*(field.name for field in query.KS), *metrics])
