"""Between banks and bytes: the envelope is put on and taken off, and each payload goes to its family."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError, SketchError
from sparksketch.formats import envelope, hdigest, tdigest, wire
from sparksketch.formats.wire import Reader
from sparksketch.items.types import UNTYPED, ItemType
from sparksketch.ragged import Array, Ragged
from sparksketch.sketches.family import Family

MAX_BYTES = 1 << 30
Families = Mapping[int, type[Family]]


class Found(NamedTuple):
    """The sketches of one family and item type among some byte strings."""

    rows: Array
    family: Family
    bank: Bank


def encode(family: Family, bank: Bank) -> Ragged:
    return _within_limit(wire.join([envelope.write(family.code, bank), *family.write(bank)]))


def _within_limit(data: Ragged) -> Ragged:
    if len(data.values) > MAX_BYTES and data.counts.max() > MAX_BYTES:
        raise FormatError(f"a sketch of {data.counts.max():,} bytes is past the limit of 1 GiB; shorten its strings")
    return data


def require_whole(totals: Array) -> None:
    if totals.any():
        raise SketchError(
            "a DataSketches image cannot hold fractional weights. Pass scaled=True to export the same ranks "
            "and quantiles with an n of about 2**40, or use whole weights"
        )


def encode_images(family: Family, bank: Bank, scaled: bool) -> Ragged:
    if not scaled:
        require_whole(bank.total)
    return wire.join(family.write_image(bank))


def decode(data: Ragged, families: Families) -> Iterator[Found]:
    reader = Reader(_within_limit(data))
    heads = envelope.read(reader)
    for rows in _alike(envelope.kinds(heads)):
        code, dtype = int(heads["family"][rows[0]]), envelope.item_type(heads[rows[0]])
        if code not in families:
            raise FormatError(f"unknown family {code}: the sketch is damaged, or upgrade sparksketch")
        wire.require(dtype.is_number or not families[code].interpolates, f"a digest cannot hold {dtype}")
        for some, family in _variants(families[code], reader, rows):
            yield Found(some, family, envelope.apply(heads[some], family.read(reader.fork(some), dtype)))


def decode_images(data: Ragged, dtype: ItemType, families: Families) -> Iterator[Found]:
    if dtype == UNTYPED:
        raise SketchError("dtype is needed: a DataSketches image does not record its item type")
    reader = Reader(_within_limit(data))
    if (reader.fork().one("S2") == envelope.MAGIC).any():
        raise FormatError("these bytes are a sparksketch sketch already, not a bare image: use from_bytes")
    start = reader.fork().one(">u4").astype(np.int64)
    # Dunning's encodings open with a small big-endian number; DataSketches has the family in its third byte.
    for rows in _alike(np.where(start < 256, -start, start >> 8 & 0xFF)):
        opening = int(start[rows[0]])
        code = tdigest.FAMILY if opening < 256 else opening >> 8 & 0xFF
        if code not in families or code == hdigest.FAMILY:
            raise FormatError(f"the image has family {code}, which is not KLL, REQ, classic quantiles or t-digest")
        for some, family in _variants(families[code], reader, rows):
            family.kept_type(dtype)
            if opening < 256:
                yield Found(some, family, tdigest.read_reference(reader.fork(some), dtype, opening))
            else:
                yield Found(some, family, family.read_image(reader.fork(some), dtype))


def _alike(labels: Array) -> list[Array]:
    """The rows of each distinct label."""
    if (labels == labels[:1]).all():
        return [np.arange(len(labels))] if len(labels) else []
    order = labels.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _variants(family: type[Family], reader: Reader, rows: Array) -> Iterator[tuple[Array, Family]]:
    variants = family.variants(reader.fork(rows))
    if variants is None:
        yield rows, family()
        return
    labels = np.zeros(1) if len(rows) == 1 else wire.to_arrow(variants).dictionary_encode().indices.to_numpy()
    for some in _alike(labels):
        yield rows[some], family.of_variant(variants.row(some[0]).tobytes())
