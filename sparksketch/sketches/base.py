"""The interface of one sketch: a bank of one, with the caller's values converted on the way in and out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import EmptySketchError, MergeError, SketchError, whole_number
from sparksketch.items.types import MONTHS, TIME, UNTYPED, ItemType, item_type, type_of_arrow
from sparksketch.items.values import as_arrow, as_doubles, clean, is_scalar
from sparksketch.items.weights import MAX_COUNT, clean_weights, counted
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches import display, storage
from sparksketch.sketches.edges import equal_bins
from sparksketch.sketches.family import Family, common_type
from sparksketch.sketches.queries import Answers, check_criterion, check_positive, check_ranks, check_splits

S = TypeVar("S", bound="Sketch")

_MOST_PENDING = 4096
MOST_PARTS = 10**7


class Sketch:
    """A mergeable summary of a distribution. Create one of its subclasses, such as `KllSketch`."""

    _family_type: ClassVar[type[Family]]

    def __init__(self, family: Family, k: int, dtype: Any, seed: int) -> None:
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        self._start(family, family.empty(item_type(dtype), np.array([k])), seed)

    def _start(self: S, family: Family, bank: Bank, seed: int) -> S:
        self._family, self._seed = family, seed
        return self._set(bank)

    def _set(self: S, bank: Bank) -> S:
        self._bank = bank
        # Single values wait here. A query folds them into `_cached` only, so asking changes no later result.
        self._pending: list[Any] = []
        self._room = min(_MOST_PENDING, MAX_COUNT - int(bank.n[0]))
        self._cached: Answers | None = None
        return self

    @property
    def _answers(self) -> Answers:
        if self._cached is None:
            bank = self._bank
            if self._pending:
                bank = self._with(bank, bank.dtype, np.array(self._pending, bank.dtype.storage), None)
            self._cached = Answers(self._family, bank)
        return self._cached

    @property
    def _state(self) -> Bank:
        return self._answers.bank

    def _with(self, bank: Bank, dtype: ItemType, items: Array, weights: Array | None) -> Bank:
        return self._family.build(dtype, int(bank.k[0]), Ragged.one(items), weights, self._seed, onto=bank)

    def update(self: S, values: Any, weights: Any = None) -> S:
        """Add a scalar or an array, skipping NULL and NaN. A weight acts as that many repeats."""
        dtype, plain = self._bank.dtype, type(values)
        if weights is None and len(self._pending) < self._room:
            if plain is float and dtype.kind == "double":
                return self._add_one(values) if values == values else self
            if plain is int and dtype.kind == "bigint" and abs(values) <= MAX_COUNT:
                return self._add_one(values)
        array = as_arrow(values)
        if weights is not None:
            each = clean_weights(as_arrow(weights, "weights", nan_is_null=False))
            weights = each.repeat(len(array)) if is_scalar(weights) else each
            if len(weights) != len(array):
                raise SketchError(f"there are {len(array)} values but {len(weights)} weights")
        dtype = type_of_arrow(array.type) if dtype == UNTYPED else dtype
        self._family.kept_type(dtype)
        items, weights, _ = counted(*clean(array, dtype), weights)
        if not len(items):
            # NaN alone says nothing about the type that later values will have.
            return self
        if weights is None and is_scalar(values) and dtype == self._bank.dtype and len(self._pending) < self._room:
            return self._add_one(items[0])
        return self._set(self._with(self._state, dtype, items, weights))

    def _add_one(self: S, item: Any) -> S:
        self._pending.append(item)
        self._cached = None
        return self

    def merge(self: S, *others: Sketch) -> S:
        """Take in other sketches, which stay unchanged. Merging many at once is faster and more accurate."""
        dtype = self._bank.dtype
        for other in others:
            if not isinstance(other, Sketch):
                raise MergeError(f"cannot merge {self._family} with a {type(other).__name__}, which is no sketch")
        # As in Spark, a sketch that has never seen a value is the identity for every family.
        others = tuple(other for other in others if other._family == self._family or other._bank.dtype != UNTYPED)
        for other in others:
            dtype = common_type((self._family, dtype), (other._family, other._bank.dtype))
        banks = [self._state, *(other._state for other in others)]
        parts = Bank.stack([bank if bank.dtype == dtype else self._family.empty(dtype, bank.k) for bank in banks])
        return self._set(self._family.merge(parts, np.array([len(parts)])))

    @property
    def k(self) -> int:
        return int(self._bank.k[0])

    @property
    def seed(self) -> int:
        return self._seed

    @property
    def dtype(self) -> str | None:
        """The item type by its Spark name; None until it is set."""
        return None if self._bank.dtype == UNTYPED else str(self._bank.dtype)

    @property
    def n(self) -> int | float:
        """The total weight: an int unless weights were fractional."""
        return float(self._state.total[0]) or int(self._state.n[0])

    @property
    def min(self) -> Any:
        """The smallest item; None when empty."""
        return self._answers.kept.to_python(self._state.low) if self.n else None

    @property
    def max(self) -> Any:
        """The largest item; None when empty."""
        return self._answers.kept.to_python(self._state.high) if self.n else None

    @property
    def num_retained(self) -> int:
        return int(self._state.retained[0])

    @property
    def is_exact(self) -> bool:
        """Whether nothing has been dropped, so that every answer is exact."""
        return bool(self._state.exact[0])

    def _asked(self, count: int) -> tuple[Answers, Array]:
        if not self.n:
            raise EmptySketchError("the sketch is empty, so it has no quantiles or ranks")
        return self._answers, np.zeros(count, np.int64)

    def quantile(self, ranks: Any, criterion: str = "inclusive", natural: bool = False) -> Any:
        """The items at `ranks`, which run from 0 to 1, or with `natural` from 1 to n."""
        criterion = check_criterion(criterion)
        array, shaped = _flattened(ranks, "ranks")
        answers, rows = self._asked(len(array))
        dtype, most = answers.quantile_type(criterion), self.n if natural else 1
        numbers = check_ranks(as_doubles(array, "ranks"), most)
        if natural and isinstance(most, int):
            if str(array.type) == "int64":
                numbers = check_ranks(array.to_numpy(), most)
            items = answers.quantiles_at(rows, numbers, criterion)
        else:
            items = answers.quantiles(rows, numbers / most, criterion)
        missing = (numbers == most) & (criterion == "exclusive_strict")
        if is_scalar(ranks):
            return None if missing[0] else dtype.to_python(items)
        shown = dtype.to_numpy(items)
        if missing.any():
            shown = shown if dtype.is_floating else shown.astype(object)
            shown[missing] = np.nan if dtype.is_floating else None
        return shaped(shown)

    def rank(self, values: Any, criterion: str = "inclusive", natural: bool = False) -> Any:
        """The share of the weight up to each value, or with `natural` that weight. NULL and NaN give NaN."""
        criterion = check_criterion(criterion)
        array, shaped = _flattened(values, "values")
        answers, rows = self._asked(len(array))
        placed = answers.place(array)
        if natural and isinstance(self.n, int):
            ranks = answers.weights(rows, placed, criterion)
        else:
            ranks = answers.ranks(rows, placed, criterion) * (self.n if natural else 1)
        return shaped(ranks if placed.present.all() else np.where(placed.present, ranks, np.nan))

    def cdf(self, splits: Any, criterion: str = "inclusive") -> Array:
        """The ranks of m increasing splits, followed by 1."""
        criterion, array = check_criterion(criterion), as_arrow(splits, "splits")
        answers, rows = self._asked(len(array))
        placed = answers.place(array)
        check_splits(placed, Ragged.one(rows))
        return np.append(answers.ranks(rows, placed, criterion), 1.0)

    def pmf(self, splits: Any, criterion: str = "inclusive") -> Array:
        """The share of the weight in each of the m + 1 intervals that m increasing splits make."""
        return np.diff(self.cdf(splits, criterion), prepend=0.0)

    def histogram(self, bins: Any = 10) -> tuple[Array, Array]:
        """`(counts, edges)` as `numpy.histogram` gives them, for a number of bins or for their edges."""
        answers, _ = self._asked(0)
        if not is_scalar(bins):
            edges = as_arrow(bins, "bins")
            if len(self.cdf(edges)) < 3:
                raise SketchError("bins must give at least two edges")
            upto = np.append(self.rank(edges[:-1], "exclusive", natural=True), self.rank(edges[-1:], natural=True))
            if answers.kept in (TIME, MONTHS):  # which Arrow cannot give to NumPy
                return np.diff(upto), answers.kept.to_numpy(clean(edges, answers.kept)[0])
            return np.diff(upto), edges.to_numpy(zero_copy_only=False).copy()
        edges = equal_bins(answers, whole_number("bins", bins, 1, MOST_PARTS))
        # The outer edges are not looked up: as doubles they may miss min and max.
        below = np.append(0, self.rank(edges[1:-1], "exclusive", natural=True))
        return np.diff(below, append=self.n), edges

    def boundaries(self, parts: int) -> Array:
        """parts + 1 items, from min to max, that cut the weight evenly."""
        parts = whole_number("parts", parts, 1, MOST_PARTS)
        return self.quantile(np.arange(parts + 1) / parts)

    def rank_bounds(self, ranks: Any, num_std: float = 2) -> tuple[Any, Any]:
        """`(lower, upper)`: where the true rank lies when the sketch reports `ranks`."""
        array, shaped = _flattened(ranks, "ranks")
        answers, rows = self._asked(len(array))
        numbers = check_ranks(as_doubles(array, "ranks"))
        lower, upper = answers.rank_bounds(rows, numbers, check_positive("num_std", num_std))
        return shaped(lower), shaped(upper)

    def quantile_bounds(self, ranks: Any, num_std: float = 2) -> tuple[Any, Any]:
        """`(lower, upper)`: the items between which the true quantile lies."""
        lower, upper = self.rank_bounds(ranks, num_std)
        return self.quantile(lower), self.quantile(upper)

    def sorted_view(self) -> tuple[Array, Array]:
        """`(items, cumulative_weights)`: the retained items in order, with min and max put back."""
        view, n = self._answers.view, self.n
        weights = view.upto.copy() if isinstance(n, int) else view.upto / self._state.n[0] * n
        return self._answers.kept.to_numpy(view.items.values), weights

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` and every Spark function read."""
        return storage.encode(self._family, self._state).values.tobytes()

    def to_datasketches(self, *, scaled: bool = False) -> bytes:
        """The bare Apache DataSketches image. Fractional weights need `scaled`, which keeps ranks but not n."""
        return storage.encode_images(self._family, self._state, scaled).values.tobytes()

    def copy(self: S) -> S:
        twin = object.__new__(type(self))._start(self._family, self._bank, self._seed)
        twin._pending = list(self._pending)
        return twin

    __copy__ = copy

    def __getstate__(self) -> tuple[bytes, int, list[Any]]:
        # The stored format, not the internals, so that a pickle opens in later releases too.
        return storage.encode(self._family, self._bank).values.tobytes(), self._seed, self._pending

    def __setstate__(self, state: tuple[bytes, int, list[Any]]) -> None:
        families = {self._family_type.code: self._family_type}
        (found,) = storage.decode(Ragged.one(np.frombuffer(state[0], np.uint8)), families)
        self._start(found.family, found.bank, state[1])._pending = list(state[2])

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Sketch) else NotImplemented

    def _content(self) -> tuple[Any, ...]:
        # All but the note on exactness, which a trip through a DataSketches image may lose.
        return (self.dtype, self.n, self._family, b"".join(p.values.tobytes() for p in self._family.write(self._state)))

    def _settings(self) -> dict[str, Any]:
        return {"k": self.k}

    def __repr__(self) -> str:
        fields = {**self._settings(), "dtype": self.dtype, "n": self.n, "min": self.min, "max": self.max}
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in fields.items())})"

    def _repr_html_(self) -> str:
        return display.html(type(self).__name__, self._settings(), self._answers)


def _flattened(values: Any, what: str) -> tuple[Any, Callable[[Array], Any]]:
    """Questions as a flat Arrow array, and the function that gives answers the same shape."""
    if is_scalar(values):
        return as_arrow(values, what), lambda answers: answers.tolist()[0]
    if isinstance(values, np.ndarray):
        return as_arrow(values.ravel(), what), lambda answers: answers.reshape(values.shape)
    return as_arrow(values, what), lambda answers: answers
