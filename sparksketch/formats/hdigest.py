"""The h-digest's payload, which is sparksketch's own."""

from __future__ import annotations

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.wire import Reader, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.ragged import Ragged

FAMILY = 200  # well clear of the numbers that DataSketches gives its families
MIN_SIZE, MAX_SIZE = 2, 65535
# A curve's place here, plus 1, is its stored code: append only. Code 0 says that the targets follow.
CURVES = ("uniform", "triangular", "smoothstep", "smootherstep", "quintic", "septic", "rms")
Targets = str | tuple[float, ...]

_HEAD = np.dtype([("curve", "u1"), ("", "u1"), ("size", "<u2"), ("pairs", "<u4")])
_PAIR = np.dtype([("value", "<f8"), ("rank", "<u8")])


def write(bank: Bank, targets: Targets) -> list[Ragged]:
    assert bank.weights is not None
    values, named = bank.levels[0], isinstance(targets, str)
    curve = CURVES.index(targets) + 1 if named else 0
    own = np.array(() if named else targets, "<f8")
    return [
        pack_one(records(_HEAD, len(bank), curve=curve, size=bank.k, pairs=values.counts)),
        pack(Ragged(np.tile(own, len(bank)), np.full(len(bank), len(own)))),
        pack(values.like(records(_PAIR, len(values.values), value=values.values, rank=bank.weights.cumsum()))),
    ]


def read_targets(reader: Reader) -> Ragged:
    """Bytes that are equal where digests have the same targets: the curve's code, then any own targets."""
    head = reader.one(_HEAD)
    own = reader.items(head["size"] * (head["curve"] == 0), "<f8")
    return pack_one(head["curve"]).join(pack(own))


def parse_targets(data: bytes) -> Targets:
    if data[0]:
        require(data[0] <= len(CURVES), "unknown curve of targets")
        return CURVES[data[0] - 1]
    own = checks.ordinary(np.frombuffer(data[1:], "<f8"))
    require(len(own) >= MIN_SIZE and own[0] == 0 and own[-1] == 1, "the targets do not run from 0 to 1")
    require(own[1:] > own[:-1], "the targets do not increase")
    return tuple(own.tolist())


def read(reader: Reader, dtype: ItemType) -> Bank:
    head = reader.fork().one(_HEAD)
    read_targets(reader)
    size = head["size"].astype(np.int64)
    require((size >= MIN_SIZE) & (head["pairs"] <= size), "the size is invalid")
    pairs = reader.items(head["pairs"], _PAIR)
    reader.finish()
    ranks = checks.count(pairs.values["rank"])
    before = np.roll(ranks, 1)
    before[pairs.starts[pairs.counts > 0]] = 0
    values = pairs.like(pairs.values["value"].copy())
    return checks.digest(dtype, size, *values.ends(0), values, ranks - before)
