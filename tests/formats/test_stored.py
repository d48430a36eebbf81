"""Format version 1, pinned: these bytes must open, whole, in every later release. Never regenerate the file."""

import base64
import json
import struct
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import DIGESTS, ITEMS, LEVELED

import sparksketch as ss
from sparksketch.grouped.column import SketchColumn

STORED = Path(__file__).parents[1] / "stored_v1.jsonl"
PINNED = [json.loads(line) for line in STORED.read_text().splitlines()]


def stored(case):
    return base64.b64decode(case["bytes"])


@pytest.mark.parametrize("case", PINNED, ids=lambda case: case["name"])
def test_stored_sketches_open_with_their_answers(case):
    sketch = ss.from_bytes(stored(case))
    assert [type(sketch).__name__, sketch.k, sketch.dtype, sketch.n, sketch.is_exact] == case["facts"]
    assert sketch.to_bytes() == stored(case)
    if sketch.n:
        quantiles = [sketch.quantile(rank) for rank in (0, 0.3, 0.5, 0.9, 1)]
        assert [str(item) for item in quantiles] == case["quantiles"]
        assert sketch.rank(quantiles[2]) == pytest.approx(case["rank"], rel=1e-12)
        assert sketch.merge(sketch).n == 2 * case["facts"][3]


def test_every_family_and_item_type_is_pinned():
    numbers = list(ITEMS)[:4]
    wanted = {
        f"{kind} {dtype}"
        for kinds, dtypes in ((LEVELED, ITEMS), (DIGESTS, numbers))
        for kind in kinds
        for dtype in dtypes
    }
    assert wanted <= {case["name"] for case in PINNED}


def test_the_batched_reader_takes_them_all_at_once():
    column = [stored(case) for case in PINNED] * 10
    assert SketchColumn.decode(pa.array(column)).encode().to_pylist() == column


def read_by_the_manual(data):
    """A reader of numeric sketches written from docs/format.md: the total weight, and each item with its count."""
    magic, version, family, dtype, _, _, _, total = struct.unpack_from("<2s6Bd", data)
    assert (magic, version) == (b"SK", 1)
    body, code, at = data[16:], {1: "d", 2: "f"}.get(dtype, "q"), 0

    def take(layout):
        nonlocal at
        at += struct.calcsize("<" + layout)
        return struct.unpack_from("<" + layout, body, at - struct.calcsize("<" + layout))

    if family == 200:
        curve, size, count = take("BxHI")
        take(f"{size * (curve == 0)}d")
        values, ranks = zip(*(take("dQ") for _ in range(count)), strict=True)
        entries = list(zip(values, np.diff([0, *ranks]).tolist(), strict=True))
    elif family == 20:
        count = take("8xI4xdd")[0]
        entries = [take("dQ") for _ in range(count)]
    elif family == 8:
        k, n = take(f"4xH2xQ2{code}")[:2]
        sizes = [n % (2 * k), *(k * (n // (2 * k) >> bit & 1) for bit in range(63))]
        entries = [(item, 2**h) for h, size in enumerate(sizes) for item in take(f"{size}{code}")]
    elif family == 15:
        k, levels = take("4xH2x8x2xBx")
        widths = (max(8, (2 * k * 2**depth // 3**depth + 1) // 2) for depth in range(levels))
        sizes = np.diff([*take(f"{levels}I2{code}")[:-2], sum(widths)])
        entries = [(item, 2**h) for h, size in enumerate(sizes) for item in take(f"{size}{code}")]
    else:
        (levels,) = take("6xBx")
        take(f"Q2{code}" if levels > 1 else "")
        entries = [(item, 2**h) for h in range(levels) for item in take(f"{take('16xI')[0]}{code}")]
    assert at == len(body)
    return total or sum(count for _, count in entries), sorted(entries)


def test_the_manual_is_enough_to_write_a_reader():
    cases = [case for case in PINNED if case["facts"][2] != "string" and case["facts"][3] > 4]
    assert len(cases) > 40
    for case in cases:
        n, entries = read_by_the_manual(stored(case))
        sketch = ss.from_bytes(stored(case))
        assert (n, len(entries)) == (sketch.n, sketch.num_retained), case["name"]
