"""How Spark merges sketches by key: a shuffle of sketches alone, a sort, and a pass over each partition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.stages import BranchStage, MergeStage
from sparksketch.plans.aggregation import Aggregation
from sparksketch.plans.engine import Key, PairTest, Partials
from sparksketch.plans.fields import Names, Output
from sparksketch.plans.windows import RollingWindow
from sparksketch.spark import compat
from sparksketch.spark.collecting import collect_keyed
from sparksketch.spark.columns import by_position, cast_keys, common_key_types, position_names, positions
from sparksketch.spark.packing import fetch_table, local_frame
from sparksketch.spark.results import named, result_schema
from sparksketch.spark.types import schema_of, spark_type

_BRANCHES = 64  # of a two-stage merge


@dataclass(frozen=True)
class SparkPartials(Partials[DataFrame]):
    frame: DataFrame  # the keys and then the sketch columns, named by position
    find_sketch: Callable[[int], bytes | None]  # looks in the input, which is cheaper than to make `frame`
    plan: Aggregation
    names: Names
    key_fields: Sequence[T.StructField]
    key_types: Sequence[T.DataType]  # as they travel
    tree: bool
    reducers: int | None  # None leaves their number to Spark

    def first_typed_sketch(self, column: int) -> bytes | None:
        return self.find_sketch(column)

    def result(self, finish: Finish, outputs: Sequence[Output]) -> DataFrame:
        return self._named(self._reduced(finish, outputs), outputs)

    def fetched(self, finish: Finish, outputs: Sequence[Output], most: int | None = None) -> pa.Table | None:
        frame = self._reduced(finish, outputs)
        if most is not None and self.key_types:
            frame = frame.orderBy(F.desc(frame.columns[-1])).limit(most)
        return fetch_table(frame)

    def given(
        self,
        rows: Sequence[pa.RecordBatch],
        outputs: Sequence[Output],
        more: tuple[Partials[DataFrame], Finish] | None = None,
    ) -> DataFrame:
        frame = self._named(local_frame(self.frame.sparkSession, rows, self._schema(self.key_types, outputs)), outputs)
        return frame if more is None else frame.union(more[0].result(more[1], outputs))

    def rolled(self, window: RollingWindow, outputs: Sequence[Output]) -> DataFrame:
        count = len(self.key_types)
        frame = self._merged_in_branches() if self.tree else self.frame
        reach = _reach(F.col(f"c{count - 1}"), window)
        reaching = by_position(frame.select(*position_names(0, count), reach, *self._sketches))
        ordered = self._sorted(reaching, self.key_types[:-1], count + 1)
        rolled = ordered.mapInArrow(self.plan.rolling_stage(window), self._schema(self.key_types, outputs))
        return self._named(rolled, outputs)

    def collect(self) -> Iterable[tuple[Key, bytes]]:
        return collect_keyed(self.merged(), self.key_fields)

    def paired(self, other: Partials[DataFrame], test: PairTest, outputs: Sequence[Output]) -> DataFrame:
        assert isinstance(other, SparkPartials)
        kinds, count = common_key_types(self.frame, other.frame, self.plan.inputs.keys), len(self.key_types)
        left, right = (side.with_key_types(kinds).merged() for side in (self, other))
        right = right.toDF(*position_names(count + 1, 2 * count + 2))
        *old_keys, old = positions(0, count + 1)
        *new_keys, new = positions(count + 1, 2 * count + 2)
        pairs = list(zip(old_keys, new_keys, strict=True))
        joined = left.join(right, [a.eqNullSafe(b) for a, b in pairs], "full") if pairs else left.crossJoin(right)
        struct = pa.struct([(output.name, output.type.arrow) for output in outputs])
        udf = compat.scalar_udf(test, "sketch_ks", spark_type(struct))
        tested = by_position(joined.select(*(F.coalesce(a, b) for a, b in pairs), udf(old, new)))
        return self._named(by_position(tested.select(*old_keys, f"c{count}.*")), outputs)

    def with_key_types(self, kinds: Sequence[T.DataType]) -> SparkPartials:
        keys = cast_keys(positions(0, len(kinds)), kinds)
        return replace(self, frame=by_position(self.frame.select(*keys, *self._sketches)), key_types=kinds)

    def merged(self) -> DataFrame:
        """One row a key, still named by position."""
        return self._reduced(self.plan.as_sketches, None)

    @property
    def _sketches(self) -> list[str]:
        return position_names(len(self.key_types), len(self.key_types) + len(self.plan.names))

    def _schema(self, key_types: Sequence[T.DataType], outputs: Sequence[Output] | None) -> T.StructType:
        """Of keys followed by `outputs`, or by sketches."""
        if outputs is None:
            return schema_of([*key_types, *[T.BinaryType()] * len(self.plan.names)])
        return result_schema(key_types, outputs)

    def _reduced(self, finish: Finish, outputs: Sequence[Output] | None) -> DataFrame:
        frame = self._merged_in_branches() if self.tree else self.frame
        if not self.key_types:  # so that no input gives a row too
            nothing = ["CAST(NULL AS BINARY)"] * len(self.plan.names)
            frame = frame.union(frame.sparkSession.range(0, 1, 1, 1).selectExpr(*nothing))
        stage = self.plan.merge_stage(len(self.key_types), finish)
        return self._stage(frame, self.key_types, stage, outputs)

    def _merged_in_branches(self) -> DataFrame:
        # A rerun task may get its rows in another order, and so make other sketches, while reducers that have
        # finished keep what the first try sent. So a row's way follows from its key and its task's number alone.
        branch = f"CAST(pmod(spark_partition_id(), {_BRANCHES}) AS BIGINT)"
        count = len(self.key_types)
        branched = by_position(self.frame.selectExpr(*position_names(0, count), branch, *self._sketches))
        merged = self._stage(branched, [*self.key_types, T.LongType()], self.plan.branch_stage(count + 1), None)
        return by_position(merged.drop(f"c{count}"))

    def _stage(
        self,
        frame: DataFrame,
        key_types: Sequence[T.DataType],
        stage: BranchStage | MergeStage,
        outputs: Sequence[Output] | None,
    ) -> DataFrame:
        return self._sorted(frame, key_types, len(key_types)).mapInArrow(stage, self._schema(key_types, outputs))

    def _sorted(self, frame: DataFrame, key_types: Sequence[T.DataType], sorted_by: int) -> DataFrame:
        """Shuffled by the keys, and in the order of the first `sorted_by` columns, which sketches follow."""
        keys, leading = position_names(0, len(key_types)), position_names(0, sorted_by)
        sketches = position_names(sorted_by, sorted_by + len(self.plan.names))
        if any(map(compat.is_collated, key_types)):
            # Only Spark knows which of these strings are equal, so it gives each group one spelling.
            spellings = (F.first(key).over(Window.partitionBy(*keys)).alias(key) for key in keys)
            frame = frame.select(*spellings, *leading[len(keys) :], *sketches)
        elif not keys:
            frame = frame.repartition(1)
        else:
            frame = frame.repartition(self.reducers, *keys) if self.reducers else frame.repartition(*keys)
        # The hash fixes the order in which a huge group is folded, whichever task's output arrives first.
        hashed = frame.selectExpr("*", f"xxhash64({', '.join(sketches)}) AS content")
        return hashed.sortWithinPartitions(*leading, "content").drop("content")

    def _named(self, frame: DataFrame, outputs: Sequence[Output]) -> DataFrame:
        return named(frame, self.names, self.key_fields, outputs)


def _reach(position: Column, window: RollingWindow) -> Column:
    """How far back the window goes. Spark counts a timestamp's days in the session's zone."""
    usual = F.lit(window.reach)
    if not window.follows_the_clock:
        return usual
    opening = position - F.lit(timedelta(microseconds=window.reach))
    return F.coalesce(F.unix_micros(position) - F.unix_micros(opening), usual)
