"""The 16 bytes in front of every stored sketch: what a bare DataSketches image does not record."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError
from sparksketch.formats.wire import pack_one, records, require
from sparksketch.items.types import MAX_DIGITS, UNTYPED, ItemType
from sparksketch.items.weights import unit_exponent
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged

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
TYPE_BYTE = 4  # its place; 0 there means no item type
KIND_BYTES = 7  # those up to the flags, which are the same for all sketches of one family and item type
FACTS = np.dtype([("flags", "u1"), ("total", "<f8")])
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


@lru_cache(maxsize=256)
def read_kind(kind: bytes) -> tuple[int, ItemType]:
    """The family's code and the item type, from the first `KIND_BYTES`."""
    if not kind.startswith(MAGIC):
        raise FormatError(
            "these bytes are not a sparksketch sketch. Read a bare Apache DataSketches image with "
            "from_datasketches, or in Spark with sketch_from_datasketches"
        )
    version, family, code, precision, scale = kind[len(MAGIC) :]
    if version > VERSION:
        raise FormatError(
            f"the sketch has format version {version}, and this release reads up to "
            f"version {VERSION}: upgrade sparksketch"
        )
    require(version > 0, "format version 0")
    if code >= len(_TYPES):
        raise FormatError(f"unknown item type {code}: the sketch is damaged, or upgrade sparksketch")
    dtype = ItemType(_TYPES[code], precision, scale)
    if dtype.kind == "decimal":
        require(1 <= precision <= MAX_DIGITS and scale <= precision, f"{dtype} is invalid")
    else:
        require(precision == scale == 0, f"{dtype} has a precision or scale")
    return family, dtype


def add_facts(bank: Bank, facts: Array, resolution_bits: int) -> None:
    """Complete a bank that was just read from payloads, with the `FACTS` of their envelopes."""
    flags, total = facts["flags"], facts["total"].copy()
    require(flags <= _EXACT, "unknown flags")
    require(bank.dtype.kind != UNTYPED.kind or not any_of(bank.n), "it has items but no item type")
    if any_of(total.view(np.int64)):
        with np.errstate(invalid="ignore"):
            require(np.isfinite(total) & ~np.signbit(total), "the total weight is invalid")
        counts = np.ldexp(total, -unit_exponent(total, resolution_bits))
        require((total == 0) | (np.abs(counts - bank.n) < counts / 8), "the total weight and the count differ")
    bank.total = total
    bank.exact = (flags == _EXACT) | (bank.n == 0)
