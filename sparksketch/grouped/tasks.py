"""What runs on an executor. Each is a small picklable callable, and starts afresh in every task."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError, blaming
from sparksketch.grouped import query
from sparksketch.grouped.build import Builder, batch_of
from sparksketch.grouped.column import SLAB_BYTES, SketchColumn, byte_lengths
from sparksketch.grouped.loose import Loose
from sparksketch.grouped.merge import Merger
from sparksketch.grouped.query import Sketches
from sparksketch.grouped.results import roughly
from sparksketch.grouped.worker import settle
from sparksketch.items.types import MONTHS, ItemType
from sparksketch.items.values import as_months
from sparksketch.ragged import slabs
from sparksketch.sketches import storage
from sparksketch.sketches.base import Sketch

Finish = Callable[[list[pa.Array], list[SketchColumn]], list[pa.Array]]


def blank(template: Sketch, dtype: ItemType) -> bytes:
    """The sketch of no rows."""
    family = template._family
    return storage.encode(family, family.empty(dtype, np.array([template.k]))).values.tobytes()


@dataclass
class Build:
    template: Sketch
    keys: int
    names: Sequence[str]
    weight: str | None
    memory: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle()
        return Builder(self.template, self.keys, self.names, self.weight, self.memory, loose=True).run(batches)


@dataclass
class Merge:
    keys: int
    names: Sequence[str]
    memory: int
    finish: Finish
    loose: Sequence[Loose] = ()

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        settle()
        for keys, columns in Merger(self.keys, self.names, self.memory, self.loose).run(batches):
            yield batch_of(self.finish(keys, columns))


@dataclass
class Encode:
    blanks: Sequence[bytes | None]  # in place of NULL

    def __call__(self, keys: list[pa.Array], columns: list[SketchColumn]) -> list[pa.Array]:
        encoded = (column.encode() for column in columns)
        return [*keys, *(a.fill_null(b) if a.null_count else a for a, b in zip(encoded, self.blanks, strict=True))]


@dataclass
class Quantiles:
    name: str
    ranks: Sequence[float]
    criterion: str
    result: pa.DataType

    def __call__(self, keys: list[pa.Array], columns: list[SketchColumn]) -> list[pa.Array]:
        with blaming(f"column {self.name!r}"):
            return [*keys, *_at_ranks(Sketches(columns[0]), self.ranks, self.criterion, result=self.result)]


def _at_ranks(sketches: Sketches, ranks: Sequence[float], criterion: str, **form: Any) -> list[pa.Array]:
    asked = pa.array(np.repeat(np.array(ranks, np.float64), len(sketches)))
    items = query.quantile(Sketches(sketches.column, np.tile(sketches.rows, len(ranks))), asked, criterion, **form)
    return [items.slice(i * len(sketches), len(sketches)) for i in range(len(ranks))]


@dataclass
class Describe:
    names: Sequence[str]
    ranks: Sequence[float]
    count: pa.DataType
    result: pa.DataType

    def __call__(self, keys: list[pa.Array], columns: list[SketchColumn]) -> list[pa.Array]:
        blocks, rows = [], columns[0].length
        for name, sketches in zip(self.names, map(Sketches, columns), strict=True):
            with blaming(f"column {name!r}"):
                count = query.total_weight(sketches, result=self.count, convert=roughly).fill_null(0)
                items = _at_ranks(sketches, [0, *self.ranks, 1], "inclusive", result=self.result, convert=roughly)
            blocks.append([*keys, pa.repeat(name, rows), count, *items])
        by_key = np.arange(rows * len(blocks)).reshape(-1, rows).T.ravel()
        return [pa.concat_arrays(arrays).take(by_key) for arrays in zip(*blocks, strict=True)]


@dataclass
class Ask:
    """A query as a column function: decodes its first argument, a slab at a time."""

    place: str
    function: Callable[..., pa.Array]

    def __call__(self, sketches: pa.Array, *arguments: pa.Array, **named: pa.Array) -> pa.Array:
        settle()
        function = partial(self._slab, sketches, arguments, named)
        with blaming(self.place):
            cuts = list(slabs(byte_lengths(sketches) + 64, 2 * SLAB_BYTES)) or [slice(0, 0)]
            return pa.concat_arrays(list(map(function, cuts)))

    def _slab(self, sketches: pa.Array, arguments: Any, named: Any, rows: slice) -> pa.Array:
        cut = {name: array[rows] for name, array in named.items()}
        return self.function(Sketches.decode(sketches[rows]), *(array[rows] for array in arguments), **cut)


@dataclass
class Scorer:
    """Ranks or buckets for values that arrive without NULLs and zones, as `spark.ranking` sends them."""

    name: str
    dtype: ItemType
    criterion: str
    buckets: int | None

    def score(self, sketches: Sketches, values: pa.Array) -> pa.Array:
        if self.dtype.kind == "timestamp":
            values = values.view(self.dtype.arrow)
        elif self.dtype == MONTHS:
            values = as_months(values)
        return query.rank(sketches, values, self.criterion, buckets=self.buckets)

    def from_table(self, sketches: pa.Array, batches: Iterable[Any]) -> Iterator[pa.Array]:
        """Batches of a row number in `sketches` (-1 for none) and a value."""
        settle()
        with blaming(f"column {self.name!r}"):
            column = SketchColumn.decode(sketches)
            for rows, values in batches:
                yield self.score(Sketches(column, rows.to_numpy()), values)

    def from_stream(self, batches: Iterable[Any]) -> Iterator[pa.Array]:
        """Batches of whether a row opens its key, the key's sketch if so (and if there is one), and a value."""
        settle()
        current = SketchColumn(1, [])
        with blaming(f"column {self.name!r}"):
            for opens, sketches, values in batches:
                starts = np.flatnonzero(opens.to_numpy(zero_copy_only=False))
                ends = np.append(starts, len(values))
                scores = [self.score(Sketches(current, np.zeros(ends[0], np.int64)), values[: ends[0]])]
                sketches = sketches.take(starts)
                for some in slabs(byte_lengths(sketches) + 64, 2 * SLAB_BYTES):
                    cuts = ends[some.start : some.stop + 1]
                    column = Sketches(SketchColumn.decode(sketches[some])).repeat(np.diff(cuts))
                    scores.append(self.score(column, values[cuts[0] : cuts[-1]]))
                if len(starts):
                    current = SketchColumn.decode(sketches[-1:])
                yield pa.concat_arrays(scores)


@dataclass
class Pack:
    """A partition as one row of Arrow bytes, or as one NULL as soon as it outgrows `limit`."""

    limit: float

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        kept, size = [], 0
        for batch in batches:
            kept.append(batch)
            size += batch.nbytes
            if size > self.limit:
                yield batch_of([pa.nulls(1, pa.binary())])
                return
        if kept:
            yield batch_of([pa.array([pack(pa.Table.from_batches(kept))])])


def pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    if sink.tell() >= 2**31:
        raise SketchError("the sketches are too large to broadcast: pass broadcast=False")
    return sink.getvalue().to_pybytes()


def unpack(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
