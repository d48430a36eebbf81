"""Between banks and bytes: the envelope is put on and taken off, and each payload goes to its family."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from sparksketch.bank import Bank
from sparksketch.errors import FormatError, SketchError
from sparksketch.families.classic import Classic
from sparksketch.families.family import Family, Shelf
from sparksketch.families.hdigest import HDigestFamily
from sparksketch.families.kll import Kll
from sparksketch.families.outline import Outline
from sparksketch.families.req import Req
from sparksketch.families.tallied import TalliedOutline
from sparksketch.families.tdigest import TDigestFamily
from sparksketch.formats import envelope, tdigest, wire
from sparksketch.formats.cursors import Cursors
from sparksketch.items.types import UNTYPED, ItemType
from sparksketch.kernels.arrays import Array, any_of
from sparksketch.kernels.ragged import Ragged

MAX_BYTES = 1 << 30
_ALL: list[type[Family]] = [Kll, Req, Classic, TDigestFamily, HDigestFamily]
FAMILIES = {family.code: family for family in _ALL}
_WITH_OUTLINES = FAMILIES | {family.code: family for family in (Outline, TalliedOutline)}
_OPENING_BYTES = 4  # of an image: enough to tell its family


def encode(family: Family, bank: Bank) -> Ragged:
    data = wire.join([envelope.write(family.code, bank), *family.write(bank)])
    if len(data.values) > MAX_BYTES:
        _check_size(data.counts.max())
    return data


def encode_one(family: Family, bank: Bank) -> bytes:
    return encode(family, bank).values.tobytes()


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise FormatError(f"a sketch of {size:,} bytes is past the limit of 1 GiB; shorten its strings")


def require_whole(totals: Array) -> None:
    if any_of(totals):
        raise SketchError(
            "a DataSketches image cannot hold fractional weights. Pass scaled=True to export the same ranks "
            "and quantiles with an n of about 2**40, or use whole weights"
        )


def encode_images(family: Family, bank: Bank, scaled: bool) -> Ragged:
    if not scaled:
        require_whole(bank.total)
    return wire.join(family.write_image(bank))


def decode(data: Ragged | bytes, *, with_outlines: bool = False) -> list[Shelf]:
    """Read a column of stored sketches, or one. Only what a verb has just made itself may hold outlines."""
    return _gathered(_read_stored(_cursors(data), _WITH_OUTLINES if with_outlines else FAMILIES))


def decode_images(data: Ragged | bytes, dtype: ItemType) -> list[Shelf]:
    if dtype == UNTYPED:
        raise SketchError("dtype is needed: a DataSketches image does not record its item type")
    return _gathered(_read_images(_cursors(data), dtype))


def _cursors(data: Ragged | bytes) -> Cursors:
    _check_size(len(data) if isinstance(data, bytes) else data.counts.max())
    return Cursors.over(data)


def _read_stored(cursors: Cursors, families: Mapping[int, type[Family]]) -> Iterator[Shelf]:
    for kind, alike in cursors.alike(envelope.KIND_BYTES):
        code, dtype = envelope.read_kind(kind)
        if code not in families:
            raise FormatError(f"unknown family {code}: the sketch is damaged, or upgrade sparksketch")
        wire.require(not families[code].interpolates or dtype.is_number, "a digest holds what is not a number")
        facts = alike.one(envelope.FACTS)
        for shelf in families[code].read(alike, dtype):
            is_all = len(shelf.rows) == len(facts)
            its_facts = facts if is_all else facts[alike.rows.searchsorted(shelf.rows)]
            envelope.add_facts(shelf.bank, its_facts, shelf.family.resolution_bits)
            yield shelf


def _read_images(cursors: Cursors, dtype: ItemType) -> Iterator[Shelf]:
    for opening, alike in cursors.alike(_OPENING_BYTES):
        if opening.startswith(envelope.MAGIC):
            raise FormatError("these bytes are a sparksketch sketch already, not a bare image: use from_bytes")
        # Dunning's encodings open with a small big-endian number; DataSketches has the family in its third byte.
        is_dunnings = not any(opening[:3])
        code = tdigest.FAMILY if is_dunnings else opening[2]
        if code not in FAMILIES or code == HDigestFamily.code:
            raise FormatError(f"the image has family {code}, which is not KLL, REQ, classic quantiles or t-digest")
        FAMILIES[code].kept_type(dtype)
        if is_dunnings:
            yield Shelf(alike.rows, TDigestFamily(), tdigest.read_reference(opening[3], alike, dtype))
        else:
            alike.skip(-_OPENING_BYTES)
            yield from FAMILIES[code].read_image(alike, dtype)


def _gathered(shelves: Iterable[Shelf]) -> list[Shelf]:
    """One shelf for each family and item type."""
    found = list(shelves)
    if len(found) == 1:
        return found
    by_kind = defaultdict(list)
    for shelf in found:
        by_kind[shelf.family, shelf.bank.dtype].append(shelf)
    return [joined(alike) for alike in by_kind.values()]


def joined(shelves: list[Shelf]) -> Shelf:
    """One shelf from several of one family and item type."""
    if len(shelves) == 1:
        return shelves[0]
    rows = np.concatenate([shelf.rows for shelf in shelves])
    order = rows.argsort(kind="stable")
    return Shelf(rows[order], shelves[0].family, Bank.stack([shelf.bank for shelf in shelves]).take(order))
