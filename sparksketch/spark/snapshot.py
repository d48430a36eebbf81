"""A session's settings, for code that Spark runs with no session at hand: that of a data source."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import SparkSession

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT
from sparksketch.spark import compat
from sparksketch.spark.scan import count_cores, release_of

_PREFIX = "spark.sql."
_ZONE = "session.timeZone"
# Only what bears on reading files is taken along, since other settings may hold passwords.
_TAKEN = ("ansi.", "caseSensitive", "files.", "legacy.time", "parquet.", "parser.", "preserveChar", "sources.", "time")
_VARYING = (_ZONE, "ansi.enabled", "timeType.enabled")  # their defaults follow the machine or the platform
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d))?"
_TIME = re.compile(rf"(\d{{4}}-\d\d-\d\d)(?:[ T](\d\d:\d\d)(:\d\d)?(\.\d{{1,6}})? ?(Z|{_OFFSET}|[A-Za-z][\w/+-]+)?)?")
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


@dataclass
class SessionSnapshot:
    """It notes what it was asked, so that a task can tell whether the session has since changed any of that."""

    release: tuple[int, int]
    cores: int
    settings: Mapping[str, str]  # those that were set
    own_defaults: Mapping[str, str]  # of `_VARYING` settings. One that was set does not show its default
    defaults_of_asked: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, spark: SparkSession) -> SessionSnapshot:
        prefixes = tuple(_PREFIX + start for start in (*_TAKEN, _ZONE))
        changed = compat.changed_settings(spark)
        settings = {name.removeprefix(_PREFIX): value for name, value in changed.items() if name.startswith(prefixes)}
        found = {name: "" if name in settings else compat.setting(spark, _PREFIX + name, "") for name in _VARYING}
        own_defaults = {name: value for name, value in found.items() if value}
        return cls(release_of(spark), count_cores(spark), settings, own_defaults)

    def setting(self, name: str, default: str) -> str:
        default = self.defaults_of_asked[name] = self.own_defaults.get(name, default)
        return self.settings.get(name, default).strip()

    def is_enabled(self, name: str, default: bool = False) -> bool:
        return self.setting(name, str(default)).lower() == "true"

    def parse_times(self, texts: Sequence[str | None]) -> pa.Array:
        micros = {text: self._microseconds(text) for text in set(texts) if text is not None}
        return pa.array([None if text is None else micros[text] for text in texts], pa.int64()).view(INSTANT)

    def _microseconds(self, text: str) -> int:
        found = _TIME.fullmatch(text.strip())
        if found is None:
            raise SketchError(f"{text!r} is not a timestamp of the form 2024-01-31 23:59:59, with or without a zone")
        day, minute, second, fraction, zone = found.groups()[:5]
        try:
            local = datetime.fromisoformat(f"{day} {minute or '00:00'}{second or ':00'}{fraction or '.':0<7}")
        except ValueError:
            raise SketchError(f"{text!r} is not a timestamp") from None
        instant = local.replace(tzinfo=_zone_named(zone or self.setting(_ZONE, "")))
        return (instant - _EPOCH) // timedelta(microseconds=1)

    def require_unchanged(self) -> None:
        """For a task, whose properties hold all that is set in the session of its query."""
        task = TaskContext.get()
        if task is None or task.getLocalProperty(_PREFIX + "execution.id") is None:  # as under `DataFrame.rdd`
            return
        for name, default in self.defaults_of_asked.items():
            then, now = self.settings.get(name, default), task.getLocalProperty(_PREFIX + name) or default
            if then.strip().lower() != now.strip().lower():
                raise SketchError(
                    f"{_PREFIX}{name} has changed since sparksketch.setup, which is when sketch_partials reads the "
                    "session's settings: call setup again, and then create the view again"
                )


def _zone_named(name: str) -> tzinfo:
    if name in ("Z", "UTC", "GMT"):
        return timezone.utc
    try:
        if offset := re.fullmatch(f"(?:UTC|GMT)?{_OFFSET}", name):
            ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(ahead if offset[1] == "+" else -ahead)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SketchError(f"the time zone {name!r} is neither a region such as Europe/Paris nor an offset") from None
