"""What a sketch is to be. Sketch objects hold one, and executors are sent one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.family import Family
from sparksketch.items.types import UNTYPED, ItemType
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged


@dataclass(frozen=True)
class Spec:
    family: Family
    k: int
    dtype: ItemType = UNTYPED
    seed: int = 0

    def __post_init__(self) -> None:
        self.family.kept_type(self.dtype)  # refuses a type that the family cannot hold

    @classmethod
    def of(cls, family: Family, bank: Bank) -> Spec:
        """Of a bank's first sketch."""
        return cls(family, int(bank.k[0]), bank.dtype)

    @property
    def kept(self) -> ItemType:
        """The type in which items are kept and answered."""
        return self.family.kept_type(self.dtype)

    def for_values(self, source: ItemType) -> Spec:
        """With the item type that values of `source` get: theirs, unless one is set."""
        return replace(self, dtype=source) if self.dtype == UNTYPED else self

    def empty(self) -> Bank:
        return self.family.empty(self.dtype, np.array([self.k]))

    def draft(self, items: Ragged, weights: Array | None = None) -> Bank:
        return self.family.draft(self.dtype, self.k, items, weights, self.seed)

    def build(self, items: Ragged, weights: Array | None = None) -> Bank:
        """A sketch of each row of clean items and positive weights."""
        return self.family.fit(self.draft(items, weights), self.seed)
