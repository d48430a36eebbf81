"""The interface of one sketch: a bank of one, with the caller's values converted on the way in and out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, Literal, TypeAlias, TypeVar, overload

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import EmptySketchError, FormatError, MergeError, SketchError, whole_number
from sparksketch.families import measures, storage
from sparksketch.families.answers import (
    Answers,
    check_criterion,
    check_positive,
    check_ranks,
    check_splits,
    kolmogorov_smirnov,
)
from sparksketch.families.family import Family, Shelf, common_type
from sparksketch.families.spec import Spec
from sparksketch.items.types import MONTHS, TIME, UNTYPED, Item, TypeLike, item_type, type_of_arrow
from sparksketch.items.values import Values, as_arrow, clean, clean_quickly, is_scalar
from sparksketch.items.weights import MAX_COUNT, drop_uncounted
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged
from sparksketch.sketches import display, pickling
from sparksketch.sketches.arguments import Ranks, Stored, as_bytes, flat_ranks, flattened, shaped_like, weights_for
from sparksketch.sketches.backlog import MOST_SINGLES, SAFE_WEIGHT, Backlog, Batch, weight_of_batch, weight_of_sketch
from sparksketch.sketches.edges import equal_bins
from sparksketch.sketches.results import KsResult

S = TypeVar("S", bound="Sketch")
Setting: TypeAlias = int | str | tuple[float, ...]

MOST_PARTS = 10**7
_SINGLE_TYPES = {"double": float, "bigint": int}  # Python's values of these types need no check but of their range


class Sketch:
    """A mergeable summary of a distribution. Create one of its subclasses, such as `KllSketch`."""

    _classes: ClassVar[dict[type[Family], type[Sketch]]] = {}

    def __init_subclass__(cls, family: type[Family] | None = None) -> None:
        if family is not None:
            Sketch._classes[family] = cls

    def __init__(self, family: Family, k: int, dtype: TypeLike, seed: int) -> None:
        seed = whole_number("seed", seed, 0, 2**64 - 1)
        self._become(Spec(family, k, item_type(dtype), seed), Backlog())

    def _become(self: S, spec: Spec, backlog: Backlog) -> S:
        self._spec, self._backlog = spec, backlog
        self._cached: Answers | None = None
        takes_singles = 0 < backlog.weight < SAFE_WEIGHT
        self._single_type = _SINGLE_TYPES.get(spec.dtype.kind) if takes_singles else None
        return self

    def _become_bank(self: S, family: Family, bank: Bank, seed: int) -> S:
        self._become(Spec(family, int(bank.k[0]), bank.dtype, seed), Backlog.of(bank))
        self._cached = Answers(family, bank)
        return self

    @classmethod
    def from_bytes(cls: type[S], data: Stored) -> S:
        """Read what `to_bytes` wrote. On a subclass, it must be a sketch of that class."""
        return cls._from_shelf(*storage.decode(as_bytes(data)))

    @classmethod
    def from_datasketches(cls: type[S], data: Stored, dtype: TypeLike) -> S:
        """Read a bare Apache DataSketches image of the item type `dtype`."""
        return cls._from_shelf(*storage.decode_images(as_bytes(data), item_type(dtype)))

    @classmethod
    def _from_shelf(cls: type[S], shelf: Shelf) -> S:
        own = Sketch._classes[type(shelf.family)]
        sketch = object.__new__(cls if issubclass(cls, own) else own)
        if not isinstance(sketch, cls):
            raise FormatError(f"these bytes hold a {own.__name__}, not a {cls.__name__}")
        return sketch._become_bank(shelf.family, shelf.bank, 0)

    @property
    def _answers(self) -> Answers:
        """A query compacts the backlog into this copy only, so asking changes no later result."""
        if self._cached is None:
            self._cached = Answers(self._spec.family, self._backlog.compacted(self._spec))
        return self._cached

    @property
    def _bank(self) -> Bank:
        return self._answers.bank

    def update(self: S, values: Values, weights: float | Iterable[float | None] | None = None) -> S:
        """Add a scalar or an array, skipping NULL and NaN. A weight acts as that many repeats."""
        if weights is None:
            if type(values) is self._single_type and -MAX_COUNT <= values <= MAX_COUNT:  # type: ignore[operator]
                return self._add_single(values)
            items = clean_quickly(values, self._spec.dtype)
            if items is not None:
                return self._add_batch(self._spec, Batch(items))
        array = as_arrow(values)
        spec = self._spec.for_values(type_of_arrow(array.type)) if self._spec.dtype == UNTYPED else self._spec
        each = None if weights is None else weights_for(array, weights)
        items, each, _ = drop_uncounted(*clean(array, spec.dtype), each)
        if each is None and len(items) == 1 and 0 < self._backlog.weight < SAFE_WEIGHT:
            return self._add_single(items[0])
        return self._add_batch(spec, Batch(items, each))

    def _add_single(self: S, item: object) -> S:
        singles = self._backlog.singles
        singles.append(item)
        self._cached = None
        if len(singles) >= MOST_SINGLES:
            self._backlog.tidy(self._spec)
            self._become(self._spec, self._backlog)
        return self

    def _add_batch(self: S, spec: Spec, batch: Batch) -> S:
        if not len(batch.items):
            return self  # NaN alone says nothing about the type that later values will have
        if self._may_wait(weight_of_batch(batch)):
            self._backlog.keep(batch)
            self._backlog.tidy(spec)
            return self._become(spec, self._backlog)
        trial = Backlog.of(self._bank) if self._backlog.weight else Backlog()
        trial.keep(batch)
        return self._become_bank(spec.family, trial.compacted(spec), spec.seed)

    def _may_wait(self, weight: float) -> bool:
        """Not what comes first, so that a sketch of one call is just what its bytes are; nor what could overflow."""
        before = self._backlog.weight
        return before > 0 and before + weight < SAFE_WEIGHT

    def merge(self: S, *others: Sketch) -> S:
        """Take in other sketches, which stay unchanged."""
        spec, banks = self._spec, []
        for other in others:
            if not isinstance(other, Sketch):
                raise MergeError(f"cannot merge {spec.family} with a {type(other).__name__}, which is no sketch")
            theirs = other._spec
            if theirs.family != spec.family and theirs.dtype == UNTYPED:
                continue  # as in Spark, a sketch that has never seen a value is the identity for every family
            if (theirs.family, theirs.dtype) != (spec.family, spec.dtype):
                spec = replace(spec, dtype=common_type((spec.family, spec.dtype), (theirs.family, theirs.dtype)))
            banks.append(other._bank)
        filled = [bank for bank in banks if bank.n[0]]
        if not self._may_wait(sum(map(weight_of_sketch, filled))):
            return self._merge_now(spec, [self._bank, *banks])
        if not filled:
            return self
        smallest_k = min(int(bank.k[0]) for bank in filled)
        spec = replace(spec, k=smallest_k) if smallest_k < spec.k else spec
        # The first merge starts from this sketch as the others would see it, so that a.merge(b) equals b.merge(a).
        backlog = self._backlog if self._backlog.has_merged else Backlog.of(self._bank)
        backlog.has_merged = True
        backlog.place(filled, 0)
        backlog.tidy(spec)
        return self._become(spec, backlog)

    def _merge_now(self: S, spec: Spec, banks: list[Bank]) -> S:
        family = spec.family
        parts = Bank.stack([bank if bank.dtype == spec.dtype else family.empty(spec.dtype, bank.k) for bank in banks])
        return self._become_bank(family, family.merge(parts, np.array([len(parts)])), spec.seed)

    @property
    def spec(self) -> Spec:
        """The family, k, item type and seed as one hashable value."""
        return self._spec

    @property
    def k(self) -> int:
        return self._spec.k

    @property
    def seed(self) -> int:
        return self._spec.seed

    @property
    def dtype(self) -> str | None:
        """The item type by its Spark name; None until it is set."""
        return None if self._spec.dtype == UNTYPED else str(self._spec.dtype)

    @property
    def n(self) -> int | float:
        """The total weight: an int unless weights were fractional."""
        weight = self._backlog.weight
        return weight if isinstance(weight, int) else weight_of_sketch(self._bank)

    @property
    def min(self) -> Item | None:
        """The smallest item; None when empty."""
        return self._answers.kept.to_python(self._bank.low) if self.n else None

    @property
    def max(self) -> Item | None:
        """The largest item; None when empty."""
        return self._answers.kept.to_python(self._bank.high) if self.n else None

    @property
    def num_retained(self) -> int:
        return int(self._bank.retained[0])

    @property
    def is_exact(self) -> bool:
        """Whether nothing has been dropped, so that every answer is exact."""
        return bool(self._bank.exact[0])

    def _answers_for(self, count: int) -> tuple[Answers, Array]:
        if not self._backlog.weight:
            raise EmptySketchError("the sketch is empty, so it has no quantiles or ranks")
        return self._answers, np.zeros(count, np.int64)

    @overload
    def quantile(  # type: ignore[overload-overlap]
        self, ranks: float, criterion: Literal["exclusive_strict"], natural: bool = ...
    ) -> Item | None: ...
    @overload
    def quantile(self, ranks: float, criterion: str = ..., natural: bool = ...) -> Item: ...
    @overload
    def quantile(self, ranks: Iterable[float], criterion: str = ..., natural: bool = ...) -> Array: ...
    def quantile(self, ranks: Ranks, criterion: str = "inclusive", natural: bool = False) -> Item | Array | None:
        """The items at `ranks`, which run from 0 to 1, or with `natural` from 1 to n."""
        criterion = check_criterion(criterion)
        numbers = flat_ranks(ranks, keep_integers=natural)
        answers, rows = self._answers_for(len(numbers))
        dtype, most = answers.quantile_type(criterion), self.n if natural else 1
        check_ranks(numbers, most)
        if natural and isinstance(most, int):
            items = answers.quantiles_at(rows, numbers, criterion)
        else:
            items = answers.quantiles(rows, numbers / most if natural else numbers, criterion)
        has_gaps = criterion == "exclusive_strict" and any_of(numbers == most)
        if is_scalar(ranks):
            return None if has_gaps else dtype.to_python(items)
        shown = dtype.to_numpy(items)
        if has_gaps:
            shown = shown if dtype.is_floating else shown.astype(object)
            shown[numbers == most] = np.nan if dtype.is_floating else None
        return shaped_like(ranks, shown)

    @overload
    def rank(  # type: ignore[overload-overlap]  # a string is one item, though it is iterable
        self, values: Item | None, criterion: str = ..., natural: bool = ...
    ) -> float: ...
    @overload
    def rank(self, values: Iterable[Item | None], criterion: str = ..., natural: bool = ...) -> Array: ...
    def rank(self, values: Values, criterion: str = "inclusive", natural: bool = False) -> float | Array:
        """The share of the weight up to each value, or with `natural` that weight. NULL and NaN give NaN."""
        criterion = check_criterion(criterion)
        array = flattened(values, "values")
        answers, rows = self._answers_for(len(array))
        placed = answers.place(array)
        if natural and isinstance(self.n, int):
            ranks = answers.weights(rows, placed, criterion)
        else:
            ranks = answers.ranks(rows, placed, criterion) * (self.n if natural else 1)
        return shaped_like(values, ranks if placed.present.all() else np.where(placed.present, ranks, np.nan))

    def cdf(self, splits: Values, criterion: str = "inclusive") -> Array:
        """The ranks of m increasing splits, followed by 1."""
        criterion, array = check_criterion(criterion), as_arrow(splits, "splits")
        answers, rows = self._answers_for(len(array))
        placed = answers.place(array)
        check_splits(placed, Ragged.one(rows))
        return np.append(answers.ranks(rows, placed, criterion), 1.0)

    def pmf(self, splits: Values, criterion: str = "inclusive") -> Array:
        """The share of the weight in each of the m + 1 intervals that m increasing splits make."""
        return np.diff(self.cdf(splits, criterion), prepend=0.0)

    def histogram(self, bins: int | Values = 10) -> tuple[Array, Array]:
        """`(counts, edges)` as `numpy.histogram` gives them, for a number of bins or for their edges."""
        answers, _ = self._answers_for(0)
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

    @overload
    def rank_bounds(self, ranks: float, num_std: float = ...) -> tuple[float, float]: ...
    @overload
    def rank_bounds(self, ranks: Iterable[float], num_std: float = ...) -> tuple[Array, Array]: ...
    def rank_bounds(self, ranks: Ranks, num_std: float = 2) -> tuple[float | Array, float | Array]:
        """`(lower, upper)`: where the true rank lies when the sketch reports `ranks`."""
        numbers = flat_ranks(ranks)
        answers, rows = self._answers_for(len(numbers))
        lower, upper = answers.rank_bounds(rows, check_ranks(numbers), check_positive("num_std", num_std))
        return shaped_like(ranks, lower), shaped_like(ranks, upper)

    @overload
    def quantile_bounds(self, ranks: float, num_std: float = ...) -> tuple[Item, Item]: ...
    @overload
    def quantile_bounds(self, ranks: Iterable[float], num_std: float = ...) -> tuple[Array, Array]: ...
    def quantile_bounds(self, ranks: Ranks, num_std: float = 2) -> tuple[Item | Array, Item | Array]:
        """`(lower, upper)`: the items between which the true quantile lies."""
        lower, upper = self.rank_bounds(ranks, num_std)
        return self.quantile(lower), self.quantile(upper)

    def ks_test(self, other: Sketch, alpha: float = 0.05) -> KsResult:
        """The two-sample Kolmogorov-Smirnov test at level `alpha`. The sketches may be of different families."""
        sides = self._beside(other, "ks_test")
        distance, threshold = kolmogorov_smirnov(*sides, check_positive("alpha", alpha, 1))
        return KsResult(float(distance[0]), float(threshold[0]), bool(distance[0] > threshold[0]))

    def psi(self, other: Sketch, bins: int = measures.USUAL_BINS) -> float:
        """The population stability index of `other` against this sketch, over bins that end at this one's quantiles."""
        count = np.array([whole_number("bins", bins, 2, measures.MOST_BINS)])
        return float(measures.psi(*self._beside(other, "psi"), count)[0])

    def wasserstein(self, other: Sketch) -> float:
        """The area between the two CDFs, in the items' unit."""
        return float(measures.wasserstein(*self._beside(other, "wasserstein"))[0])

    def _beside(self, other: Sketch, measure: str) -> tuple[Answers, Array, Answers, Array]:
        if not isinstance(other, Sketch):
            raise SketchError(f"{measure} takes two sketches, not a {type(other).__name__}")
        return *self._answers_for(1), *other._answers_for(1)

    def mean(self, lower: float = 0, upper: float = 1) -> float:
        """The mean of the weight between two ranks: a trimmed mean, or that of a tail."""
        if not (is_scalar(lower) and is_scalar(upper)):
            raise SketchError("lower and upper must be single ranks")
        ends = flat_ranks(lower), flat_ranks(upper)
        measures.check_rank_range(*ends)
        return float(measures.mean(*self._answers_for(1), *ends)[0])

    def scaled(self: S, factor: float) -> S:
        """A copy with all weights multiplied, for decay or for undoing a sample."""
        family, factors = self._spec.family, np.array([check_positive("factor", factor)])
        return object.__new__(type(self))._become_bank(family, family.scaled(self._bank, factors), self.seed)

    def sorted_view(self) -> tuple[Array, Array]:
        """`(items, cumulative_weights)`: the retained items in order, with min and max put back."""
        view, n = self._answers.view, self.n
        weights = view.upto.copy() if isinstance(n, int) else view.upto / self._bank.n[0] * n
        return self._answers.kept.to_numpy(view.items.values), weights

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` and every Spark function read."""
        return storage.encode_one(self._spec.family, self._bank)

    def to_datasketches(self, *, scaled: bool = False) -> bytes:
        """The bare Apache DataSketches image. Fractional weights need `scaled`, which keeps ranks but not n."""
        return storage.encode_images(self._spec.family, self._bank, scaled).values.tobytes()

    def copy(self: S) -> S:
        twin = object.__new__(type(self))._become(self._spec, self._backlog.copy())
        twin._cached = self._cached
        return twin

    __copy__ = copy

    def __getstate__(self) -> pickling.State:
        return pickling.state_of(self._spec, self._backlog)

    def __setstate__(self, state: pickling.State | pickling.PlainState) -> None:
        self._become(*pickling.restored(state))

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Sketch) else NotImplemented

    def _content(self) -> tuple[object, ...]:
        # All but the note on exactness, which a trip through a DataSketches image may lose.
        family = self._spec.family
        return self.dtype, self.n, family, b"".join(piece.values.tobytes() for piece in family.write(self._bank))

    def _settings(self) -> dict[str, Setting]:
        return {"k": self.k}

    def __repr__(self) -> str:
        fields = {**self._settings(), "dtype": self.dtype, "n": self.n, "min": self.min, "max": self.max}
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in fields.items())})"

    def _repr_html_(self) -> str:
        return display.html(type(self).__name__, self._settings(), self._answers)
