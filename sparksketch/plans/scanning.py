"""The map side on files: one task's rows go from the reader to a stage, in passes over a few columns each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.formats import envelope
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.conversion import Conversion, convert_first
from sparksketch.grouped.stages import MapStage

# Arrow holds some 3 MiB for each column that it reads, and wide rows would leave a group few values in the buffer.
_COLUMNS_A_PASS = 10


class TaskReader(Protocol):
    """Some columns of a table, by position, in shares that tasks read."""

    @property
    def wanted(self) -> Sequence[str]: ...

    def only(self, names: Sequence[str]) -> TaskReader: ...

    def read(self, task: int) -> Iterator[pa.RecordBatch]: ...


@dataclass(frozen=True)
class ScanTasks:
    """A pass gives NULL in the sketch columns of the others, which a merge skips."""

    reader: TaskReader  # of the keys, then the values, then any weight
    stage: MapStage
    conversions: Mapping[int, Conversion]  # by position
    columns_a_pass: int = _COLUMNS_A_PASS

    def run(self, task: int) -> Iterator[pa.RecordBatch]:
        count = len(self.stage.names)
        for columns in np.array_split(np.arange(count), -(-count // self.columns_a_pass)):
            yield from self._one_pass(task, int(columns[0]), int(columns[-1]) + 1)

    def _one_pass(self, task: int, start: int, stop: int) -> Iterator[pa.RecordBatch]:
        keys, names, wanted = self.stage.keys, self.stage.names, self.reader.wanted
        positions = [*range(keys), *range(keys + start, keys + stop), *range(keys + len(names), len(wanted))]
        reader = self.reader.only([wanted[position] for position in positions])
        conversions = {i: self.conversions[old] for i, old in enumerate(positions) if old in self.conversions}
        for batch in convert_first(conversions, self.stage.only(slice(start, stop)), reader.read(task)):
            nulls = [pa.nulls(batch.num_rows, pa.binary())] * len(names)
            its_keys, sketches = batch.columns[: start - stop], batch.columns[start - stop :]
            yield batch_of([*its_keys, *nulls[:start], *sketches, *nulls[stop:]])


def first_typed(reader: TaskReader, task: int) -> Iterator[pa.RecordBatch]:
    """The first sketch that has an item type, in a task's share of one column."""
    for batch in reader.read(task):
        typed = typed_sketches(batch.column(0))
        if len(typed):
            yield batch_of([typed[:1]])
            return


def typed_sketches(sketches: pa.Array) -> pa.Array:
    item_types = pc.binary_slice(sketches, envelope.TYPE_BYTE, envelope.TYPE_BYTE + 1)
    return sketches.filter(pc.not_equal(item_types, b"\0"))
