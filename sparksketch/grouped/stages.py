"""The functions that an engine maps over partitions. Each is small and picklable, and starts afresh in a task."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import pyarrow as pa

from sparksketch.families.spec import Spec
from sparksketch.grouped.build import Builder
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.combine import Combiner
from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.merge import Merger
from sparksketch.grouped.roomy import NO_ROOM, Room
from sparksketch.grouped.worker import prepare_worker


class MapStage(Protocol):
    """From batches of keys, the columns `names` and any weight, to batches that end in a sketch for each name."""

    @property
    def keys(self) -> int: ...

    @property
    def names(self) -> Sequence[str]: ...

    def only(self, columns: slice) -> MapStage:
        """For batches with just some of the columns."""

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]: ...


@dataclass
class BuildStage:
    spec: Spec
    keys: int
    names: Sequence[str]
    weight: str | None
    memory: int
    bare: bool  # whether a `MergeStage` follows, which reads bare items

    def only(self, columns: slice) -> BuildStage:
        return replace(self, names=self.names[columns])

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        return Builder(self.spec, self.keys, self.names, self.weight, self.memory, bare=self.bare).run(batches)


@dataclass
class CombineStage:
    keys: int
    names: Sequence[str]
    memory: int
    room: int

    def only(self, columns: slice) -> CombineStage:
        return replace(self, names=self.names[columns])

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        return Combiner(self.keys, self.names, self.memory, self.room).run(batches)


@dataclass
class BranchStage:
    """A merge that another follows."""

    keys: int
    names: Sequence[str]
    memory: int
    specs: Sequence[Spec]
    room: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        return Merger(self.keys, self.names, self.memory, self.specs, Room(self.room)).pass_on(batches)


@dataclass
class MergeStage:
    keys: int
    names: Sequence[str]
    memory: int
    finish: Finish
    specs: Sequence[Spec] = ()
    room: Room = NO_ROOM

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        prepare_worker()
        for merged in Merger(self.keys, self.names, self.memory, self.specs, self.room).run(batches):
            yield batch_of(self.finish(merged))
