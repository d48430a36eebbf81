"""The plan behind every aggregating verb: local sketches, a shuffle of sketches alone, and a merge."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.errors import SketchError, blaming, whole_number
from sparksketch.grouped import tasks
from sparksketch.grouped.build import DEFAULT_MEMORY, item_type_for
from sparksketch.grouped.loose import Loose
from sparksketch.items.types import UNTYPED, ItemType, item_type
from sparksketch.items.values import check_comparable
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.registry import from_bytes, of_kind
from sparksketch.spark import compat
from sparksketch.spark.inputs import Input, by_position, check_distinct, position_names, positions
from sparksketch.spark.scan import ParquetScan
from sparksketch.spark.types import ANSWER_TYPE, ResultType, item_type_of, roomy_name, schema_of, unpack_key

_BRANCHES = 64  # of a two-stage merge


def template(using: Any) -> Sketch:
    """Check a `using=` argument."""
    if using is None or isinstance(using, str):
        return of_kind("kll" if using is None else using)
    if not isinstance(using, Sketch):
        raise SketchError(f"using must be an empty sketch such as KllSketch(k=200), not {using!r}")
    if using.n:
        raise SketchError(f"using must be an empty sketch, and this one has n = {using.n}")
    return using.copy()


def memory_budget(memory: int | str | None) -> int:
    if memory is None:
        return DEFAULT_MEMORY
    if isinstance(memory, str) and (size := re.fullmatch(r"(\d+) ?([kmg]?)i?b?", memory.lower())):
        memory = int(size[1]) * 1024 ** " kmg".index(size[2] or " ")
    return whole_number("memory, in bytes or as text like '64m',", memory, 1024, 4 << 30)


def holds_sketches(field: T.StructField) -> bool:
    return isinstance(field.dataType, T.BinaryType)


@dataclass(frozen=True)
class Partials:
    """Sketches that are yet to be merged: `frame` has the keys and then the sketch columns, named by position."""

    frame: DataFrame
    keys: list[T.StructField]
    key_types: list[T.DataType]
    names: list[str]
    answer_types: list[ItemType | None]  # None where only the sketches can tell
    blanks: list[bytes]  # for each column, the sketch of no rows
    memory: int
    tree: bool
    reducers: int | None  # None leaves their number to Spark
    whole_weights: bool = False  # known to be so
    declared: Sequence[str] = ()  # for each column, Spark's name for the type of its values; empty if unknown
    loose: Sequence[Loose] = ()  # for each column, if `frame` was built from values and so may have bare items

    @classmethod
    def of_values(cls, data: Input, using: Any, memory: int | str | None, tree: bool | None) -> Partials:
        empty, budget, loose = template(using), memory_budget(memory), []
        for field in data.values:
            with blaming(f"column {field.name!r}"):
                if holds_sketches(field):
                    raise SketchError("it is binary. If it holds sketches, roll them up with merge; otherwise cast it")
                source = item_type_of(field.dataType)
                dtype = item_type_for(empty, source)
                check_comparable(source, dtype)
            loose.append(Loose(empty, dtype))
        kept: list[ItemType | None] = [empty._family.kept_type(column.dtype) for column in loose]
        blanks = [tasks.blank(empty, column.dtype) for column in loose]
        weight = data.weight
        if weight is not None and not isinstance(weight.dataType, T.NumericType | T.NullType):
            raise SketchError(f"weight column {weight.name!r} must be numeric, not {weight.dataType.simpleString()}")
        names = [field.name for field in data.values]
        build = tasks.Build(empty, len(data.keys), names, None if weight is None else weight.name, budget)
        frame = data.map(build, schema_of([*data.key_types, *[T.BinaryType()] * len(names)]))
        tree = data.is_large(of_sketches=False) if tree is None else tree
        whole = weight is None or isinstance(weight.dataType, T.IntegralType)
        declared = [field.dataType.simpleString() for field in data.values]
        common = (frame, data.keys, data.key_types, names, kept, blanks, budget, tree, data.reducers)
        return cls(*common, whole_weights=whole, declared=declared, loose=loose)

    @classmethod
    def of_sketches(cls, data: Input, memory: int | str | None, tree: bool | None) -> Partials:
        """Stored sketches are shuffled as they are, so that they are compacted only once."""
        for field in data.values:
            if not holds_sketches(field):
                kind = field.dataType.simpleString()
                raise SketchError(f"column {field.name!r} is {kind}, not binary sketches: sketch it with build")
        frame = data.source
        if isinstance(frame, ParquetScan):
            frame = data.map(iter, schema_of([*data.key_types, *(field.dataType for field in data.values)]))
        declared = [field.metadata.get(ANSWER_TYPE, "") for field in data.values]
        noted = [item_type(name) if name else None for name in declared]
        names, blanks = [field.name for field in data.values], [of_kind().to_bytes()] * len(noted)
        tree = data.is_large(of_sketches=True) if tree is None else tree
        common = (frame, data.keys, data.key_types, names, noted, blanks, memory_budget(memory), tree, data.reducers)
        return cls(*common, declared=declared)

    @classmethod
    def of_either(cls, data: Input, using: Any, memory: int | str | None, tree: bool | None) -> Partials:
        if not all(map(holds_sketches, data.values)):
            return cls.of_values(data, using, memory, tree)
        if data.weight is not None or using is not None:
            raise SketchError(f"column {data.values[0].name!r} holds sketches already, so it takes no weight or using")
        return cls.of_sketches(data, memory, tree)

    def answer_type(self, index: int) -> ItemType:
        """The type of a column's quantiles. If no note on the column tells it, a small job reads one sketch."""
        noted = self.answer_types[index]
        if noted is not None:
            return noted
        column = F.col(f"c{len(self.keys) + index}")
        typed = F.substring(column, 5, 1) != F.lit(b"\0")  # the envelope's item type
        for (data,) in self.frame.select(column).where(typed).take(1):
            with blaming(f"column {self.names[index]!r}"):
                return from_bytes(data)._answers.kept
        return item_type("double")

    def with_key_types(self, kinds: Sequence[T.DataType]) -> Partials:
        keys = [key.cast(kind) for key, kind in zip(self._keys, kinds, strict=True)]
        return replace(self, frame=by_position(self.frame.select(*keys, *self._sketches)), key_types=list(kinds))

    @property
    def notes(self) -> list[str | None]:
        """For each column of merged sketches, the type of its answers if that is known."""
        return [
            None if dtype is None or dtype == UNTYPED else roomy_name(dtype, declared)
            for dtype, declared in zip(self.answer_types, self.declared, strict=True)
        ]

    @property
    def _keys(self) -> list[Column]:
        return positions(0, len(self.keys))

    @property
    def _sketches(self) -> list[Column]:
        return positions(len(self.keys), len(self.keys) + len(self.names))

    def merged(self) -> DataFrame:
        """One row a key, still named by position."""
        return self.reduce(tasks.Encode(self.blanks), [T.BinaryType()] * len(self.names))

    def reduce(self, finish: Callable[..., list[pa.Array]], kinds: list[T.DataType]) -> DataFrame:
        """The keys, followed by what `finish` makes of the merged sketches: columns of the types `kinds`."""
        frame = self.frame
        if self.tree:
            keys, binaries = self._keys, [T.BinaryType()] * len(self.names)
            # A rerun task may get its rows in another order, and so make other sketches, while reducers that have
            # finished keep what the first try sent. So a row's way follows from its key and its task's number alone.
            branch = F.pmod(F.spark_partition_id(), F.lit(_BRANCHES)).cast("bigint")
            kinds_here = [*self.key_types, T.LongType()]
            branched = frame.select(*keys, branch, *self._sketches).toDF(*schema_of([*kinds_here, *binaries]).names)
            frame = self._stage(branched, kinds_here, tasks.Encode([None] * len(self.names)), binaries)
            frame = frame.drop(f"c{len(keys)}").toDF(*self.frame.columns)
        if not self.keys:  # so that no input gives a row too
            nothing = ["CAST(NULL AS BINARY)"] * len(self.names)
            frame = frame.union(frame.sparkSession.range(0, 1, 1, 1).selectExpr(*nothing))
        return self._stage(frame, self.key_types, finish, kinds)

    def _stage(
        self, frame: DataFrame, key_types: list[T.DataType], finish: Any, kinds: Sequence[T.DataType]
    ) -> DataFrame:
        names = position_names(0, len(key_types) + len(self.names))
        keys, sketches = names[: len(key_types)], names[len(key_types) :]
        if any(map(compat.is_collated, key_types)):
            # Only Spark knows which of these strings are equal, so it gives each group one spelling.
            spellings = (F.first(key).over(Window.partitionBy(*keys)).alias(key) for key in keys)
            frame = frame.select(*spellings, *sketches)
        elif not keys:
            frame = frame.repartition(1)
        else:
            frame = frame.repartition(self.reducers, *keys) if self.reducers else frame.repartition(*keys)
        # The hash fixes the order in which a huge group is folded, whichever task's output arrives first.
        hashed = frame.selectExpr("*", f"xxhash64({', '.join(sketches)}) AS content")
        ordered = hashed.sortWithinPartitions(*keys, "content").drop("content")
        merge: Any = tasks.Merge(len(keys), self.names, self.memory, finish, self.loose)
        return ordered.mapInArrow(merge, schema_of([*key_types, *kinds]))

    def named(
        self,
        frame: DataFrame,
        names: Sequence[str],
        notes: Sequence[str | None] = (),
        items: Sequence[ResultType | None] = (),
    ) -> DataFrame:
        """Give a result its keys' own names and types, and to the columns after them `names` and any notes or types."""
        check_distinct(frame.sparkSession, [*(field.name for field in self.keys), *names])
        keys = [unpack_key(key, f.dataType).alias(f.name) for key, f in zip(self._keys, self.keys, strict=True)]
        others = []
        for column, name, note, result in zip_longest(
            positions(len(keys), len(keys) + len(names)), names, notes, items
        ):
            typed = column if result is None else result.restore(column)
            others.append(typed.alias(name) if note is None else typed.alias(name, metadata={ANSWER_TYPE: note}))
        return frame.select(*keys, *others)


def common_key_types(first: DataFrame, second: DataFrame, keys: Sequence[T.StructField]) -> list[T.DataType]:
    """The types in which the leading keys of two frames, named by position, compare."""
    kinds = []
    for i, key in enumerate(keys):
        a, b = (frame.schema[f"c{i}"].dataType for frame in (first, second))
        numbers = isinstance(a, T.NumericType) and isinstance(b, T.NumericType)
        if a != b and not (numbers or type(a) is type(b) or T.NullType() in (a, b)):
            raise SketchError(f"key {key.name!r} is {a.simpleString()} on one side and {b.simpleString()} on the other")
        kinds.append(a if a == b else first.select(f"c{i}").union(second.select(f"c{i}")).schema[0].dataType)
    return kinds
