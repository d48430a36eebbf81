"""The columns that a verb selects, read from a feed in the types that the stages take."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.conversion import Conversion
from sparksketch.items.values import as_months
from sparksketch.local.feeds import FedColumn, Feed
from sparksketch.local.pool import TaskPool
from sparksketch.local.types import is_finer_than_spark, spark_name, to_microseconds, to_plain
from sparksketch.plans.engine import ColumnLike
from sparksketch.plans.fields import ANSWER_TYPE, TEMPLATE, Field, Names


@dataclass(frozen=True)
class Picked:
    """A column of a feed, or a field of a struct in one."""

    own_name: str  # of the column
    own_type: pa.DataType  # likewise, plain
    path: tuple[int, ...]  # into the struct
    arrow: pa.DataType
    field: Field

    @classmethod
    def of(cls, feed: Feed, names: Names, column: ColumnLike) -> Picked:
        """A name is first a column's own name, dots and all; failing that, a path into a struct."""
        if not isinstance(column, str):
            raise SketchError(
                f"without Spark, columns are given by name, not as the expression {column}: compute it in the frame "
                "first, or with a scan's withColumn"
            )
        first, *steps = [column] if column in names else column.split(".")
        own = names.own_spelling(first)
        if own is None:
            raise names.no_such_column(column)
        whole = found = feed.column(own)
        path = []
        for step in steps:
            members = [member.name for member in found.arrow] if pa.types.is_struct(found.arrow) else []
            member = names_among(members).own_spelling(step)
            if member is None:
                raise names.no_such_column(column)
            path.append(members.index(member))
            kind = found.arrow.field(path[-1]).type
            found = FedColumn(kind, spark_name(kind), {})
        field = Field([first, *steps][-1], found.type_name, found.notes.get(ANSWER_TYPE), found.notes.get(TEMPLATE))
        return cls(own, whole.arrow, tuple(path), found.arrow, field)

    def out_of(self, column: pa.Array) -> pa.Array:
        plain = to_plain(column, self.own_type)
        return pc.struct_field(plain, list(self.path)) if self.path else plain

    @property
    def as_items(self) -> Conversion | None:
        """What a column of values still needs."""
        if self.field.type_name.startswith(("interval year", "interval month")):
            return as_months
        return to_microseconds if is_finer_than_spark(self.arrow) else None


def names_among(names: Sequence[str]) -> Names:
    """Case counts only where it tells two names apart."""
    return Names(names, case_sensitive=len(set(map(str.lower, names))) < len(set(names)))


@dataclass(frozen=True)
class FeedReader:
    """A `TaskReader`, whose names are the positions of the picked columns."""

    feed: Feed
    picked: Mapping[str, Picked]
    wanted: Sequence[str]
    pool: TaskPool
    tasks: int

    @classmethod
    def of(cls, feed: Feed, picked: Sequence[Picked], pool: TaskPool) -> FeedReader:
        by_position = {str(position): column for position, column in enumerate(picked)}
        tasks = feed.count_tasks([column.own_name for column in picked], pool.threads)
        return cls(feed, by_position, list(by_position), pool, tasks)

    def only(self, names: Sequence[str]) -> FeedReader:
        return replace(self, wanted=names)

    def read(self, task: int) -> Iterator[pa.RecordBatch]:
        picked = [self.picked[name] for name in self.wanted]
        for arrays in self.pool.until_stopped(self.feed.read([column.own_name for column in picked], task, self.tasks)):
            self.pool.count_rows(len(arrays[0]))
            yield batch_of([column.out_of(array) for column, array in zip(picked, arrays, strict=True)])
