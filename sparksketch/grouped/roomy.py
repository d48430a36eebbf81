"""Sketches that will be merged again, kept at a multiple of their k so that the first merge loses next to nothing.

In the shuffle such a sketch has a byte of 1 and its own k in front. That form is never stored or returned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparksketch.bank import OWN_K, Bank
from sparksketch.families import storage
from sparksketch.families.family import Family
from sparksketch.formats import wire
from sparksketch.formats.cursors import Cursors
from sparksketch.grouped.column import SketchColumn, is_binary, scatter
from sparksketch.items.values import valid_mask
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged

# A merge with room r adds at most 3 / r**2 to the variance of the last one, and less the more partitions share a key.
ROOM_TO_STORE = 8
# A sketch that is only asked keeps its room to the end, so any room is a gain.
ROOM_TO_ASK = 2
_MARK = 1
_PREFIX = np.dtype([("mark", "u1"), ("k", "<u2")])


@dataclass(frozen=True)
class Room:
    """How large merged sketches are: `factor` times their k, or with `only_kept` just where a part was roomy."""

    factor: int = 1
    only_kept: bool = False

    def merge(self, family: Family, parts: Bank, sizes: Array) -> Bank:
        if self.factor == 1:
            return family.merge(parts, sizes)
        if not self.only_kept:
            return family.merge(parts, sizes, np.full(len(sizes), self.factor))
        had_room = Ragged(parts.is_roomy, sizes).reduce(np.logical_or)
        return family.merge(parts, sizes, np.where(had_room, self.factor, 1))


NO_ROOM = Room()


def can_grow(column: SketchColumn) -> bool:
    """Whether every sketch can have about twice its k."""
    return all((2 * family.grown(bank.k, 2) > 3 * bank.k).all() for _, family, bank in column.shelves)


def encode(column: SketchColumn) -> pa.Array:
    pieces = []
    for rows, family, bank in column.shelves:
        prefixes = wire.pack_one(wire.records(_PREFIX, len(bank), mark=_MARK, k=bank.own_k), bank.is_roomy)
        pieces.append((rows, wire.to_arrow(wire.join([prefixes, storage.encode(family, bank)]))))
    return scatter(pieces, column.length, pa.binary())


def decode(array: pa.Array, *, with_outlines: bool = False) -> SketchColumn:
    """Read sketches that may be roomy."""
    if not is_binary(array):
        return SketchColumn.decode(array)
    data, valid = wire.from_arrow(array), valid_mask(array)
    is_roomy = valid & (data.counts > _PREFIX.itemsize)
    is_roomy[is_roomy] = data.values[data.starts[is_roomy]] == _MARK
    if not any_of(is_roomy):
        return SketchColumn.decode(array, with_outlines=with_outlines)
    cursors = Cursors.over(data)
    own_k = cursors.one(_PREFIX, is_roomy)["k"].astype(np.int64)
    plain = wire.to_arrow(cursors.items(cursors.left, np.dtype(np.uint8)))
    column = SketchColumn.decode(plain if valid.all() else plain.take(pa.array(np.arange(len(valid)), mask=~valid)))
    for rows, family, bank in column.shelves:
        fitting = [family.grown(np.maximum(own_k[rows], 2), room) == bank.k for room in (ROOM_TO_STORE, ROOM_TO_ASK)]
        wire.require(np.any([~is_roomy[rows], *fitting], axis=0), "three bytes stand in front of it")
    shelves = [
        shelf._replace(bank=replace(shelf.bank, extra=shelf.bank.extra | {OWN_K: own_k[shelf.rows, None]}))
        for shelf in column.shelves
    ]
    return SketchColumn(column.length, shelves)
