"""What a family must provide, and the parts of building and merging that all families share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from sparksketch.bank import OWN_K, Bank
from sparksketch.errors import MergeError, SketchError
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import DOUBLE, UNTYPED, ItemType
from sparksketch.items.weights import MAX_COUNT, RESOLUTION_BITS, add_counts, add_totals, to_counts, unit_exponent
from sparksketch.kernels.arrays import Array, all_of, any_of, unsigned_zeros
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.views import View

_MOST_BARE = 128


class Shelf(NamedTuple):
    """The sketches of one family and item type within a column."""

    rows: Array  # increasing
    family: Family
    bank: Bank


class Parts(NamedTuple):
    """What goes into some merged sketches: the first sizes[0] sketches of `bank`, the next sizes[1], and so on."""

    bank: Bank
    sizes: Array
    shifts: Array  # a part's counts are to be multiplied by 2**shift

    @classmethod
    def singly(cls, bank: Bank) -> Parts:
        return cls(bank, np.ones(len(bank), np.int64), np.zeros(len(bank), np.int64))


@dataclass(frozen=True)
class Family(ABC):
    """A family's rules, applied to whole banks. Sketches can merge when their families compare equal.

    A *head* is a bank that has all but its items. A *draft* has them too, but may be larger than k allows.
    """

    code: ClassVar[int]  # in the envelope; DataSketches' own number where it has the family
    title: ClassVar[str]
    largest_k: ClassVar[int]
    interpolates: ClassVar[bool] = False
    resolution_bits: ClassVar[int] = RESOLUTION_BITS  # fractional weights are counted to about 2**bits in all
    gives_exact_answers: ClassVar[bool] = False  # it is asked only where its items are known to be the right ones

    def __str__(self) -> str:
        return self.title

    @abstractmethod
    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        """The draft of `head` with unsorted rows of items, and with their min and max."""

    @abstractmethod
    def compact(self, head: Bank, parts: Parts, seed: int) -> Bank:
        """`head` with the items of `parts` put in, and made to fit. The order of the parts must not matter."""

    @abstractmethod
    def view(self, bank: Bank) -> View: ...

    def masses(self, bank: Bank) -> View | None:
        """Where the weight lies for the purpose of a mean, if the family knows that better than its `view` does."""
        return None

    @abstractmethod
    def scaled(self, bank: Bank, factors: Array) -> Bank:
        """Each sketch with all its weights multiplied."""

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        """How far a normalized rank may be off in a sketch that is not exact."""
        raise SketchError(f"the {self.title} has no error bounds; use a KLL, REQ or classic sketch for those")

    def require_bounds(self) -> None:
        self.rank_error(self.empty(DOUBLE, np.array([self.largest_k])), np.empty(0, np.int64), np.empty(0), 2)

    def coarseness(self, k: int, ranks: Array) -> Array:
        """About how far each rank may be off in a sketch of very many items."""
        head = replace(self.empty(DOUBLE, np.array([k])), n=np.array([MAX_COUNT]))
        return self.rank_error(head, np.zeros(len(ranks), np.int64), ranks, 2)

    @abstractmethod
    def write(self, bank: Bank) -> list[Ragged]:
        """The pieces of the payload."""

    @classmethod
    @abstractmethod
    def read(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        """The sketches in some payloads, on as many shelves as it takes."""

    def write_image(self, bank: Bank) -> list[Ragged]:
        """The pieces of the bare DataSketches image."""
        return self.write(bank)

    @classmethod
    def read_image(cls, cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
        return cls.read(cursors, dtype)

    @classmethod
    def kept_type(cls, dtype: ItemType) -> ItemType:
        """The type in which items of `dtype` are kept and answered."""
        if not cls.interpolates:
            return dtype
        if not dtype.is_number:
            raise SketchError(
                f"the {cls.title} takes numbers only, not {dtype}: cast the values to double, "
                "or use a KLL, REQ or classic sketch"
            )
        return DOUBLE

    def empty(self, dtype: ItemType, k: Array) -> Bank:
        kept, rows = self.kept_type(dtype), len(k)
        blank, items = np.full(rows, kept.blank, kept.storage), Ragged.empty(rows, kept.storage)
        return Bank(
            dtype,
            k,
            n=items.counts,
            total=np.zeros(rows),
            exact=np.ones(rows, bool),
            low=blank,
            high=blank,
            items=items,
            sizes=items.counts[:, None],
            weights=np.empty(0, np.int64) if self.interpolates else None,
        )

    def draft(self, dtype: ItemType, k: int, items: Ragged, weights: Array | None, seed: int) -> Bank:
        """A draft of each row of clean items and positive weights."""
        head = self.empty(dtype, np.full(len(items), k))
        if self.interpolates:
            items = items.like(dtype.to_doubles(items.values))
        if weights is None:
            return self.intake(replace(head, n=items.counts), items, None, seed)
        counts, total = to_counts(items.like(weights), self.resolution_bits)
        return self.intake(replace(head, n=add_counts(counts), total=total), items, counts, seed)

    def fit(self, drafts: Bank, seed: int) -> Bank:
        return self.compact(drafts, Parts.singly(drafts), seed)

    def fit_for_merge(self, drafts: Bank, seed: int) -> Bank:
        """As `fit`, for drafts that the last merge is about to take."""
        return self.fit(drafts, seed)

    def most_bare(self, k: int) -> int:
        """So many items are better sent through a shuffle as they are than sketched."""
        return _MOST_BARE

    def grown(self, k: Array, room: Array | int) -> Array:
        """The k of sketches with `room` times the items, as far as the format allows."""
        return np.minimum(k * room, self.largest_k)

    def merge(self, parts: Bank, sizes: Array, room: Array | None = None) -> Bank:
        """Merge the first sizes[0] parts, then the next sizes[1], and so on. No size is 0.

        Where a group's `room` is above 1 its merge is roomy. A roomy part counts with its own k.
        """
        has_roomy = OWN_K in parts.extra
        if len(sizes) == len(parts) and not has_roomy:
            return parts
        filled = Ragged(parts.n > 0, sizes)
        several = filled.sums() > 1
        if has_roomy:
            several |= filled.like(parts.is_roomy).reduce(np.logical_or)
        if all_of(several):
            return self.combine(parts, sizes, room=room)
        # A lone sketch comes through untouched. Among empty ones, the smallest k is the one.
        preference = np.lexsort((parts.k, ~filled.values, filled.owners()))
        lone = parts.take(preference[filled.starts[~several]])
        if not any_of(several):
            return lone
        their_parts = parts.take(np.flatnonzero(filled.spread(several)))
        merged = self.combine(their_parts, sizes[several], room=None if room is None else room[several])
        return Bank.stack([lone, merged]).take(several.argsort(kind="stable").argsort())

    def combine(self, parts: Bank, sizes: Array, seed: int = 0, room: Array | None = None) -> Bank:
        """Merge groups of sketches or drafts, where each group holds an item. A merge has no seed of its own."""
        groups = Ragged(parts.n > 0, sizes)
        filled = groups if all_of(groups.values) else groups.filter(groups.values)

        def over_filled(values: Array, ufunc: np.ufunc) -> Array:
            return filled.like(values if filled is groups else values[groups.values]).reduce(ufunc)

        counts, total, shifts = groups.like(parts.n), np.zeros(len(sizes)), np.zeros(len(parts), np.int64)
        if any_of(parts.total):
            fractional = groups.like(parts.total > 0).reduce(np.logical_or)
            counts = counts.only(~fractional)  # `compact` counts the others
            # Sorted, so that the order of the parts does not change the rounding.
            total = add_totals(groups.like(parts.weight).sorted().only(fractional))
            old_units, new_units = (unit_exponent(totals, self.resolution_bits) for totals in (parts.total, total))
            shifts = np.where(groups.values, old_units - groups.spread(new_units), 0)
        k = over_filled(parts.own_k, np.minimum)
        head = replace(
            self.empty(parts.dtype, k if room is None else self.grown(k, room)),
            n=add_counts(counts),
            total=total,
            exact=over_filled(parts.exact, np.logical_and),
            low=over_filled(parts.low, np.minimum),
            high=over_filled(parts.high, np.maximum),
        )
        merged = self.compact(head, Parts(parts, sizes, shifts), seed)
        if room is None:
            return merged
        return replace(merged, extra=merged.extra | {OWN_K: np.where(head.k > k, k, 0)[:, None]})


def with_extremes_of(head: Bank, items: Ragged, *, is_sorted: bool) -> Bank:
    """`head` with the min and max of each row of items."""
    blank = "" if items.values.dtype == object else 0
    ends = items.ends(blank) if is_sorted else (items.reduce(np.minimum, blank), items.reduce(np.maximum, blank))
    low, high = (unsigned_zeros(end).copy() for end in ends)  # a view would keep all the items alive
    return replace(head, low=low, high=high)


def scaled_counts(bank: Bank, counts: Ragged, factors: Array) -> tuple[Bank, Ragged]:
    """The head of `bank` with its weights multiplied, and the positive `counts` of its items in that head's unit."""
    with np.errstate(over="ignore"):
        unit = bank.weight / np.maximum(bank.n, 1) * factors
        weights = counts.like(counts.values * counts.spread(unit))
    if any_of((unit < np.finfo(np.float64).tiny) & (bank.n > 0)):
        raise SketchError("the weights would be too small for a double")
    counts, total = to_counts(weights)
    return replace(bank, n=add_counts(counts), total=total), counts


def common_type(first: tuple[Family, ItemType], second: tuple[Family, ItemType]) -> ItemType:
    """The item type of a merge, or an error that names both sides."""
    types = {first[1], second[1]} - {UNTYPED}
    if first[0] != second[0] or len(types) > 1:
        raise MergeError(f"cannot merge {_describe(*first)} with {_describe(*second)}")
    return types.pop() if types else UNTYPED


def _describe(family: Family, dtype: ItemType) -> str:
    return str(family) if dtype == UNTYPED else f"{family} of {dtype}"
