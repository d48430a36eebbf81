"""A session's settings, for code that Spark runs with no session at hand: that of a data source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import SparkSession

from sparksketch.errors import SketchError
from sparksketch.readers.times import parse_instants
from sparksketch.spark import compat
from sparksketch.spark.scan import count_cores, release_of

_PREFIX = "spark.sql."
_ZONE = "session.timeZone"
# Only what bears on reading files is taken along, since other settings may hold passwords.
_TAKEN = ("ansi.", "caseSensitive", "files.", "legacy.time", "parquet.", "parser.", "preserveChar", "sources.", "time")
_TAKEN_TO_COMPUTE = ("decimalOperations.", "legacy.literal.")
_VARYING = (_ZONE, "ansi.enabled", "timeType.enabled")  # their defaults follow the machine or the platform


@dataclass
class SessionSnapshot:
    """It notes what it was asked, so that a task can tell whether the session has since changed any of that."""

    release: tuple[int, int]
    cores: int
    settings: Mapping[str, str]  # those that were set
    own_defaults: Mapping[str, str]  # of `_VARYING` settings. One that was set does not show its default
    defaults_of_asked: dict[str, str] = field(default_factory=dict)
    reads_pandas_times: bool = False

    @classmethod
    def of(cls, spark: SparkSession) -> SessionSnapshot:
        prefixes = tuple(_PREFIX + start for start in (*_TAKEN, *_TAKEN_TO_COMPUTE, _ZONE))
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
        return parse_instants(texts, lambda: self.setting(_ZONE, ""))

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
