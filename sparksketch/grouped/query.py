"""Questions on columns of sketches, with an Arrow array for every argument. NULL in, or empty, gives NULL."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.families import storage
from sparksketch.families.answers import (
    Answers,
    check_criterion,
    check_positive,
    check_ranks,
    check_splits,
    kolmogorov_smirnov,
)
from sparksketch.formats import wire
from sparksketch.grouped.column import SketchColumn, as_lists, distinct_sketches, list_lengths, scatter
from sparksketch.grouped.results import convert_exactly, convert_for_display
from sparksketch.items.types import BIGINT, DOUBLE, UNTYPED, ItemType
from sparksketch.items.values import as_doubles, valid_mask
from sparksketch.kernels.arrays import Array, offsets_of
from sparksketch.kernels.ragged import Ragged

Criteria: TypeAlias = "str | pa.Array"  # one for all questions, or one for each
Convert: TypeAlias = Callable[[ItemType, Array, pa.DataType], pa.Array]
BOUNDS = pa.struct([("lower", pa.float64()), ("upper", pa.float64())])
KS = pa.struct([("distance", pa.float64()), ("threshold", pa.float64()), ("differs", pa.bool_())])
SUMMARY = pa.struct(
    [
        ("family", pa.string()),
        ("k", pa.int32()),
        ("dtype", pa.string()),
        ("n", pa.float64()),
        ("num_retained", pa.int64()),
        ("is_exact", pa.bool_()),
        ("min", pa.string()),
        ("max", pa.string()),
    ]
)


class Sketches:
    """The sketch that each question is for: `rows` of `column`, with -1 for NULL."""

    def __init__(self, column: SketchColumn, rows: Array | None = None) -> None:
        self.column = column
        self.rows = np.arange(column.length) if rows is None else rows

    @classmethod
    def decode(cls, array: pa.Array) -> Sketches:
        """A sketch that stands in many rows, as after a join, is decoded once."""
        distinct, rows = distinct_sketches(array)
        return cls(SketchColumn.decode(distinct), rows)

    def __len__(self) -> int:
        return len(self.rows)

    def repeat(self, counts: Array) -> Sketches:
        return Sketches(self.column, self.rows.repeat(counts))

    def ask(
        self, where: Array | bool = True, criteria: Criteria = "inclusive"
    ) -> Iterator[tuple[Answers, Array, Array, str]]:
        """Each bank with the questions for it, their rows in it, and their criterion (a string or an array)."""
        for criterion, uses in _criteria(criteria):
            for answers, asked, rows in self.column.ask(np.where(where & uses, self.rows, -1)):
                yield answers, asked, rows, criterion

    def filled(self, criteria: Criteria = "inclusive") -> Array:
        return (self.column.places[0][self.rows] >= 0) & (isinstance(criteria, str) or valid_mask(criteria))

    def each(self, result: pa.DataType, fact: Callable[[Answers], pa.Array]) -> pa.Array:
        """A fact of every sketch, empty ones too."""
        shelves = zip(self.column.shelves, self.column.answers, strict=True)
        pieces = [(shelf.rows, fact(answers)) for shelf, answers in shelves]
        return scatter(pieces, self.column.length, result).take(pa.array(self.rows, mask=self.rows < 0))


def _criteria(criteria: Criteria) -> Iterator[tuple[str, Array | bool]]:
    if isinstance(criteria, str):
        yield criteria, True
        return
    for criterion in criteria.drop_null().unique().to_pylist():
        yield (
            check_criterion(criterion),
            pc.equal(criteria, criterion).fill_null(False).to_numpy(zero_copy_only=False),
        )


def checked_numbers(array: pa.Array, what: str, check: Callable[[Array], object]) -> tuple[Array, Array]:
    numbers, valid = as_doubles(array, what), valid_mask(array)
    check(numbers[valid])
    return numbers, valid


def numbers_or_default(
    array: pa.Array | None, name: str, check: Callable[[Array], object], default: float, length: int
) -> tuple[Array, Array]:
    if array is None:
        return np.full(length, float(default)), np.ones(length, bool)
    return checked_numbers(array, name, check)


def _elements(lists: pa.Array, what: str, criteria: Criteria) -> tuple[pa.Array, Array, Criteria]:
    """The lists' elements, how many each has, and the criterion of each element."""
    lists = as_lists(lists, what)
    counts = list_lengths(lists)
    each = criteria if isinstance(criteria, str) else criteria.take(np.arange(len(lists)).repeat(counts))
    return lists.flatten(), counts, each


def _lists(values: pa.Array, counts: Array, valid: Array) -> pa.Array:
    lists = pa.ListArray.from_arrays(pa.array(offsets_of(counts), pa.int32()), values)
    return lists if valid.all() else lists.take(pa.array(np.arange(len(counts)), mask=~valid))


def _struct(kind: pa.DataType, *fields: Array | pa.Array) -> pa.Array:
    return pa.StructArray.from_arrays(
        [pa.array(v).cast(f.type) for v, f in zip(fields, kind, strict=True)], fields=kind
    )


def quantile(
    sketches: Sketches,
    ranks: pa.Array,
    criterion: Criteria = "inclusive",
    *,
    result: pa.DataType,
    convert: Convert = convert_exactly,
) -> pa.Array:
    numbers, valid = checked_numbers(ranks, "ranks", check_ranks)
    pieces = []
    for answers, asked, rows, rule in sketches.ask(valid, criterion):
        if rule == "exclusive_strict":
            asked, rows = asked[numbers[asked] < 1], rows[numbers[asked] < 1]
        items = answers.quantiles(rows, numbers[asked], rule)
        pieces.append((asked, convert(answers.quantile_type(rule), items, result)))
    return scatter(pieces, len(sketches), result)


def quantiles(
    sketches: Sketches, ranks: pa.Array, criterion: Criteria = "inclusive", *, result: pa.DataType
) -> pa.Array:
    elements, counts, each = _elements(ranks, "ranks", criterion)
    items = quantile(sketches.repeat(counts), elements, each, result=result)
    return _lists(items, counts, valid_mask(ranks) & sketches.filled(criterion))


def extreme(sketches: Sketches, *, end: str, result: pa.DataType, convert: Convert = convert_exactly) -> pa.Array:
    """The `low` or the `high` end."""
    pieces = [
        (asked, convert(answers.kept, getattr(answers.bank, end)[rows], result))
        for answers, asked, rows, _ in sketches.ask()
    ]
    return scatter(pieces, len(sketches), result)


def rank(
    sketches: Sketches, values: pa.Array, criterion: Criteria = "inclusive", *, buckets: int | None = None
) -> pa.Array:
    """The values' ranks, or with `buckets` their buckets."""
    result, found = np.zeros(len(sketches)), np.zeros(len(sketches), bool)
    for answers, asked, rows, rule in sketches.ask(criteria=criterion):
        placed = answers.place(values if len(asked) == len(values) else values.take(asked))
        result[asked] = answers.buckets(rows, placed, buckets) if buckets else answers.ranks(rows, placed, rule)
        found[asked] = placed.present
    return pa.array(result.astype(np.int32) if buckets else result, mask=None if found.all() else ~found)


def cdf(sketches: Sketches, splits: pa.Array, criterion: Criteria = "inclusive", *, masses: bool = False) -> pa.Array:
    """The ranks of the splits followed by 1, or with `masses` the differences of those."""
    elements, counts, each = _elements(splits, "splits", criterion)
    ranks = Ragged(np.zeros(len(elements)), counts)
    for answers, asked, rows, rule in sketches.repeat(counts).ask(criteria=each):
        placed = answers.place(elements.take(asked))
        check_splits(placed, Ragged(asked, np.bincount(ranks.owners()[asked])))
        ranks.values[asked] = answers.ranks(rows, placed, rule)
    ones = Ragged(np.ones(len(counts)), np.ones(len(counts), np.int64))
    values = ranks.join(ones).values
    if masses:
        values = values - ones.like(np.zeros(len(counts))).join(ranks).values
    return _lists(pa.array(values), counts + 1, valid_mask(splits) & sketches.filled(criterion))


def rank_bounds(sketches: Sketches, ranks: pa.Array, num_std: pa.Array | None = None) -> pa.Array:
    numbers, valid = checked_numbers(ranks, "ranks", check_ranks)
    width, given = positive_numbers(num_std, "num_std", 2.0, len(sketches))
    pieces = [
        (asked, _struct(BOUNDS, *answers.rank_bounds(rows, numbers[asked], width[asked])))
        for answers, asked, rows, _ in sketches.ask(valid & given)
    ]
    return scatter(pieces, len(sketches), BOUNDS)


def positive_numbers(
    array: pa.Array | None, name: str, default: float, length: int, below: float = np.inf
) -> tuple[Array, Array]:
    def check(numbers: Array) -> None:
        for extreme in (numbers.min(initial=default), numbers.max(initial=default)):
            check_positive(name, float(extreme), below)

    return numbers_or_default(array, name, check, default, length)


def pairs(
    first: Sketches, second: pa.Array, where: Array | bool = True
) -> Iterator[tuple[Array, tuple[Answers, Array, Answers, Array]]]:
    """The questions whose two sketches hold items, by pairs of banks: their indices, and each bank with their rows."""
    others = Sketches.decode(second)
    for a, asked, rows_a, _ in first.ask(where):
        for b, both, rows_b in others.column.ask(others.rows[asked]):
            yield asked[both], (a, rows_a[both], b, rows_b)


def ks(first: Sketches, second: pa.Array, alpha: pa.Array | None = None) -> pa.Array:
    level, given = positive_numbers(alpha, "alpha", 0.05, len(first), below=1)
    pieces = []
    for asked, sides in pairs(first, second, given):
        distance, threshold = kolmogorov_smirnov(*sides, level[asked])
        pieces.append((asked, _struct(KS, distance, threshold, distance > threshold)))
    return scatter(pieces, len(first), KS)


def total_weight(sketches: Sketches, *, result: pa.DataType, convert: Convert = convert_exactly) -> pa.Array:
    def weights(answers: Answers) -> pa.Array:
        bank, pieces = answers.bank, []
        for dtype, values, chosen in ((BIGINT, bank.n, bank.total == 0), (DOUBLE, bank.total, bank.total > 0)):
            try:
                pieces.append((np.flatnonzero(chosen), convert(dtype, values[chosen], result)))
            except SketchError:
                form = "sketch_n_bigint" if dtype == BIGINT else "sketch_n"
                raise SketchError(
                    f"{result} would alter the total weight: pass dtype='{dtype}'; in SQL, use {form}"
                ) from None
        return scatter(pieces, len(bank), result)

    return sketches.each(result, weights)


def summary(sketches: Sketches) -> pa.Array:
    def facts(answers: Answers) -> pa.Array:
        bank, filled = answers.bank, np.flatnonzero(answers.bank.n)
        family = pa.repeat(str(answers.family), len(bank))
        dtype = pa.repeat(pa.scalar(None if bank.dtype == UNTYPED else str(bank.dtype), pa.string()), len(bank))
        low, high = (
            scatter([(filled, convert_for_display(answers.kept, end[filled], pa.string()))], len(bank), pa.string())
            for end in (bank.low, bank.high)
        )
        return _struct(SUMMARY, family, bank.k, dtype, bank.weight, bank.retained, bank.exact, low, high)

    return sketches.each(SUMMARY, facts)


def to_datasketches(sketches: Sketches, scaled: pa.Array | None = None) -> pa.Array:
    if scaled is not None and not (pa.types.is_boolean(scaled.type) or pa.types.is_null(scaled.type)):
        raise SketchError(f"scaled must be true or false, not {scaled.type}")
    allowed = np.zeros(len(sketches), bool) if scaled is None else _flags(scaled)
    for answers, _, rows, _ in sketches.ask(~allowed):
        storage.require_whole(answers.bank.total[rows])
    images = sketches.each(pa.binary(), lambda a: wire.to_arrow(storage.encode_images(a.family, a.bank, scaled=True)))
    return images if scaled is None else pc.if_else(scaled.is_valid(), images, None)


def _flags(array: pa.Array) -> Array:
    return array.cast(pa.bool_()).fill_null(True).to_numpy(zero_copy_only=False)
