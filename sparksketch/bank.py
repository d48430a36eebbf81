"""The state of many sketches of one family and item type, as plain arrays. One sketch is a bank of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged

SKETCH_OVERHEAD = 48  # bytes of the fields below that have one number a sketch
STRING_OVERHEAD = 56  # bytes that a Python string takes beside its text
_PER_SKETCH = ("k", "n", "total", "exact", "low", "high")


@dataclass(frozen=True, eq=False)
class Bank:
    dtype: ItemType
    k: Array
    n: Array  # total weight, in counts
    total: Array  # total weight where weights are fractional, otherwise 0
    exact: Array  # nothing has been dropped or averaged
    low: Array
    high: Array
    # Sorted rows, one a sketch. An item on level h weighs 2**h. A digest has one level, and `weights`.
    levels: list[Ragged]
    weights: Ragged | None = None
    # What else a family keeps, with a row a sketch. Zero must mean "nothing yet": `stack` pads with it.
    extra: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.n)

    @property
    def weight(self) -> Array:
        """Total weight in the caller's terms, as doubles."""
        return np.where(self.total > 0, self.total, self.n)

    @property
    def sizes(self) -> Array:
        """Items on each level, with a row a sketch."""
        return np.array([level.counts for level in self.levels]).T

    @property
    def retained(self) -> Array:
        return self.sizes.sum(axis=1)

    @property
    def heights(self) -> Array:
        """The levels of each sketch up to its highest item; at least 1."""
        return heights(self.levels)

    @property
    def nbytes(self) -> int:
        """About how much memory the bank takes. It follows from the content alone, so it is repeatable."""
        size = len(self) * (SKETCH_OVERHEAD + 16 * len(self.levels)) + sum(
            values.nbytes for values in self.extra.values()
        )
        for rows in [*self.levels, *([] if self.weights is None else [self.weights])]:
            size += rows.values.nbytes
            if rows.values.dtype == object:
                size += STRING_OVERHEAD * len(rows.values) + sum(map(len, rows.values))
        return size

    def take(self, rows: Array | slice) -> Bank:
        return Bank(
            self.dtype,
            **{name: getattr(self, name)[rows] for name in _PER_SKETCH},
            levels=[level.take(rows) for level in self.levels],
            weights=None if self.weights is None else self.weights.take(rows),
            extra={name: values[rows] for name, values in self.extra.items()},
        )

    @staticmethod
    def stack(banks: Sequence[Bank]) -> Bank:
        first = banks[0]
        if len(banks) == 1:
            return first
        levels = [
            Ragged.stack([b.levels[h] if h < len(b.levels) else Ragged.empty(len(b), b.low.dtype) for b in banks])
            for h in range(max(len(bank.levels) for bank in banks))
        ]
        weights = [bank.weights for bank in banks if bank.weights is not None]
        return Bank(
            first.dtype,
            **{name: np.concatenate([getattr(bank, name) for bank in banks]) for name in _PER_SKETCH},
            levels=levels,
            weights=Ragged.stack(weights) if weights else None,
            extra={name: _stack_extra(banks, name) for name in {name for b in banks for name in b.extra}},
        )


def heights(levels: Sequence[Ragged]) -> Array:
    result = np.ones(len(levels[0]), np.int64)
    for h, level in enumerate(levels[1:], 2):
        if len(level.values):
            result[level.counts > 0] = h
    return result


def _stack_extra(banks: Sequence[Bank], name: str) -> Array:
    present = [bank.extra[name] for bank in banks if name in bank.extra]
    result = np.zeros((sum(map(len, banks)), max(p.shape[1] for p in present)), present[0].dtype)
    row = 0
    for bank in banks:
        if name in bank.extra:
            result[row : row + len(bank), : bank.extra[name].shape[1]] = bank.extra[name]
        row += len(bank)
    return result
