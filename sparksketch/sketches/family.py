"""What a family must provide, and the parts of building and merging that all families share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import MergeError, SketchError
from sparksketch.formats.wire import Reader
from sparksketch.items.types import DOUBLE, UNTYPED, ItemType
from sparksketch.items.weights import add_counts, add_totals, to_counts, unit_exponent
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.views import View


@dataclass(frozen=True)
class Family(ABC):
    """A family's rules, applied to whole banks. Sketches can merge when their families compare equal."""

    code: ClassVar[int]  # in the envelope; DataSketches' own number where it has the family
    title: ClassVar[str]
    interpolates: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.title

    @abstractmethod
    def intake(self, head: Bank, items: Ragged, counts: Ragged | None, seed: int) -> Bank:
        """`head`, which has all but the items, with unsorted rows of items put in. It need not fit yet."""

    @abstractmethod
    def compact(self, head: Bank, parts: Bank, sizes: Array, shifts: Array, seed: int) -> Bank:
        """`head` with the items of `parts` put in, `sizes` parts to a sketch, and made to fit.

        A part's counts are to be multiplied by 2**shift. The order of the parts must not matter.
        """

    @abstractmethod
    def view(self, bank: Bank) -> View: ...

    def rank_error(self, bank: Bank, rows: Array, ranks: Array, num_std: float | Array) -> Array:
        """How far a normalized rank may be off in a sketch that is not exact."""
        raise SketchError(f"the {self.title} has no error bounds; use a KLL, REQ or classic sketch for those")

    @abstractmethod
    def write(self, bank: Bank) -> list[Ragged]:
        """The pieces of the payload."""

    @abstractmethod
    def read(self, reader: Reader, dtype: ItemType) -> Bank: ...

    def write_image(self, bank: Bank) -> list[Ragged]:
        """The pieces of the bare DataSketches image."""
        return self.write(bank)

    def read_image(self, reader: Reader, dtype: ItemType) -> Bank:
        return self.read(reader, dtype)

    @classmethod
    def variants(cls, reader: Reader) -> Ragged | None:
        """For a family with settings of its own, the bytes in each payload that tell them."""
        return None

    @classmethod
    def of_variant(cls, data: bytes) -> Family:
        return cls()

    def kept_type(self, dtype: ItemType) -> ItemType:
        """The type in which items of `dtype` are kept and answered."""
        if not self.interpolates:
            return dtype
        if not dtype.is_number:
            raise SketchError(
                f"the {self.title} takes numbers only, not {dtype}: cast the values to double, "
                "or use a KLL, REQ or classic sketch"
            )
        return DOUBLE

    def empty(self, dtype: ItemType, k: Array) -> Bank:
        kept, rows = self.kept_type(dtype), len(k)
        blank = np.full(rows, kept.blank, kept.storage)
        weights = Ragged.empty(rows, np.int64) if self.interpolates else None
        levels = [Ragged.empty(rows, kept.storage)]
        return Bank(
            dtype, k, np.zeros(rows, np.int64), np.zeros(rows), np.ones(rows, bool), blank, blank, levels, weights
        )

    def build(
        self, dtype: ItemType, k: int, items: Ragged, weights: Array | None, seed: int, onto: Bank | None = None
    ) -> Bank:
        """A sketch of each row of clean items and positive weights; or one row added to the sketch `onto`."""
        head = self.empty(dtype, np.full(len(items), k))
        if self.interpolates:
            items = items.like(dtype.to_doubles(items.values))
        counts, total = (None, head.total) if weights is None else to_counts(items.like(weights))
        n = items.counts if counts is None else add_counts(counts)
        blank = self.kept_type(dtype).blank
        low, high = (unsigned_zeros(items.reduce(extreme, blank)) for extreme in (np.minimum, np.maximum))
        fresh = self.intake(replace(head, n=n, total=total, low=low, high=high), items, counts, seed)
        if onto is not None and onto.n.any():
            return self._combine(Bank.stack([onto, fresh]), np.array([2]), seed)
        return self.compact(fresh, fresh, np.ones(len(fresh), np.int64), np.zeros(len(fresh), np.int64), seed)

    def merge(self, parts: Bank, sizes: Array) -> Bank:
        """Merge the first sizes[0] parts, then the next sizes[1], and so on. No size is 0."""
        if len(sizes) == len(parts):
            return parts
        filled = Ragged(parts.n > 0, sizes)
        several = filled.sums() > 1
        if several.all():
            return self._combine(parts, sizes, 0)
        # A lone sketch comes through untouched. Among empty ones, the smallest k is the one.
        preference = np.lexsort((parts.k, ~filled.values, filled.owners()))
        lone = parts.take(preference[filled.starts[~several]])
        if not several.any():
            return lone
        merged = self._combine(parts.take(np.flatnonzero(filled.spread(several))), sizes[several], 0)
        return Bank.stack([lone, merged]).take(several.argsort(kind="stable").argsort())

    def _combine(self, parts: Bank, sizes: Array, seed: int) -> Bank:
        """Merge groups of parts, each of which holds an item. Merges pass seed 0, as no part is in charge."""
        groups = Ragged(parts.n > 0, sizes)

        def over_filled(values: Array, ufunc: np.ufunc) -> Array:
            return groups.like(values).filter(groups.values).reduce(ufunc)

        fractional = groups.like(parts.total > 0).reduce(np.logical_or)
        total = np.zeros(len(sizes))
        if fractional.any():  # sorted, so that the order of the parts does not change the rounding
            total = add_totals(groups.like(parts.weight).sorted().only(fractional))
        head = replace(
            self.empty(parts.dtype, over_filled(parts.k, np.minimum)),
            n=add_counts(groups.like(parts.n).only(~fractional)),  # `compact` counts the fractional ones
            total=total,
            exact=over_filled(parts.exact, np.logical_and),
            low=over_filled(parts.low, np.minimum),
            high=over_filled(parts.high, np.maximum),
        )
        shifts = (unit_exponent(parts.total) - groups.spread(unit_exponent(total))) * groups.values
        return self.compact(head, parts, sizes, shifts, seed)


def unsigned_zeros(items: Array) -> Array:
    """-0.0 is 0.0."""
    return items + items.dtype.type(0) if items.dtype.kind == "f" else items


def common_type(first: tuple[Family, ItemType], second: tuple[Family, ItemType]) -> ItemType:
    """The item type of a merge, or an error that names both sides."""
    types = {first[1], second[1]} - {UNTYPED}
    if first[0] != second[0] or len(types) > 1:
        raise MergeError(f"cannot merge {_describe(*first)} with {_describe(*second)}")
    return types.pop() if types else UNTYPED


def _describe(family: Any, dtype: ItemType) -> str:
    return str(family) if dtype == UNTYPED else f"{family} of {dtype}"
