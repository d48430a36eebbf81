"""All that one sketch object has taken in, with the latest values and sketches not yet compacted.

A compaction costs some hundred NumPy calls and adds an error, however little it takes in. So values wait until they are
many, and then become a sketch of their own. Sketches wait in tiers: a full tier is merged in one step into a sketch of
the next. An item thus passes through a few compactions in all, where a streaming sketch has thousands.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparksketch.bank import Bank
from sparksketch.families.spec import Spec
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

MOST_SINGLES = 4096
_MOST_VALUES = 1 << 15
_MOST_STRINGS = 1 << 12
_SMALLEST_BATCH = 32  # an array counts for at least so many values, as it takes room of its own
_TIERS = 3
_MOST_SKETCHES, _FEWEST_SKETCHES = 64, 8  # in a full tier
_MOST_ITEMS = 1 << 16  # in a tier, unless its sketches are fewer than the fewest
# Up to this total weight no later compaction can fail, and whole weights stay whole as doubles.
SAFE_WEIGHT = 2**53


class Batch(NamedTuple):
    items: Array
    weights: Array | None = None


@dataclass
class Tier:
    sketches: list[Bank] = field(default_factory=list)
    items: int = 0

    @property
    def is_full(self) -> bool:
        count = len(self.sketches)
        return count >= _MOST_SKETCHES or (count >= _FEWEST_SKETCHES and self.items >= _MOST_ITEMS)


class Backlog:
    def __init__(self) -> None:
        self.singles: list[object] = []  # the sketch appends to this itself, to spare a call
        self.batches: list[Batch] = []
        self.tiers: list[Tier] = []
        self.has_merged = False
        self._waiting = 0  # values in `batches`
        self._weight: int | float = 0  # of all but the singles; a float once any weight has been

    @classmethod
    def of(cls, bank: Bank) -> Backlog:
        backlog = cls()
        if bank.n[0]:
            backlog.place([bank], 0)
        return backlog

    def copy(self) -> Backlog:
        twin = Backlog()
        vars(twin).update(vars(self))
        twin.singles, twin.batches = list(self.singles), list(self.batches)
        twin.tiers = [Tier(list(tier.sketches), tier.items) for tier in self.tiers]
        return twin

    @property
    def weight(self) -> int | float:
        return self._weight + len(self.singles)

    def keep(self, batch: Batch) -> None:
        """Let a batch wait, however many do. A long one is not copied, so `tidy` or `compacted` must follow."""
        items, weights = batch
        if len(items) < _MOST_VALUES:  # the arrays may be the caller's own
            batch = Batch(items.copy(), None if weights is None else weights.copy())
        self.batches.append(batch)
        self._waiting += max(len(batch.items), _SMALLEST_BATCH)
        self._weight += weight_of_batch(batch)

    def place(self, sketches: list[Bank], tier: int) -> None:
        """Let sketches wait in a tier, however many do."""
        while len(self.tiers) <= tier:
            self.tiers.append(Tier())
        for bank in sketches:
            self.tiers[tier].sketches.append(bank)
            self.tiers[tier].items += len(bank.items.values)
            self._weight += weight_of_sketch(bank)

    def tidy(self, spec: Spec) -> None:
        """Compact whatever has outgrown its bound."""
        if len(self.singles) >= MOST_SINGLES:
            singles, self.singles = self.singles, []
            self.keep(Batch(np.array(singles, spec.dtype.storage)))
        weight = self._weight
        if self._waiting >= (_MOST_STRINGS if spec.dtype.kind == "string" else _MOST_VALUES):
            self.place([_compacted(spec, [], self.batches)], 0)
            self.batches, self._waiting = [], 0
        for number, tier in enumerate(self.tiers):
            if not tier.is_full:
                break
            self.tiers[number] = Tier()
            self.place([_compacted(spec, tier.sketches, [])], min(number + 1, _TIERS - 1))
        self._weight = weight

    def compacted(self, spec: Spec) -> Bank:
        """The one sketch of everything. The backlog stays as it is."""
        singles = [Batch(np.array(self.singles, spec.dtype.storage))] if self.singles else []
        sketches = [bank for tier in self.tiers for bank in tier.sketches]
        return _compacted(spec, sketches, [*self.batches, *singles])


def weight_of_batch(batch: Batch) -> int | float:
    if batch.weights is None:
        return len(batch.items)
    with np.errstate(over="ignore"):
        total = float(batch.weights.sum(dtype=np.float64))
    return int(total) if batch.weights.dtype.kind == "i" and total < SAFE_WEIGHT else total


def weight_of_sketch(bank: Bank) -> int | float:
    return bank.total.item() or bank.n.item()


def _compacted(spec: Spec, sketches: list[Bank], batches: list[Batch]) -> Bank:
    drafts = [spec.draft(Ragged.one(items), weights) for items, weights in _joined(batches)]
    parts = [*sketches, *drafts]
    if len(parts) > 1:
        return spec.family.combine(Bank.stack(parts), np.array([len(parts)]), spec.seed if drafts else 0)
    if drafts:
        return spec.family.fit(drafts[0], spec.seed)
    return sketches[0] if sketches else spec.empty()


def _joined(batches: list[Batch]) -> list[Batch]:
    """One batch for each kind of weight: none, integers and doubles."""
    by_kind: dict[str, list[Batch]] = {}
    for batch in batches:
        by_kind.setdefault("" if batch.weights is None else batch.weights.dtype.kind, []).append(batch)
    return [alike[0] if len(alike) == 1 else _concatenated(alike) for alike in by_kind.values()]


def _concatenated(batches: list[Batch]) -> Batch:
    items, weights = zip(*batches, strict=True)
    return Batch(np.concatenate(items), None if weights[0] is None else np.concatenate(weights))
