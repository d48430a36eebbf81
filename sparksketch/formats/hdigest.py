"""The h-digest's payload, which is sparksketch's own."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array
from sparksketch.kernels.ragged import Ragged

FAMILY = 200  # well clear of the numbers that DataSketches gives its families
MIN_SIZE, MAX_SIZE = 2, 65535
# A curve's place here, plus 1, is its stored code: append only. Code 0 says that the targets follow.
CURVES = ("uniform", "triangular", "smoothstep", "smootherstep", "quintic", "septic", "rms")
Targets = str | tuple[float, ...]

_HEAD = np.dtype([("curve", "u1"), ("", "u1"), ("size", "<u2"), ("pairs", "<u4")])
_PREAMBLE = struct.Struct("<BxH")  # the head up to the size
_COUNT, _TARGET = np.dtype("<u4"), np.dtype("<f8")
_PAIR = np.dtype([("value", "<f8"), ("rank", "<u8")])


def write(bank: Bank, targets: Targets) -> list[Ragged]:
    assert bank.weights is not None
    values, named = bank.items, isinstance(targets, str)
    curve = CURVES.index(targets) + 1 if named else 0
    own = np.array(() if named else targets, "<f8")
    return [
        pack_one(records(_HEAD, len(bank), curve=curve, size=bank.k, pairs=values.counts)),
        pack(Ragged(np.tile(own, len(bank)), np.full(len(bank), len(own)))),
        pack(
            values.like(
                records(_PAIR, len(values.values), value=values.values, rank=values.like(bank.weights).cumsum())
            )
        ),
    ]


def read(cursors: Cursors, dtype: ItemType) -> Iterator[tuple[Cursors, Targets, Bank]]:
    """A bank for each size and set of targets."""
    for preamble, alike in cursors.alike(_PREAMBLE.size):
        curve, size = _PREAMBLE.unpack(preamble)
        require(curve <= len(CURVES), "unknown curve of targets")
        require(size >= MIN_SIZE, "the size is invalid")
        rows, counts = alike.rows, alike.one(_COUNT)
        require(counts <= size, "the size is invalid")
        if curve:
            yield alike, CURVES[curve - 1], _read_pairs(alike, counts, size, dtype)
            continue
        for own, same in alike.alike(size * _TARGET.itemsize):
            yield same, _own_targets(own), _read_pairs(same, counts[rows.searchsorted(same.rows)], size, dtype)


def _own_targets(data: bytes) -> Targets:
    own = np.frombuffer(data, _TARGET)
    checks.refuse_nan(own)
    require(own[0] == 0 and own[-1] == 1, "the targets do not run from 0 to 1")
    require(own[1:] > own[:-1], "the targets do not increase")
    return tuple((own + 0.0).tolist())


def _read_pairs(cursors: Cursors, counts: Array, size: int, dtype: ItemType) -> Bank:
    pairs = cursors.items(counts, _PAIR)
    cursors.finish()
    weights = pairs.like(checks.count(pairs.values["rank"])).differences()
    return checks.digest(dtype, np.full(len(pairs), size), pairs.like(pairs.values["value"].copy()), weights)
