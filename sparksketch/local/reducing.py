"""A plan's run in this process: its map stage on each share of the rows, and a later stage on each bucket of keys."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.grouped.batches import by_key, joined
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.conversion import Conversion
from sparksketch.kernels.arrays import slabs
from sparksketch.local.feeds import Feed
from sparksketch.local.pool import TaskPool
from sparksketch.local.reading import FeedReader, Picked
from sparksketch.local.shuffle import Outbox
from sparksketch.plans.aggregation import Aggregation
from sparksketch.plans.scanning import ScanTasks

# From the partials of whole groups, in no order, to rows of a result; given a task's plan.
Reducer: TypeAlias = Callable[[Aggregation, pa.RecordBatch], Iterable[pa.RecordBatch]]

_LEAST_TO_REDUCE = 16 << 20  # bytes of partials at a time, however small the budget


@dataclass(frozen=True)
class LocalRun:
    feed: Feed
    picked: Sequence[Picked]  # the keys, then the values, then any weight
    conversions: Mapping[int, Conversion]
    plan: Aggregation
    key_types: Sequence[pa.DataType]  # in which the map stage's keys are compared

    def reduced(self, reducer: Reducer, routing_keys: int | None = None) -> list[pa.RecordBatch]:
        """Rows that agree in their first `routing_keys` keys, by default in all, go to one call of `reducer`."""
        pool = TaskPool(self.plan.memory)
        reader = FeedReader.of(self.feed, self.picked, pool)
        # A quarter of the budget holds partials. The tasks that run at once share the rest.
        held, for_tasks = self.plan.memory // 4, self.plan.memory * 3 // 4
        plan = self.plan.with_memory(for_tasks // min(pool.threads, reader.tasks))
        tasks = ScanTasks(reader, plan.map_stage(), self.conversions)
        if not self.feed.reads_columns_apart:
            tasks = replace(tasks, columns_a_pass=len(plan.names))
        keys = len(self.key_types) if routing_keys is None else routing_keys

        with ExitStack() as files:

            def map_task(task: int) -> Outbox:
                partials = map(self._with_key_types, pool.until_stopped(tasks.run(task)))
                return Outbox(keys, held // reader.tasks, files).fill(partials, max(plan.memory // 8, 1 << 16))

            outboxes = pool.map(map_task, range(reader.tasks))
            sizes = np.sum([outbox.sizes for outbox in outboxes], axis=0)
            plan = self.plan.with_memory(for_tasks // pool.threads)
            most = max(plan.memory // 4, _LEAST_TO_REDUCE)
            share = min(most // 2, max(int(sizes.sum()) // (2 * pool.threads), 1 << 20))
            buckets = [some for some in slabs(sizes, share) if sizes[some].any()]
            results = pool.map(partial(self._reduce_task, pool, plan, outboxes, most, reducer), buckets)
        return [batch for batches in results for batch in batches]

    def _with_key_types(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        keys = [key.cast(kind, safe=False) for key, kind in zip(batch.columns, self.key_types, strict=False)]
        return batch_of([*keys, *batch.columns[len(keys) :]])

    def _reduce_task(
        self, pool: TaskPool, plan: Aggregation, outboxes: list[Outbox], most: int, reducer: Reducer, buckets: slice
    ) -> list[pa.RecordBatch]:
        """Partials that outgrow `most` bytes, as a hot key's do, are merged on the way."""
        waiting: list[pa.RecordBatch] = []
        size, limit, keys = 0, most, len(self.key_types)
        for batch in pool.until_stopped(batch for outbox in outboxes for batch in outbox.read(buckets)):
            waiting.append(batch)
            size += batch.nbytes
            if size > limit:
                rows, waiting = joined(waiting), []
                waiting = list(plan.branch_stage(keys)(by_key(rows, keys)))
                size = sum(merged.nbytes for merged in waiting)
                limit = size + most
            if limit > max(self.plan.memory, 8 * _LEAST_TO_REDUCE):
                raise SketchError(
                    "the groups are too many, or their sketches too large, to merge in this process within its "
                    f"budget of {self.plan.memory >> 20:,} MiB: run this on Spark, or pass a larger memory="
                )
        rows, waiting = joined(waiting), []
        return list(pool.until_stopped(reducer(plan, rows)))
