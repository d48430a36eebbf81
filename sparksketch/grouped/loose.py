"""Small groups on their way through the shuffle, as their bare items.

A sketch of a few items is larger than they are, and would be sorted and checked on both sides. So the map side sends
a zero byte, a count and the items, and the reduce side sketches them. This form is never stored or returned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparksketch.bank import Bank
from sparksketch.formats import wire
from sparksketch.grouped.column import SketchColumn
from sparksketch.items.types import ItemType
from sparksketch.items.values import valid_mask
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.storage import Found

MOST_ITEMS = 128
_COUNT = np.dtype(">u2")  # under 256 its first byte is zero, where a sketch has its magic


def as_bare_items(items: Ragged) -> pa.Array:
    return wire.to_arrow(wire.join([wire.pack_one(items.counts.astype(_COUNT)), wire.pack(items)]))


@dataclass(frozen=True)
class Loose:
    """What it takes to sketch the bare items in a column whose sketches come from `template` and hold `dtype`."""

    template: Sketch
    dtype: ItemType

    def merge(self, array: pa.Array, sizes: Array) -> SketchColumn:
        """As `SketchColumn.merge`. All bare items of a group make one sketch, which is merged with any others."""
        reader, valid = wire.Reader(wire.from_arrow(array)), valid_mask(array)
        bare = valid & (reader.fork().one("u1", valid) == 0)
        if not bare.any():
            return SketchColumn.decode(array).merge(sizes)
        rows, others, counts = np.flatnonzero(bare), np.flatnonzero(~bare), Ragged(bare, sizes).sums()
        reader, pooled = reader.fork(rows), Ragged(rows, counts[counts > 0])
        items = reader.items(reader.one(_COUNT), self.dtype.storage).pool(pooled.counts)
        family, rows = self.template._family, rows[pooled.starts]
        bank = family.build(self.dtype, self.template.k, items, None, self.template.seed)
        # The others come from the same template, so they are one part at most.
        for some, _, sketches in SketchColumn.decode(array.take(others)).parts:
            rows = np.append(rows, others[some])
            order = rows.argsort()
            rows, bank = rows[order], Bank.stack([bank, sketches]).take(order)
        return SketchColumn(len(array), [Found(rows, family, bank)]).merge(sizes)
