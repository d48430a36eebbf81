"""The t-digest image of Apache DataSketches, and the two encodings of Dunning's MergingDigest (read only)."""

from __future__ import annotations

import struct
from functools import cache

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.formats import checks
from sparksketch.formats.cursors import Cursors
from sparksketch.formats.wire import pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.kernels.arrays import Array, all_of, any_of
from sparksketch.kernels.ragged import Ragged

FAMILY = 20
MIN_K, MAX_K = 10, 32767
_EMPTY, _SINGLE = 0x01, 0x02
_HEAD = np.dtype([("words", "u1"), ("version", "u1"), ("family", "u1"), ("k", "<u2"), ("flags", "u1"), ("", "<u2")])
PREAMBLE = struct.Struct("<BBBHB")  # the head up to the flags
_COUNTS = np.dtype([("centroids", "<u4"), ("buffered", "<u4")])
# Dunning's encodings by their code: what follows min and max, and one centroid.
_REFERENCE = {
    1: (np.dtype([("k", ">f8"), ("centroids", ">u4")]), np.dtype([("weight", ">f8"), ("mean", ">f8")])),
    2: (np.dtype([("k", ">f4"), ("", ">u4"), ("centroids", ">u2")]), np.dtype([("weight", ">f4"), ("mean", ">f4")])),
}


def capacity(k: Array) -> Array:
    """The most centroids that DataSketches' Java reader has room for."""
    return 2 * k + np.where(k < 30, 30, 10)


@cache
def _centroid(width: int) -> np.dtype[np.void]:
    return np.dtype([("mean", f"<f{width}"), ("weight", f"<u{width}")])


def write(bank: Bank, width: int = 8) -> list[Ragged]:
    assert bank.weights is not None
    if width == 4 and (bank.weights >= 2**32).any():
        raise SketchError("a centroid is too heavy for the float image of a t-digest; sketch doubles instead")
    means, single, full = bank.items, bank.n == 1, bank.n > 1
    flags = (bank.n == 0) * _EMPTY | single * _SINGLE
    centroids = records(_centroid(width), len(means.values), mean=means.values, weight=bank.weights)
    return [
        pack_one(records(_HEAD, len(bank), words=1 + full, version=1, family=FAMILY, k=bank.k, flags=flags)),
        pack_one(records(_COUNTS, len(bank), centroids=means.counts), full),
        pack_one(bank.low.astype(f"<f{width}"), single | full),
        pack_one(bank.high.astype(f"<f{width}"), full),
        pack(means.like(centroids).only(full)),
    ]


def read(preamble: bytes, cursors: Cursors, dtype: ItemType, width: int = 8) -> Bank:
    words, version, family, k, flags = PREAMBLE.unpack(preamble)
    require(family == FAMILY, "the image is not a t-digest")
    require(version == 1, "unknown t-digest serial version")
    require(MIN_K <= k <= MAX_K, f"k is not {MIN_K} to {MAX_K}")
    form, value, every_k = flags & (_EMPTY | _SINGLE), _centroid(width)["mean"], np.full(len(cursors), k)
    require(words == (1 if form else 2) and form != _EMPTY | _SINGLE, checks.CONTRADICTION)
    cursors.skip(2)
    if form:
        lone = cursors.items(np.full(len(cursors), int(form == _SINGLE)), value)
        cursors.finish()
        return checks.digest(dtype, every_k, lone.like(_doubles(lone.values)), np.ones(len(lone.values), np.int64))

    counts = cursors.one(_COUNTS)
    low, high = _doubles(cursors.one(value)), _doubles(cursors.one(value))
    centroids = cursors.items(counts["centroids"], _centroid(width))
    means, weights = centroids.like(_doubles(centroids.values["mean"])), checks.count(centroids.values["weight"])
    if any_of(counts["buffered"]):
        means, weights = _with_buffer(means, weights, cursors.items(counts["buffered"], value), dtype)
    cursors.finish()
    require(all_of(means.counts), checks.CONTRADICTION)
    return _bank(dtype, every_k, means, weights, low, high)


def _with_buffer(means: Ragged, weights: Array, buffered: Ragged, dtype: ItemType) -> tuple[Ragged, Array]:
    """The centroids, with each value that a writer had not yet compressed as one more."""
    checks.refuse_nan(means.values, buffered.values)
    checks.require_order(means.is_sorted(), dtype)
    weights = means.like(weights).join(buffered.like(np.ones(len(buffered.values), np.int64))).values
    means = means.join(buffered.like(_doubles(buffered.values)))
    order = means.argsort(buffered.counts > 0)
    return means.like(means.values[order]), weights[order]


def read_reference(code: int, cursors: Cursors, dtype: ItemType) -> Bank:
    """One of Dunning's encodings, after its code."""
    require(code in _REFERENCE, "unknown t-digest encoding")
    body_layout, centroid_layout = _REFERENCE[code]
    low, high = _doubles(cursors.one(np.dtype(">f8"))), _doubles(cursors.one(np.dtype(">f8")))
    body = cursors.one(body_layout)
    centroids = cursors.items(body["centroids"], centroid_layout)
    cursors.finish()
    k, weights, filled = _doubles(body["k"]), _doubles(centroids.values["weight"]), centroids.counts > 0
    means = centroids.like(_doubles(centroids.values["mean"]))
    checks.refuse_nan(k, low, high, weights, means.values)
    require((k >= MIN_K) & (k <= MAX_K), f"k is not {MIN_K} to {MAX_K}")
    require((weights >= 1) & (weights < 2.0**63), "a weight is invalid")
    # The small encoding rounds means to floats but not min and max, so a mean can lie just outside them.
    first, last = means.ends(0)
    with np.errstate(over="ignore"):
        low = np.where(filled & (low.astype(np.float32) != first), low, first)
        high = np.where(filled & (high.astype(np.float32) != last), high, last)
    return _bank(dtype, k.astype(np.int64), means, weights.astype(np.int64), low, high)


def _doubles(values: Array) -> Array:
    if values.itemsize < 8:
        checks.refuse_nan(values)  # widening a signalling one would warn
    return values.astype(np.float64)


def _bank(dtype: ItemType, k: Array, means: Ragged, weights: Array, low: Array, high: Array) -> Bank:
    bank = checks.digest(dtype, k, means, weights, (low, high))
    checks.require_order(not any_of(bank.n == 1) or all_of((bank.n > 1) | (low == high)), dtype)
    return bank
