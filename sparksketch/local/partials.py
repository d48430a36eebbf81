"""What the verbs ask of sketches that are yet to be merged, answered in this process."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.grouped.batches import by_key
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.keys import places_among
from sparksketch.items.values import as_arrow
from sparksketch.local.frames import Foreign, Frame
from sparksketch.local.reducing import LocalRun
from sparksketch.local.types import SPARK_TYPE, common_type, restored, spark_name
from sparksketch.plans.aggregation import Aggregation
from sparksketch.plans.engine import Key, PairTest, Partials
from sparksketch.plans.fields import Field, Names, Output, ResultType
from sparksketch.plans.scanning import typed_sketches
from sparksketch.plans.windows import RollingWindow


@dataclass(frozen=True)
class LocalPartials(Partials[Foreign]):
    plan: Aggregation
    run: LocalRun
    frame: Frame
    names: Names

    def first_typed_sketch(self, column: int) -> bytes | None:
        picked = self.run.picked[len(self.plan.inputs.keys) + column]
        sketches = map(picked.out_of, self.run.feed.peek(picked.own_name))
        return next((found[0].as_py() for found in map(typed_sketches, sketches) if len(found)), None)

    def result(self, finish: Finish, outputs: Sequence[Output]) -> Foreign:
        return self.given(self._finished(finish), outputs)

    def fetched(self, finish: Finish, outputs: Sequence[Output], most: int | None = None) -> pa.Table | None:
        if most is None:
            rows = self._finished(finish)
            return pa.Table.from_batches(rows) if rows else None
        largest = _Largest(most)
        self._finished(finish, largest.add)
        return largest.table()

    def given(
        self,
        rows: Sequence[pa.RecordBatch],
        outputs: Sequence[Output],
        more: tuple[Partials[Foreign], Finish] | None = None,
    ) -> Foreign:
        if more is not None:
            others, finish = more
            assert isinstance(others, LocalPartials)
            rows = [*rows, *others._finished(finish)]
        keys, picked = self.plan.inputs.keys, self.run.picked[: len(self.run.key_types)]
        self.names.check_distinct([*(key.name for key in keys), *(output.name for output in outputs)])
        by_position = self._table(rows, outputs).columns
        del rows  # so that sorting holds only one column twice
        _sort_by_keys(by_position, len(keys))
        columns = by_position[: len(keys)]
        fields = [_key_field(key, column.type) for key, column in zip(keys, columns, strict=True)]
        for output, column in zip(outputs, by_position[len(keys) :], strict=True):
            columns.append(restored(column, output.type))
            notes = {SPARK_TYPE: output.type.casts[0]} if output.type.casts else output.notes
            fields.append(pa.field(output.name, columns[-1].type, metadata=notes or None))
        is_own = [not key.path and key.arrow == kind for key, kind in zip(picked, self.run.key_types, strict=True)]
        own_names = [key.own_name if own else None for key, own in zip(picked, is_own, strict=True)]
        return self.frame.result(pa.table(columns, schema=pa.schema(fields)), own_names)

    def rolled(self, window: RollingWindow, outputs: Sequence[Output]) -> Foreign:
        count = len(self.run.key_types)

        def roll(plan: Aggregation, rows: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
            positions = rows.column(count - 1)
            reach = pa.repeat(window.reach, rows.num_rows)
            reaching = batch_of([*rows.columns[:count], reach, *rows.columns[count:]])
            return plan.rolling_stage(window)(by_key(reaching, count - 1, pc.sort_indices(positions).to_numpy()))

        return self.given(self.run.reduced(roll, count - 1), outputs)

    def collect(self) -> Iterable[tuple[Key, bytes]]:
        columns = self.merged().columns
        _sort_by_keys(columns, len(self.run.key_types))
        *keys, sketches = (_in_utc(column).to_pylist() for column in columns)
        return [(tuple(map(_hashable, key)), stored) for *key, stored in zip(*keys, sketches, strict=True)]

    def paired(self, other: Partials[Foreign], test: PairTest, outputs: Sequence[Output]) -> Foreign:
        assert isinstance(other, LocalPartials)
        left = self.beside(other.run.key_types)
        *old_keys, old = map(as_arrow, left.merged().columns)
        *new_keys, new = map(as_arrow, other.beside(left.run.key_types).merged().columns)
        in_new = places_among(new_keys, old_keys, len(old))
        only_new = np.setdiff1d(np.arange(len(new)), in_new)
        keys = [pa.concat_arrays([a, b.take(only_new)]) for a, b in zip(old_keys, new_keys, strict=True)]
        partners = np.append(in_new, only_new)
        old = pa.concat_arrays([old, pa.nulls(len(only_new), old.type)])
        tested = test(old, new.take(pa.array(partners, mask=partners < 0)))
        return left.given([batch_of([*keys, *tested.flatten()])], outputs)

    def beside(self, other_types: Sequence[pa.DataType]) -> LocalPartials:
        """With keys in the types in which they compare with another table's."""
        keys = zip(self.plan.inputs.keys, self.run.key_types, other_types, strict=True)
        kinds = [common_type(key.name, ours, theirs) for key, ours, theirs in keys]
        return replace(self, run=replace(self.run, key_types=kinds))

    def merged(self) -> pa.Table:
        """One row a key, by position."""
        sketches = [Output("", ResultType(pa.large_binary()))] * len(self.plan.names)
        return self._table(self._finished(self.plan.as_sketches), sketches)

    def _finished(self, finish: Finish, sink: Callable[[pa.RecordBatch], None] | None = None) -> list[pa.RecordBatch]:
        """The rows that `finish` makes, unless they go to `sink` as they come."""
        count = len(self.run.key_types)
        seen = []

        def merge(plan: Aggregation, rows: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
            seen.append(True)
            for batch in plan.merge_stage(count, finish)(by_key(rows, count)):
                if sink is None:
                    yield batch
                else:
                    sink(batch)

        finished = self.run.reduced(merge)
        if count or seen:
            return finished
        return list(merge(self.plan, batch_of([pa.nulls(1, pa.binary())] * len(self.plan.names))))

    def _table(self, rows: Sequence[pa.RecordBatch], outputs: Sequence[Output]) -> pa.Table:
        kinds = [*self.run.key_types, *(output.type.arrow for output in outputs)]
        schema = pa.schema([(f"c{i}", kind) for i, kind in enumerate(kinds)])
        return pa.Table.from_batches(rows).cast(schema) if rows else schema.empty_table()


class _Largest:
    """The rows whose last column is largest, of batches that several threads bring."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._batches: list[pa.RecordBatch] = []

    def add(self, batch: pa.RecordBatch) -> None:
        with self._lock:
            self._batches.append(batch)
            if sum(map(len, self._batches)) > self._most * 3 // 2:
                self._batches = self._trimmed().to_batches()

    def table(self) -> pa.Table | None:
        return self._trimmed() if self._batches else None

    def _trimmed(self) -> pa.Table:
        table = pa.Table.from_batches(self._batches)
        if len(table) <= self._most:
            return table
        return table.take(np.argpartition(-table.columns[-1].to_numpy(), self._most)[: self._most])


def _key_field(key: Field, kind: pa.DataType) -> pa.Field:
    needs_note = key.type_name.startswith(("interval", "time(")) and key.type_name != spark_name(kind)
    return pa.field(key.name, kind, metadata={SPARK_TYPE: key.type_name} if needs_note else None)


def _sort_by_keys(columns: list[pa.ChunkedArray], keys: int) -> None:
    """In place, by the leading keys that have an order, with NULL last. Equal rows stay as they are."""
    ordered = takewhile(lambda key: not pa.types.is_nested(key.type), columns[:keys])
    by_name = {str(i): key for i, key in enumerate(ordered) if not pa.types.is_null(key.type)}
    # `take` joins a column's chunks, and past 2 GiB sketches do not fit in one.
    if not by_name or any(column.nbytes >= 2**31 for column in columns):
        return
    order = pc.sort_indices(pa.table(by_name).combine_chunks(), [(name, "ascending") for name in by_name])
    del by_name, ordered
    for i in range(len(columns)):
        columns[i] = columns[i].take(order)


def _in_utc(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Two local times may be equal in Python where the clocks go back."""
    is_zoned = pa.types.is_timestamp(column.type) and column.type.tz
    return column.cast(pa.timestamp(column.type.unit, "UTC")) if is_zoned else column


def _hashable(key: Foreign) -> Hashable:
    if isinstance(key, list | dict):
        return tuple(map(_hashable, key.values() if isinstance(key, dict) else key))
    return math.nan if isinstance(key, float) and key != key else key  # one object, which a dict finds by identity
