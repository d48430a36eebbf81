"""Small groups on their way through the shuffle, as their bare items.

A sketch of a few items is larger than they are, and would be sorted and checked on both sides. So the map side sends
a zero byte, a count and the items, and the reduce side sketches them. This form is never stored or returned.
"""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from sparksketch.families import storage
from sparksketch.families.family import Shelf
from sparksketch.families.spec import Spec
from sparksketch.formats import wire
from sparksketch.formats.cursors import Cursors
from sparksketch.grouped import roomy
from sparksketch.grouped.column import SketchColumn
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged

_COUNT = np.dtype(">u4")  # under 2**24 its first byte is zero, where a sketch has its magic


def encode_bare(items: Ragged) -> Ragged:
    return wire.join([wire.pack_one(items.counts.astype(_COUNT)), wire.pack(items)])


def decode_with_bare(spec: Spec, array: pa.Array, sizes: Array) -> SketchColumn:
    """Groups of sketches of `spec` and bare items. All bare items of a group make one sketch, in the first's row."""
    data = wire.from_arrow(array)
    is_bare = data.counts > 0
    is_bare[is_bare] = data.values[data.starts[is_bare]] == 0
    if not any_of(is_bare):
        return roomy.decode(array, with_outlines=True)
    rows, others = np.flatnonzero(is_bare), np.flatnonzero(~is_bare)
    in_groups = Ragged(is_bare, sizes).sums()
    by_group = Ragged(rows, in_groups[in_groups > 0])
    cursors = Cursors.over(data.take(rows) if len(others) else data)
    items = cursors.items(cursors.one(_COUNT), spec.dtype.storage).pool(by_group.counts)
    built = Shelf(rows[by_group.starts], spec.family, spec.family.fit_for_merge(spec.draft(items), spec.seed))
    sent = roomy.decode(array.take(others), with_outlines=True).shelves
    shelves = [built, *(shelf._replace(rows=others[shelf.rows]) for shelf in sent)]
    return SketchColumn(len(array), [storage.joined(shelves)])
