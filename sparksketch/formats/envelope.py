"""The 16 bytes in front of every stored sketch: what a bare DataSketches image does not record."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError
from sparksketch.formats.wire import Reader, pack_one, records, require
from sparksketch.items.types import MAX_DIGITS, UNTYPED, ItemType
from sparksketch.items.weights import unit_exponent
from sparksketch.ragged import Array, Ragged

MAGIC = b"SK"
VERSION = 1
LAYOUT = np.dtype(
    [
        ("magic", "S2"),
        ("version", "u1"),
        ("family", "u1"),
        ("type", "u1"),
        ("precision", "u1"),
        ("scale", "u1"),
        ("flags", "u1"),
        ("total", "<f8"),
    ]
)
_EXACT = 0x01
# A type's place here is its stored code: append only.
_TYPES = (
    *("untyped", "double", "float", "bigint", "decimal", "date"),
    *("timestamp", "timestamp_ntz", "interval", "string", "time", "months"),
)


def write(family: int, bank: Bank) -> Ragged:
    return pack_one(
        records(
            LAYOUT,
            len(bank),
            magic=MAGIC,
            version=VERSION,
            family=family,
            type=_TYPES.index(bank.dtype.kind),
            precision=bank.dtype.precision,
            scale=bank.dtype.scale,
            flags=bank.exact * _EXACT,
            total=bank.total,
        )
    )


def read(reader: Reader) -> Array:
    """Read and check the envelopes."""
    if (reader.fork().one("S2") != MAGIC).any():
        raise FormatError(
            "these bytes are not a sparksketch sketch. Read a bare Apache DataSketches image with "
            "from_datasketches, or in Spark with sketch_from_datasketches"
        )
    heads = reader.one(LAYOUT)
    if (heads["version"] > VERSION).any():
        raise FormatError(
            f"the sketch has format version {heads['version'].max()}, and this release reads up to "
            f"version {VERSION}: upgrade sparksketch"
        )
    require(heads["version"] > 0, "format version 0")
    require(heads["flags"] <= _EXACT, "unknown flags")
    with np.errstate(invalid="ignore"):
        require(np.isfinite(heads["total"]) & ~np.signbit(heads["total"]), "the total weight is invalid")
    return heads


def kinds(heads: Array) -> Array:
    """One number for each envelope's family, item type, precision and scale."""
    return np.ndarray(len(heads), "<u4", heads, offset=3, strides=LAYOUT.itemsize) if len(heads) else heads["type"]


def item_type(head: np.void) -> ItemType:
    if head["type"] >= len(_TYPES):
        raise FormatError(f"unknown item type {head['type']}: the sketch is damaged, or upgrade sparksketch")
    dtype = ItemType(_TYPES[head["type"]], int(head["precision"]), int(head["scale"]))
    if dtype.kind == "decimal":
        require(1 <= dtype.precision <= MAX_DIGITS and dtype.scale <= dtype.precision, f"{dtype} is invalid")
    else:
        require(dtype.precision == dtype.scale == 0, f"{dtype} has a precision or scale")
    return dtype


def apply(heads: Array, bank: Bank) -> Bank:
    """The bank that was read from the payloads, with what their envelopes add."""
    total = heads["total"].copy()
    require(bank.dtype != UNTYPED or not bank.n.any(), "it has items but no item type")
    if total.any():
        counts = np.ldexp(total, -unit_exponent(total))
        require((total == 0) | (np.abs(counts - bank.n) < counts / 8), "the total weight and the count differ")
    return replace(bank, total=total, exact=(heads["flags"] == _EXACT) | (bank.n == 0))
