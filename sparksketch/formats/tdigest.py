"""The t-digest image of Apache DataSketches, and the two encodings of Dunning's MergingDigest (read only)."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import SketchError
from sparksketch.formats import checks
from sparksketch.formats.wire import Reader, pack, pack_one, records, require
from sparksketch.items.types import ItemType
from sparksketch.ragged import Array, Ragged

FAMILY = 20
MIN_K, MAX_K = 10, 32767
_EMPTY, _SINGLE = 0x01, 0x02
_HEAD = np.dtype([("words", "u1"), ("version", "u1"), ("family", "u1"), ("k", "<u2"), ("flags", "u1"), ("", "<u2")])
_COUNTS = np.dtype([("centroids", "<u4"), ("buffered", "<u4")])
# Dunning's encodings by their code: what follows min and max, and one centroid.
_REFERENCE = {
    1: (np.dtype([("k", ">f8"), ("centroids", ">u4")]), np.dtype([("weight", ">f8"), ("mean", ">f8")])),
    2: (np.dtype([("k", ">f4"), ("", ">u4"), ("centroids", ">u2")]), np.dtype([("weight", ">f4"), ("mean", ">f4")])),
}


def capacity(k: Array) -> Array:
    """The most centroids that DataSketches' Java reader has room for."""
    return 2 * k + np.where(k < 30, 30, 10)


def _centroid(width: int) -> np.dtype[Any]:
    return np.dtype([("mean", f"<f{width}"), ("weight", f"<u{width}")])


def write(bank: Bank, width: int = 8) -> list[Ragged]:
    assert bank.weights is not None
    if width == 4 and (bank.weights.values >= 2**32).any():
        raise SketchError("a centroid is too heavy for the float image of a t-digest; sketch doubles instead")
    means, single, full = bank.levels[0], bank.n == 1, bank.n > 1
    flags = (bank.n == 0) * _EMPTY | single * _SINGLE
    centroids = records(_centroid(width), len(means.values), mean=means.values, weight=bank.weights.values)
    return [
        pack_one(records(_HEAD, len(bank), words=1 + full, version=1, family=FAMILY, k=bank.k, flags=flags)),
        pack_one(records(_COUNTS, len(bank), centroids=means.counts), full),
        pack_one(bank.low.astype(f"<f{width}"), single | full),
        pack_one(bank.high.astype(f"<f{width}"), full),
        pack(means.like(centroids).only(full)),
    ]


def read(reader: Reader, dtype: ItemType, width: int = 8) -> Bank:
    head = reader.one(_HEAD)
    require(head["family"] == FAMILY, "the image is not a t-digest")
    require(head["version"] == 1, "unknown t-digest serial version")
    form = head["flags"] & (_EMPTY | _SINGLE)
    single, full = form == _SINGLE, form == 0
    require((head["words"] == 1 + full) & (form != _EMPTY | _SINGLE), "the preamble contradicts itself")
    counts = reader.one(_COUNTS, full)
    low, high = _doubles(reader.one(f"<f{width}", single | full)), _doubles(reader.one(f"<f{width}", full))
    centroids = reader.items(counts["centroids"], _centroid(width))
    buffered = reader.items(counts["buffered"], f"<f{width}")
    reader.finish()
    require(~full | (centroids.counts + buffered.counts > 0), "the preamble contradicts itself")

    means = centroids.like(_doubles(centroids.values["mean"]))
    weights = centroids.like(checks.count(centroids.values["weight"]))
    loose = buffered.like(_doubles(buffered.values)).join(Ragged(low[single], single.astype(np.int64)))
    if len(loose.values):
        checks.require_order(means.is_sorted(), dtype)
        means, weights = means.join(loose), weights.join(loose.like(np.ones(len(loose.values), np.int64)))
        order = means.argsort(loose.counts > 0)
        means, weights = means.like(means.values[order]), weights.like(weights.values[order])
    return _bank(dtype, head["k"], low, np.where(single, low, high), means, weights.values)


def read_reference(reader: Reader, dtype: ItemType, code: int) -> Bank:
    require(code in _REFERENCE, "unknown t-digest encoding")
    reader.one(">u4")
    low, high = _doubles(reader.one(">f8")), _doubles(reader.one(">f8"))
    body = reader.one(_REFERENCE[code][0])
    centroids = reader.items(body["centroids"], _REFERENCE[code][1])
    reader.finish()
    weights, filled = _doubles(centroids.values["weight"]), centroids.counts > 0
    require((weights >= 1) & (weights < 2.0**63), "a weight is invalid")
    means = centroids.like(_doubles(centroids.values["mean"]))
    # The small encoding rounds means to floats but not min and max, so a mean can lie just outside them.
    first, last = means.ends(0)
    with np.errstate(over="ignore"):
        low = np.where(filled & (low.astype(np.float32) != first), low, first)
        high = np.where(filled & (high.astype(np.float32) != last), high, last)
    return _bank(dtype, _doubles(body["k"]), low, high, means, weights.astype(np.int64))


def _doubles(values: Array) -> Array:
    return checks.ordinary(values).astype(np.float64, copy=False)


def _bank(dtype: ItemType, k: Array, low: Array, high: Array, means: Ragged, weights: Array) -> Bank:
    require((k >= MIN_K) & (k <= MAX_K), f"k is not {MIN_K} to {MAX_K}")
    bank = checks.digest(dtype, k.astype(np.int64), low, high, means, weights)
    checks.require_order((bank.n != 1) | (low == high), dtype)
    return bank
