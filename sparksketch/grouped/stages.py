"""The two functions that an engine maps over partitions. Each is small and picklable, and starts afresh in a task."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from sparksketch.families.spec import Spec
from sparksketch.grouped.build import Builder
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.merge import Merger
from sparksketch.grouped.worker import prepare_worker


@dataclass
class BuildStage:
    spec: Spec
    keys: int
    names: Sequence[str]
    weight: str | None
    memory: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        return Builder(self.spec, self.keys, self.names, self.weight, self.memory, bare=True).run(batches)


@dataclass
class MergeStage:
    keys: int
    names: Sequence[str]
    memory: int
    finish: Finish
    specs: Sequence[Spec] = ()

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        for merged in Merger(self.keys, self.names, self.memory, self.specs).run(batches):
            yield batch_of(self.finish(merged))
