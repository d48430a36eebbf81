"""Between instants and a zone's local times, as Java does it, on arrays of microseconds.

Arrow's own conversions know no clock change after 2037, and treat a repeated or skipped hour in other ways.
"""

from __future__ import annotations

from bisect import bisect_left
from datetime import timedelta
from functools import cache
from itertools import pairwise

import numpy as np

from sparksketch.kernels.arrays import Array
from sparksketch.readers.times import EPOCH, zone_named

SECOND = 10**6
DAY = 86_400 * SECOND
_DAYS_A_BLOCK = 512  # clock changes are looked for a block at a time, as the data needs them
_FIRST_CHANGE = -62_000 * DAY  # in 1800
_CYCLE = 146_097 * DAY  # after 400 years dates fall on the same days of the week, and so do clock changes
_LAST_CYCLE = 47_500 * DAY  # from 2100 on, every zone follows a yearly rule


def to_local(instants: Array, zone: str) -> Array:
    return instants + offsets_at(instants, zone)


def to_instants(local: Array, zone: str, preferred: Array | None = None) -> Array:
    """A repeated time takes the `preferred` offset, or else comes first. A skipped one moves on by the gap's length."""
    before, after = offsets_at(local - DAY, zone), offsets_at(local + DAY, zone)
    if np.array_equal(before, after):
        return local - before
    fits_before = offsets_at(local - before, zone) == before
    fits_after = offsets_at(local - after, zone) == after
    wants_after = ~fits_before if preferred is None else ~fits_before | (preferred == after)
    return local - np.where(fits_after & wants_after, after, before)


def day_starts(days: Array, zone: str, preferred: Array | None = None) -> Array:
    """The first instant of each day, which is that of the clock change if midnight is skipped."""
    midnights = days.astype(np.int64) * DAY
    instants = to_instants(midnights, zone, preferred)
    skipped = np.flatnonzero(to_local(instants, zone) != midnights)
    if len(skipped):
        folded = _folded(instants[skipped])
        changes, _ = _changes_around(folded, zone)
        instants[skipped] -= folded - changes[np.searchsorted(changes, folded, "right") - 1]
    return instants


def offsets_at(instants: Array, zone: str) -> Array:
    """How far the zone's clocks are ahead of UTC: for each instant, or as one number if it is the same for all."""
    fixed = zone_named(zone).utcoffset(None)
    if fixed is not None or not len(instants):
        return np.array((fixed or timedelta()) // timedelta(microseconds=1))
    folded = _folded(instants)
    changes, offsets = _changes_around(folded, zone)
    return offsets[np.searchsorted(changes, folded, "right")] if len(changes) else np.array(offsets[0])


def _folded(instants: Array) -> Array:
    """Instants with the same offsets, in the centuries that are looked up."""
    if instants.min() >= _FIRST_CHANGE and instants.max() < _LAST_CYCLE + _CYCLE:
        return instants
    within_cycle = _LAST_CYCLE + (instants - _LAST_CYCLE) % _CYCLE
    return np.where(instants > _LAST_CYCLE, within_cycle, np.maximum(instants, _FIRST_CHANGE))


def _changes_around(instants: Array, zone: str) -> tuple[Array, Array]:
    """The instants of clock changes, and the offsets before, between and after them."""
    first, last = (int(end) // (_DAYS_A_BLOCK * DAY) for end in (instants.min() - DAY, instants.max()))
    changes = [change for block in range(first, last + 1) for change in _changes_in(block, zone)]
    offsets = [_offset(first * _DAYS_A_BLOCK * 86_400, zone), *(offset for _, offset in changes)]
    return np.array([second for second, _ in changes], np.int64) * SECOND, np.array(offsets, np.int64) * SECOND


@cache
def _changes_in(block: int, zone: str) -> list[tuple[int, int]]:
    """The second of each change and the offset that it brings. Python tells only the offset at an instant."""
    days = [(block * _DAYS_A_BLOCK + day) * 86_400 for day in range(_DAYS_A_BLOCK + 1)]
    offsets = {second: _offset(second, zone) for second in days}
    changed = [(start, end) for start, end in pairwise(days) if offsets[start] != offsets[end]]
    return [(_first_second_with(offsets[end], start, end, zone), offsets[end]) for start, end in changed]


def _first_second_with(offset: int, start: int, end: int, zone: str) -> int:
    return start + bisect_left(range(start, end), True, key=lambda second: _offset(second, zone) == offset)


def _offset(second: int, zone: str) -> int:
    ahead = (EPOCH + timedelta(seconds=second)).astimezone(zone_named(zone)).utcoffset()
    return (ahead or timedelta()) // timedelta(seconds=1)
