"""The state of many sketches of one family and item type, as plain arrays. One sketch is a bank of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

SKETCH_OVERHEAD = 64  # bytes of the fields below that have one number a sketch
STRING_OVERHEAD = 56  # bytes that a Python string takes beside its text
OWN_K = "own_k"  # in `extra`: for a roomy sketch, the k that it returns to in its next merge
_PER_SKETCH = ("k", "n", "total", "exact", "low", "high")


@dataclass(eq=False, slots=True)
class Bank:
    """Never changed once it is handed on, so that sketches may share one."""

    dtype: ItemType
    k: Array
    n: Array  # total weight, in counts
    total: Array  # total weight where weights are fractional, otherwise 0
    exact: Array  # nothing has been dropped or averaged
    low: Array
    high: Array
    items: Ragged  # a row a sketch, with its levels from 0 up, each sorted. An item on level h weighs 2**h
    sizes: Array  # the items in each sketch and level
    weights: Array | None = None  # a digest has one level, and a weight for each item
    # What else a family keeps, with a row a sketch. Zero must mean "nothing yet": `stack` pads with it.
    extra: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.n)

    @property
    def weight(self) -> Array:
        """Total weight in the caller's terms, as doubles."""
        return np.where(self.total > 0, self.total, self.n)

    @property
    def is_roomy(self) -> Array:
        return self.extra[OWN_K][:, 0] > 0 if OWN_K in self.extra else np.zeros(len(self), bool)

    @property
    def own_k(self) -> Array:
        return np.where(self.is_roomy, self.extra[OWN_K][:, 0], self.k) if OWN_K in self.extra else self.k

    @property
    def retained(self) -> Array:
        return self.items.counts

    @property
    def levels(self) -> Ragged:
        """The items with a row for each sketch and level."""
        return Ragged(self.items.values, self.sizes.ravel())

    @property
    def heights(self) -> Array:
        return heights(self.sizes)

    @property
    def nbytes(self) -> int:
        """About how much memory the bank takes. It follows from the content alone, so it is repeatable."""
        values = self.items.values
        arrays = [values, self.sizes, *self.extra.values(), *([] if self.weights is None else [self.weights])]
        text = STRING_OVERHEAD * len(values) + sum(map(len, values)) if values.dtype == object else 0
        return len(self) * SKETCH_OVERHEAD + sum(array.nbytes for array in arrays) + text

    def take(self, rows: Array | slice) -> Bank:
        return Bank(
            self.dtype,
            **{name: getattr(self, name)[rows] for name in _PER_SKETCH},
            items=self.items.take(rows),
            sizes=self.sizes[rows],
            weights=None if self.weights is None else self.items.like(self.weights).take(rows).values,
            extra={name: values[rows] for name, values in self.extra.items()},
        )

    def split(self, parts: int) -> list[Bank]:
        """So many consecutive banks of equal length."""
        size = len(self) // parts
        return [self] if parts == 1 else [self.take(slice(i * size, (i + 1) * size)) for i in range(parts)]

    @staticmethod
    def stack(banks: Sequence[Bank]) -> Bank:
        if len(banks) == 1:
            return banks[0]
        weights = [bank.weights for bank in banks if bank.weights is not None]
        extras = {name for bank in banks for name in bank.extra}
        return Bank(
            banks[0].dtype,
            **{name: np.concatenate([getattr(bank, name) for bank in banks]) for name in _PER_SKETCH},
            items=Ragged.stack([bank.items for bank in banks]),
            sizes=_stack_padded(banks, [bank.sizes for bank in banks]),
            weights=np.concatenate(weights) if weights else None,
            extra={name: _stack_padded(banks, [bank.extra.get(name) for bank in banks]) for name in extras},
        )


def heights(sizes: Array) -> Array:
    """The levels of each sketch up to its highest item; at least 1."""
    if sizes.shape[1] == 1:
        return np.ones(len(sizes), np.int64)
    return np.maximum(((sizes > 0) * np.arange(1, sizes.shape[1] + 1)).max(axis=1), 1)


def _stack_padded(banks: Sequence[Bank], matrices: Sequence[Array | None]) -> Array:
    """A matrix of each bank under one another, with zeros where one is narrower or missing."""
    present = [matrix for matrix in matrices if matrix is not None]
    widths = {matrix.shape[1] for matrix in present}
    if len(widths) == 1 and len(present) == len(banks):
        return np.concatenate(present)
    stacked = np.zeros((sum(map(len, banks)), max(widths)), present[0].dtype)
    row = 0
    for bank, matrix in zip(banks, matrices, strict=True):
        if matrix is not None:
            stacked[row : row + len(matrix), : matrix.shape[1]] = matrix
        row += len(bank)
    return stacked
