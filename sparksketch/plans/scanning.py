"""The map side on files: one task's rows go from the reader to a stage, in passes over a few columns each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.formats import envelope
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.conversion import Conversion, convert_first
from sparksketch.grouped.stages import MapStage
from sparksketch.readers.parquet.reader import ScanReader

# Arrow holds some 3 MiB for each column that it reads, and wide rows would leave a group few values in the buffer.
_COLUMNS_A_PASS = 10


@dataclass(frozen=True)
class ScanTasks:
    """A pass gives NULL in the sketch columns of the others, which a merge skips."""

    reader: ScanReader  # of the keys, then the values, then any weight
    stage: MapStage
    conversions: Mapping[int, Conversion]  # by position

    def run(self, task: int) -> Iterator[pa.RecordBatch]:
        count = len(self.stage.names)
        for columns in np.array_split(np.arange(count), -(-count // _COLUMNS_A_PASS)):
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


def first_typed(reader: ScanReader, task: int) -> Iterator[pa.RecordBatch]:
    """The first sketch that has an item type, in a task's share of one column."""
    for batch in reader.read(task):
        item_types = pc.binary_slice(batch.column(0), envelope.TYPE_BYTE, envelope.TYPE_BYTE + 1)
        typed = batch.filter(pc.not_equal(item_types, b"\0"))
        if typed.num_rows:
            yield typed.slice(0, 1)
            return
