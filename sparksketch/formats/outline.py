"""An outline's payload. It only crosses a shuffle, so it may change in any release."""

from __future__ import annotations

import struct

import numpy as np

from sparksketch.bank import Bank
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import all_of
from sparksketch.kernels.ragged import Ragged

FAMILY, TALLIED_FAMILY = 250, 251
MAX_K = 2**31
PREAMBLE = struct.Struct("<?B")  # the head up to k

_HEAD = np.dtype([("spares_tails", "u1"), ("weight_bytes", "u1"), ("k", "<u4"), ("count", "<u4")])
_SIZES = np.dtype([("k", "<u4"), ("count", "<u4")])


def write(bank: Bank, spares_tails: bool) -> list[Ragged]:
    """Weights take as few bytes as the bank's largest needs, and none if all are 1."""
    assert bank.weights is not None
    narrowest = None if all_of(bank.n == bank.retained) else np.min_scalar_type(bank.weights.max())
    width = 0 if narrowest is None else narrowest.itemsize
    head = records(_HEAD, len(bank), spares_tails=spares_tails, weight_bytes=width, k=bank.k, count=bank.retained)
    weights = [] if narrowest is None else [pack(bank.items.like(bank.weights.astype(narrowest)))]
    return [pack_one(head), pack(bank.items), *weights]


def read(weight_bytes: int, cursors: Cursors, dtype: ItemType) -> Bank:
    """What follows the preamble. The caller finishes the cursors."""
    require(weight_bytes in (0, 1, 2, 4, 8), checks.CONTRADICTION)
    sizes = cursors.one(_SIZES)
    require(sizes["k"] >= 2, "k is invalid")
    items = cursors.items(sizes["count"], dtype.storage)
    weights = np.ones(len(items.values), np.int64)
    if weight_bytes:
        weights = checks.count(cursors.items(items.counts, np.dtype(f"<u{weight_bytes}")).values)
    return checks.digest(dtype, sizes["k"].astype(np.int64), items, weights)
