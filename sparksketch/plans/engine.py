"""What an engine provides. `R` is the kind of table in which it gives results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import ClassVar, Generic, Protocol, TypeAlias, TypeVar

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.scoring import Scorer
from sparksketch.items.types import ItemType
from sparksketch.plans.aggregation import Aggregation, Inputs
from sparksketch.plans.fields import Field, Names, Output, ResultType
from sparksketch.plans.windows import RollingWindow

R = TypeVar("R")
Key: TypeAlias = tuple[Hashable, ...]
PairTest: TypeAlias = Callable[[pa.Array, pa.Array], pa.Array]  # from two columns of sketches to one of structs


class Expression(Protocol):
    """An engine's own way to compute a column."""

    def alias(self, name: str, /) -> object: ...


ColumnLike: TypeAlias = str | Expression


class Source(ABC, Generic[R]):
    """A verb's input."""

    runs_on_spark: ClassVar[bool]
    is_stream = False  # whether its rows never end
    names: Names
    unreadable_numbers: Mapping[str, str]  # numeric columns that cannot be read, each with the reason

    @property
    @abstractmethod
    def fields(self) -> Sequence[Field]:
        """Of the columns that can be read."""

    @abstractmethod
    def find(self, columns: Sequence[ColumnLike]) -> list[Field]:
        """Each column's type, under the name by which it was asked for."""

    @abstractmethod
    def select(
        self, keys: Sequence[ColumnLike], values: Sequence[ColumnLike], weight: ColumnLike | None
    ) -> Selection[R]: ...

    @abstractmethod
    def result_type(self, dtype: ItemType, declared: Sequence[str]) -> ResultType:
        """How answers of `dtype` are given. `declared` names the types that the items had, which may be narrower."""

    @abstractmethod
    def rows_to_score(self, keys: Sequence[ColumnLike], value: ColumnLike, name: str) -> RowsToScore[R]:
        """The rows, ready to get a column `name`."""


class Selection(ABC, Generic[R]):
    """A source cut down to the columns that a verb reads."""

    inputs: Inputs

    @abstractmethod
    def with_wide_decimals_as_doubles(self) -> Selection[R]: ...

    @abstractmethod
    def spelled_like(self, keys: Sequence[pa.Array]) -> Selection[R]:
        """With each key that the engine counts as equal to one of these, as it is spelled there."""

    @abstractmethod
    def partials(self, plan: Aggregation) -> Partials[R]: ...

    def streamed(self, plan: Aggregation, outputs: Sequence[Output], output_mode: str | None) -> R:
        """For a source that is a stream, a stream of the keys and their merged sketches."""
        raise SketchError("output_mode is for a streaming DataFrame")


class Partials(ABC, Generic[R]):
    """Sketches that are yet to be merged by key."""

    plan: Aggregation

    @abstractmethod
    def first_typed_sketch(self, column: int) -> bytes | None:
        """Any one sketch of a column that has an item type."""

    @abstractmethod
    def result(self, finish: Finish, outputs: Sequence[Output]) -> R:
        """The keys, followed by what `finish` makes of the merged sketches. Without keys there is always one group."""

    @abstractmethod
    def fetched(self, finish: Finish, outputs: Sequence[Output], most: int | None = None) -> pa.Table | None:
        """As `result`, but now, here, and with the keys as the stages see them; None for no rows.

        With `most`, it has just the rows whose last column is largest.
        """

    @abstractmethod
    def given(
        self, rows: Sequence[pa.RecordBatch], outputs: Sequence[Output], more: tuple[Partials[R], Finish] | None = None
    ) -> R:
        """A result of rows that a finish has made here, and of those that one makes of `more` partials."""

    @abstractmethod
    def rolled(self, window: RollingWindow, outputs: Sequence[Output]) -> R:
        """The keys, followed by the merges of the window that ends at the last key."""

    @abstractmethod
    def collect(self) -> Iterable[tuple[Key, bytes]]:
        """Each key with its merged sketch, of the one column."""

    @abstractmethod
    def paired(self, other: Partials[R], test: PairTest, outputs: Sequence[Output]) -> R:
        """The keys of either side, followed by the fields of `test` of their merged sketches, or of NULL for one."""


class RowsToScore(ABC, Generic[R]):
    source: Source[R]  # of these very rows
    keys: Sequence[Field]
    value: Field

    @abstractmethod
    def source_of(self, sketches: Iterable[tuple[Key, bytes]], name: str) -> Source[R]:
        """A table with these rows' key columns, and sketches in the column `name`."""

    @abstractmethod
    def scored(self, partials: Partials[R], scorer: Scorer, broadcast: bool | None) -> R:
        """The rows, each with its score in the merged sketch of its key."""
