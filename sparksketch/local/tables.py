"""A table, a stream or a scan without Spark as a verb's source; and its rows as they are scored."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from itertools import chain

import pyarrow as pa

from sparksketch.errors import SketchError, error_context
from sparksketch.grouped.build import DEFAULT_MEMORY
from sparksketch.grouped.column import SketchColumn, batch_of
from sparksketch.grouped.conversion import Conversion, to_doubles
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.scoring import Scorer
from sparksketch.grouped.sieve import looked_up
from sparksketch.items.types import ItemType
from sparksketch.items.values import as_arrow
from sparksketch.local import types
from sparksketch.local.frames import Foreign, Frame
from sparksketch.local.partials import LocalPartials
from sparksketch.local.pool import TaskPool
from sparksketch.local.reading import FeedReader, Picked, names_among
from sparksketch.local.reducing import LocalRun
from sparksketch.plans.aggregation import Aggregation, Inputs
from sparksketch.plans.engine import ColumnLike, Key, Partials, RowsToScore, Selection, Source
from sparksketch.plans.fields import Field, ResultType, unreadable_numbers


class LocalSource(Source[Foreign]):
    runs_on_spark = False

    def __init__(self, frame: Frame) -> None:
        self.frame, self.names = frame, names_among(frame.feed.names)
        self.unreadable_numbers = unreadable_numbers(frame.feed.unreadable)

    @cached_property
    def fields(self) -> list[Field]:
        """A pandas column of mixed objects has no type, and may well hold numbers."""
        readable = []
        for name in self.names.all:
            self.names.require(name)
            try:
                readable += self.find([name])
            except SketchError as error:
                if name not in self.frame.feed.unreadable:
                    self.unreadable_numbers = {**self.unreadable_numbers, name: str(error)}
        return readable

    def pick(self, columns: Sequence[ColumnLike]) -> list[Picked]:
        return [Picked.of(self.frame.feed, self.names, column) for column in columns]

    def find(self, columns: Sequence[ColumnLike]) -> list[Field]:
        return [column.field for column in self.pick(columns)]

    def select(
        self, keys: Sequence[ColumnLike], values: Sequence[ColumnLike], weight: ColumnLike | None
    ) -> LocalSelection:
        picked = self.pick([*keys, *values, *([] if weight is None else [weight])])
        start, end = len(keys), len(keys) + len(values)
        for key in picked[:start]:
            if re.search(r"\b(map|\w+_union|run_end_encoded)<", str(key.arrow)):
                raise SketchError(f"key {key.field.name!r} is {key.arrow}, which cannot be grouped without Spark")
        conversions = {i: conversion for i in range(start, end) if (conversion := picked[i].as_items)}
        return LocalSelection(self, picked, Inputs.of([column.field for column in picked], start, end), conversions)

    def result_type(self, dtype: ItemType, declared: Sequence[str]) -> ResultType:
        return types.result_type(dtype, declared)

    def rows_to_score(self, keys: Sequence[ColumnLike], value: ColumnLike, name: str) -> LocalRows:
        return LocalRows(LocalSource(self.frame.in_memory()), keys, value, name)


@dataclass
class LocalSelection(Selection[Foreign]):
    source: LocalSource
    picked: Sequence[Picked]  # the keys, then the values, then any weight
    inputs: Inputs
    conversions: Mapping[int, Conversion]

    def with_wide_decimals_as_doubles(self) -> LocalSelection:
        inputs, positions = self.inputs.with_wide_decimals_as_doubles()
        return replace(self, inputs=inputs, conversions={**self.conversions, **dict.fromkeys(positions, to_doubles)})

    def spelled_like(self, keys: Sequence[pa.Array]) -> LocalSelection:
        return self

    def partials(self, plan: Aggregation) -> LocalPartials:
        frame, keys = self.source.frame, self.picked[: len(self.inputs.keys)]
        if plan.is_exact:
            frame.feed.keep([column.own_name for column in self.picked])
        key_types = [pa.int64()] if plan.shuffles_by_number else [key.arrow for key in keys]
        run = LocalRun(frame.feed, self.picked, self.conversions, plan, key_types)
        return LocalPartials(plan, run, frame, self.source.names)


class LocalRows(RowsToScore[Foreign]):
    def __init__(self, source: LocalSource, keys: Sequence[ColumnLike], value: ColumnLike, name: str) -> None:
        self._picked, self._frame, self._name = source.select(keys, [value], None).picked, source.frame, name
        *self.keys, self.value = (column.field for column in self._picked)
        self.source = source

    def source_of(self, sketches: Iterable[tuple[Key, bytes]], name: str) -> LocalSource:
        entries, keys = list(sketches), self._picked[:-1]
        try:
            columns = list(zip(*((*key, stored) for key, stored in entries), strict=True)) or [()] * (len(keys) + 1)
            kinds = [*(key.arrow for key in keys), pa.binary()]
            arrays = [_exactly(column, kind) for column, kind in zip(columns, kinds, strict=True)]
        except (TypeError, ValueError, OverflowError) as error:
            wanted = ", ".join(f"{key.name}:{key.type_name}" for key in self.keys)
            raise SketchError(f"the keys of against do not fit ({wanted}): {error}") from None
        return LocalSource(Frame(pa.table(arrays, [*(key.name for key in self.keys), name])))

    def scored(self, partials: Partials[Foreign], scorer: Scorer, broadcast: bool | None) -> Foreign:
        assert isinstance(partials, LocalPartials)
        *known, stored = map(as_arrow, partials.beside([key.arrow for key in self._picked[:-1]]).merged().columns)
        with error_context(f"the sketches for {scorer.name!r}"):
            sketches = SketchColumn.decode(stored, with_outlines=True)
            scorer.check_against(answers.kept for answers in sketches.answers)
        pool = TaskPool(DEFAULT_MEMORY)
        reader, is_finer = (
            FeedReader.of(self._frame.feed, self._picked, pool),
            types.is_finer_than_spark(self._picked[-1].arrow),
        )

        def comparable(batch: pa.RecordBatch) -> pa.RecordBatch:
            keys = [types.cast_key(key, theirs.type) for key, theirs in zip(batch.columns, known, strict=False)]
            values = batch.columns[-1]
            if pa.types.is_timestamp(values.type) and not is_finer:
                values = values.cast(pa.timestamp("us", values.type.tz))
            return batch_of([*keys, types.to_microseconds(values) if is_finer else values])

        def score(task: int) -> list[pa.Array]:
            chunks = looked_up(map(comparable, reader.read(task)), known)
            with error_context(f"column {scorer.name!r}"):
                return [scorer.score(Sketches(sketches, rows), chunk.columns[-1]) for chunk, rows in chunks]

        scores = chain.from_iterable(pool.map(score, range(reader.tasks)))
        return self._frame.with_column(
            self._name, pa.chunked_array(scores, pa.int32() if scorer.buckets else pa.float64())
        )


def _exactly(values: Sequence[object], kind: pa.DataType) -> pa.Array:
    """Told the type beforehand, Arrow would cut 1.5 to 1, and a time to its date."""
    if pa.types.is_date(kind) and any(isinstance(value, datetime) for value in values):
        raise TypeError("a key is a time, not a date")
    return pa.array(values).cast(kind) if pa.types.is_integer(kind) else pa.array(values, kind)
