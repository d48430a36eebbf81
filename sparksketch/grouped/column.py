"""A column of sketches, decoded: one bank for each family and item type in it, and no object for a row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.families import storage
from sparksketch.families.answers import Answers
from sparksketch.families.family import Family, Shelf, common_type
from sparksketch.formats import wire
from sparksketch.items.types import UNTYPED, ItemType
from sparksketch.items.values import valid_mask
from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array, slabs
from sparksketch.kernels.ragged import Ragged

# Work on this many bytes at a time stays in the processor's cache, and its temporaries stay small.
SLAB_BYTES = 2 << 20
_WORD = 8
_ROW_OVERHEAD = 128  # bytes that a decoded sketch takes beside its items
MergeRule: TypeAlias = Callable[[Family, Bank, Array], Bank]
TEXT = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def byte_lengths(array: pa.Array | pa.ChunkedArray) -> Array:
    if array.null_count == len(array):
        return np.zeros(len(array), np.int64)
    if array.type not in TEXT:
        raise SketchError(f"sketches are binary, not {array.type}")
    if isinstance(array, pa.Array) and not array.null_count:
        return wire.from_arrow(array).counts
    return pc.binary_length(array).fill_null(0).to_numpy().astype(np.int64)


def sketch_costs(columns: Sequence[pa.Array | pa.ChunkedArray]) -> Array:
    """About the bytes that each row of some sketch columns takes once it is decoded."""
    return np.sum([byte_lengths(column) + _ROW_OVERHEAD for column in columns], axis=0)


def slabs_of_sketches(*columns: pa.Array) -> Iterator[slice]:
    return slabs(sketch_costs(columns), 2 * SLAB_BYTES)


def is_binary(array: pa.Array) -> bool:
    return array.type in (pa.binary(), pa.large_binary())


def distinct_sketches(array: pa.Array) -> tuple[pa.Array, Array | None]:
    """Each sketch once, and for each row its place among them or -1; None if no sketch repeats."""
    if not is_binary(array) or array.null_count == len(array) or not _may_repeat(wire.from_arrow(array)):
        return array, None
    encoded = array.dictionary_encode()
    return encoded.dictionary, encoded.indices.fill_null(-1).to_numpy()


def _may_repeat(data: Ragged) -> bool:
    """Judged by a few words of each row, which spares a column of distinct sketches a pass over all its bytes."""
    long = data.counts >= 2 * _WORD
    starts, counts = data.starts[long], data.counts[long]
    if len(starts) < 2:
        return False
    word_at = np.ndarray(len(data.values) - _WORD + 1, np.uint64, data.values, strides=1)
    marks = counts.astype(np.uint64)
    for place in (counts // 2, counts * 3 // 4 - _WORD // 2, counts - _WORD):
        marks = coins.mix(marks + word_at[starts + place])
    marks.sort()
    return not Ragged.one(marks).changes().all()


def is_list(array: pa.Array) -> bool:
    return bool(pa.types.is_list(array.type) or pa.types.is_large_list(array.type))


def as_lists(array: pa.Array, what: str) -> pa.Array:
    if pa.types.is_null(array.type):
        return pa.nulls(len(array), pa.list_(pa.null()))
    if not is_list(array):
        raise SketchError(f"{what} must be an array, not {array.type}")
    return array


def list_lengths(lists: pa.Array) -> Array:
    return pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)


def batch_of(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    """Columns go by position between an engine and here, so no user's name can clash with ours."""
    return pa.RecordBatch.from_arrays(list(columns), [f"c{i}" for i in range(len(columns))])


def split_evenly(array: pa.Array, count: int) -> list[pa.Array]:
    size = len(array) // count
    return [array.slice(i * size, size) for i in range(count)]


def scatter(pieces: list[tuple[Array, pa.Array]], length: int, kind: pa.DataType) -> pa.Array:
    """One array from values and the increasing rows that they belong in; NULL in the other rows."""
    if not pieces:
        return pa.nulls(length, kind)
    values = pa.concat_arrays([values.cast(kind) for _, values in pieces]) if pieces[1:] else pieces[0][1].cast(kind)
    if len(pieces) == 1 and len(values) == length:
        return values
    source = np.full(length, -1)
    source[np.concatenate([rows for rows, _ in pieces])] = np.arange(len(values))
    return values.take(pa.array(source, mask=source < 0))


@dataclass(frozen=True)
class SketchColumn:
    length: int
    shelves: list[Shelf]  # a row in none of them is NULL

    @classmethod
    def decode(cls, array: pa.Array, images_of: ItemType | None = None, *, with_outlines: bool = False) -> SketchColumn:
        """Read stored sketches, or with `images_of` bare DataSketches images of that item type."""
        rows = np.flatnonzero(valid_mask(array))
        if not len(rows):
            return cls(len(array), [])
        if not is_binary(array):
            raise SketchError(f"sketches are binary, not {array.type}")
        data = wire.from_arrow(array.drop_null() if array.null_count else array)
        found = (
            storage.decode(data, with_outlines=with_outlines)
            if images_of is None
            else storage.decode_images(data, images_of)
        )
        return cls(len(array), [shelf._replace(rows=rows[shelf.rows]) for shelf in found])

    @classmethod
    def concat(cls, columns: Sequence[SketchColumn], places: Sequence[Array]) -> SketchColumn:
        """The rows of each column at its increasing `places`. The result can be asked and encoded, but not merged."""
        shelves = [
            shelf._replace(rows=rows[shelf.rows])
            for column, rows in zip(columns, places, strict=True)
            for shelf in column.shelves
        ]
        return cls(sum(column.length for column in columns), shelves)

    def encode(self) -> pa.Array:
        pieces = [(rows, wire.to_arrow(storage.encode(family, bank))) for rows, family, bank in self.shelves]
        return scatter(pieces, self.length, pa.binary())

    def take(self, rows: Array) -> SketchColumn:
        """Some rows, in any order and as often as they are named."""
        shelves = []
        for shelf in self.shelves:
            places = np.full(self.length, -1)
            places[shelf.rows] = np.arange(len(shelf.rows))
            taken = np.flatnonzero(places[rows] >= 0)
            if len(taken):
                shelves.append(Shelf(taken, shelf.family, shelf.bank.take(places[rows[taken]])))
        return SketchColumn(len(rows), shelves)

    def merge(self, sizes: Array, rule: MergeRule = Family.merge) -> SketchColumn:
        """Merge the first sizes[0] rows, then the next sizes[1], and so on. NULLs alone give NULL."""
        owners = np.arange(len(sizes)).repeat(sizes)
        claimed_by, merged = np.full(len(sizes), -1), []
        # A sketch that has never seen a value is the identity for every family, so it comes last and yields.
        shelves = sorted(self.shelves, key=lambda shelf: (shelf.bank.dtype == UNTYPED, str(shelf.family)))
        for index, (rows, family, bank) in enumerate(shelves):
            groups = owners[rows]
            taken = claimed_by[groups] >= 0
            if taken.any():
                if bank.dtype != UNTYPED:
                    rival = shelves[claimed_by[groups].max()]
                    common_type((rival.family, rival.bank.dtype), (family, bank.dtype))
                groups, bank = groups[~taken], bank.take(np.flatnonzero(~taken))
            if len(groups):
                claimed_by[groups] = index
                opens = np.flatnonzero(Ragged.one(groups).changes())
                merged.append(Shelf(groups[opens], family, rule(family, bank, np.diff(opens, append=len(groups)))))
        return SketchColumn(len(sizes), merged)

    @cached_property
    def answers(self) -> list[Answers]:
        return [Answers(family, bank) for _, family, bank in self.shelves]

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """For each row, its shelf (-1 if it is NULL or empty) and its row on that shelf. Row -1 is NULL."""
        shelf, within = np.full(self.length + 1, -1), np.zeros(self.length + 1, np.int64)
        for index, (rows, _, bank) in enumerate(self.shelves):
            shelf[rows[bank.n > 0]], within[rows] = index, np.arange(len(rows))
        return shelf, within

    def ask(self, rows: Array) -> Iterator[tuple[Answers, Array, Array]]:
        """Hand questions on `rows` to the banks: each with the questions' indices and their rows in it."""
        shelf, within = (place[rows] for place in self.places)
        for index, answers in enumerate(self.answers):
            asked = np.flatnonzero(shelf == index)
            if len(asked):
                yield answers, asked, within[asked]
