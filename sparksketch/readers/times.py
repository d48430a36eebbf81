"""Times and time zones as people write them, read without Spark."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT

EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d))?"
_TIME = re.compile(rf"(\d{{4}}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(:\d\d)?(\.\d{{1,6}})? ?(Z|{_OFFSET}|[A-Za-z][\w/+-]+)?)?")


def parse_instants(texts: Sequence[str | None], usual_zone: Callable[[], str]) -> pa.Array:
    """An array of INSTANT. `usual_zone` is called only for a text that names no zone."""
    micros = {text: _microseconds(text, usual_zone) for text in set(texts) if text is not None}
    return pa.array([None if text is None else micros[text] for text in texts], pa.int64()).view(INSTANT)


def _microseconds(text: str, usual_zone: Callable[[], str]) -> int:
    found = _TIME.fullmatch(text.strip())
    if found is None:
        raise SketchError(f"{text!r} is not a timestamp of the form 2024-01-31 23:59:59, with or without a zone")
    day, minute, second, fraction, zone = found.groups()[:5]
    try:
        local = datetime.fromisoformat(f"{day} {minute or '00:00'}{second or ':00'}{fraction or '.':0<7}")
    except ValueError:
        raise SketchError(f"{text!r} is not a timestamp") from None
    instant = local.replace(tzinfo=zone_named(zone or usual_zone()))
    return (instant - EPOCH) // timedelta(microseconds=1)


def zone_named(name: str) -> tzinfo:
    if name in ("Z", "UTC", "GMT"):
        return timezone.utc
    try:
        if offset := re.fullmatch(f"(?:UTC|GMT)?{_OFFSET}", name):
            ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(ahead if offset[1] == "+" else -ahead)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SketchError(f"the time zone {name!r} is neither a region such as Europe/Paris nor an offset") from None
