"""Exact answers by plain means, and the cases that many tests share."""

import datetime as dt
import struct
from decimal import Decimal

import numpy as np
import pytest

import sparksketch as ss

LEVELED = ["kll", "req", "req_low", "classic"]
DIGESTS = ["tdigest", "hdigest"]
KINDS = [*LEVELED, *DIGESTS]
every_kind = pytest.mark.parametrize("kind", KINDS)
leveled_kinds = pytest.mark.parametrize("kind", LEVELED)
digest_kinds = pytest.mark.parametrize("kind", DIGESTS)
GRID = np.linspace(0, 1, 201)
UTC = dt.timezone.utc

# Increasing items of each type, with the values that a detour through a double or a local time would spoil.
ITEMS = {
    "double": [-np.inf, -1.5e308, 5e-324, 0.1, np.inf],
    "float": [float(np.float32(x)) for x in (-3e38, -0.1, 0.1, 7, 3e38)],
    "bigint": [-(2**63), -1, 2**53, 2**53 + 1, 2**63 - 1],
    "decimal(18,4)": [
        Decimal(x) for x in ("-99999999999999.9999", "-0.0001", "0.1000", "2.5000", "99999999999999.9999")
    ],
    "date": [
        dt.date(1700, 1, 1),
        dt.date(1969, 12, 31),
        dt.date(1970, 1, 1),
        dt.date(2024, 2, 29),
        dt.date(9999, 12, 31),
    ],
    # The middle three surround the hour that New York lives twice.
    "timestamp": [
        dt.datetime(1969, 12, 31, 23, 59, 59, 999999, UTC),
        dt.datetime(2024, 11, 3, 5, 30, 0, 1, UTC),
        dt.datetime(2024, 11, 3, 6, 15, 0, 0, UTC),
        dt.datetime(2024, 11, 3, 6, 30, 0, 1, UTC),
        dt.datetime(2200, 1, 1, 0, 0, 0, 7, UTC),
    ],
    # The third is in the hour that New York skips.
    "timestamp_ntz": [
        dt.datetime(1950, 1, 1),
        dt.datetime(2024, 3, 10, 1, 59, 59, 999999),
        dt.datetime(2024, 3, 10, 2, 30),
        dt.datetime(2024, 3, 10, 3, 0),
        dt.datetime(2200, 1, 1, 0, 0, 0, 7),
    ],
    "interval day to second": [dt.timedelta(microseconds=x) for x in (-(10**12), -1, 0, 1, 2**53 + 1)],
    "string": ["", "<b>'\0", "é", "\uffff", "\U0001f600"],
    "time": [dt.time(0), dt.time(0, 0, 0, 1), dt.time(2, 30), dt.time(12, 0, 0, 500), dt.time(23, 59, 59, 999999)],
    "interval year to month": [np.timedelta64(x, "M") for x in (-(2**31) + 1, -1, 0, 14, 2**31 - 1)],
}
every_type = pytest.mark.parametrize("dtype", ITEMS)


def make(kind, values=None, weights=None, **options):
    sketch = ss.of_kind(kind, options.pop("k", None))
    if options:
        sketch = type(sketch)(**sketch._settings(), **options)
    return sketch if values is None else sketch.update(values, weights)


def true_rank(values, points, weights=None, side="right"):
    order = np.argsort(values)
    upto = np.append(0, np.cumsum(np.ones(len(values)) if weights is None else np.asarray(weights, float)[order]))
    return upto[np.asarray(values)[order].searchsorted(points, side)] / upto[-1]


def rank_errors(sketch, values, weights=None):
    """The true ranks of points spread over the values, and the sketch's error at each."""
    points = np.quantile(values, GRID, method="lower")
    truth = true_rank(values, points, weights)
    return truth, np.abs(sketch.rank(points) - truth)


def assert_within_bound(sketch, values, weights=None, slack=1):
    """A bound of 4 deviations, which a sound sketch misses with a chance far below 1 in 10,000 a point.

    `slack` widens it for sketches that another library has compacted with coins that a test cannot seed.
    """
    truth, errors = rank_errors(sketch, values, weights)
    if isinstance(sketch, ss.TDigest | ss.HDigest):
        assert errors.max() < slack * (0.01 if isinstance(sketch, ss.TDigest) else 0.02)
        return
    lower, upper = sketch.rank_bounds(truth, 4 if isinstance(sketch, ss.ReqSketch) else 2)
    # A bound is on the rank of a unit of weight; an item's own weight comes on top.
    grain = 1e-9 + (1 / len(values) if weights is None else np.max(weights) / np.sum(weights, dtype=float))
    assert (errors <= slack * np.maximum(upper - truth, truth - lower) + grain).all()


def kll_image(levels, low, high, k=200):
    """A KLL image of doubles with up to two levels, spelled out field by field."""
    n, end = sum(len(level) << h for h, level in enumerate(levels)), {1: 200, 2: 333}[len(levels)]
    offsets = [end - sum(map(len, levels[h:])) for h in range(len(levels))]
    items = [low, high, *(item for level in levels for item in level)]
    head = struct.pack("<BBBBHBxQHBx", 5, 1, 15, 0, k, 8, n, k, len(levels))
    return head + struct.pack(f"<{len(levels)}I{len(items)}d", *offsets, *items)


def lists(ragged):
    return [ragged.row(i).tolist() for i in range(len(ragged))]
