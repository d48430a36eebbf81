"""Damaged bytes give a SketchError or a sound sketch. `fuzz/readers.py` drives the same check at length."""

import struct
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from damage import check_readers, check_sound, seeds
from helpers import kll_image, make

import sparksketch as ss
from sparksketch.grouped.column import SketchColumn

SEEDS = seeds()


@pytest.mark.parametrize("name", SEEDS)
def test_every_truncation_is_refused(name):
    stored = SEEDS[name]
    dtype = ss.from_bytes(stored).dtype or "double"
    for size in range(len(stored)):
        with pytest.raises(ss.FormatError):
            ss.from_bytes(stored[:size])
        with pytest.raises(ss.FormatError):
            ss.from_datasketches(stored[16:size], dtype)
    with pytest.raises(ss.FormatError):
        SketchColumn.decode(pa.array([stored, stored[:-1], stored]))


@pytest.mark.parametrize("name", SEEDS)
def test_mutations(name):
    random, stored = np.random.default_rng(list(name.encode())), SEEDS[name]
    for _ in range(25):
        data = bytearray(stored)
        for place in random.integers(0, min(len(data), random.choice([48, 10_000])), random.integers(1, 3)):
            data[place] = random.choice([0, 1, 0x7F, 0xFF, data[place] ^ (1 << random.integers(8))])
        check_readers(bytes(data), stored)


def test_a_claimed_size_allocates_nothing():
    def envelope(kind, dtype="double"):
        return make(kind, dtype=dtype).to_bytes()[:16]

    huge = 2**32 - 1
    claims = [
        envelope("tdigest") + struct.pack("<BBBHBxxIIdd", 2, 1, 20, 200, 0, huge, huge, 0, 1),
        envelope("hdigest") + struct.pack("<BxHI", 0, 65535, 65535),
        envelope("classic") + struct.pack("<BBBBHxxQdd", 2, 3, 8, 0x18, 32768, 2**63 - 1, 0, 1),
        envelope("req", "string") + struct.pack("<BBBBHBBQfBBxxI", 2, 1, 17, 8, 12, 1, 0, 0, 12, 0, 3, huge),
        envelope("kll", "string") + struct.pack("<BBBBHBxI", 2, 2, 15, 4, 200, 8, huge),
    ]
    tracemalloc.start()
    for data in claims:
        with pytest.raises(ss.FormatError, match="end too early"):
            ss.from_bytes(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (kll_image([[1], [3, 2]], 1, 3), "out of order"),
        (kll_image([[1], [2, 3]], 2, 3), "outside min and max"),
        (kll_image([[1], [2, np.nan]], 1, 3), "NaN"),
        (kll_image([[1], [2, 3]], 1, 3).replace(struct.pack("<Q", 5), struct.pack("<Q", 6)), "do not sum to n"),
        (kll_image([[1, 2], []], 1, 2), "top level is empty"),
        (kll_image([[1], [2, 3]], 1, 3) + b"\0", "left over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named(image, message):
    with pytest.raises(ss.FormatError, match=message):
        ss.from_datasketches(image, "double")
    check_sound(ss.from_datasketches(kll_image([[1], [2, 3]], 1, 3), "double"))


def test_a_newer_format_says_to_upgrade():
    stored = make("kll", [1]).to_bytes()
    with pytest.raises(ss.FormatError, match=r"version 2.*upgrade sparksketch"):
        ss.from_bytes(stored[:2] + b"\2" + stored[3:])


def test_the_size_limit_holds_both_ways(monkeypatch):
    sketch = make("kll", ["x" * 1000])
    stored = sketch.to_bytes()
    monkeypatch.setattr("sparksketch.families.storage.MAX_BYTES", 1000)
    for attempt in (
        sketch.to_bytes,
        lambda: ss.from_bytes(stored),
        lambda: ss.from_datasketches(stored[16:], "string"),
    ):
        with pytest.raises(ss.FormatError, match="past the limit"):
            attempt()
