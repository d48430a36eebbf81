"""The session's settings that decide what an expression gives. Each is asked for only where it matters."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.errors import SketchError
from sparksketch.readers.parquet.settings import Session
from sparksketch.readers.times import zone_named


@dataclass(frozen=True)
class SqlRules:
    session: Session

    @property
    def is_ansi(self) -> bool:
        return self.session.is_enabled("ansi.enabled", self.session.release >= (4, 0))

    @property
    def zone(self) -> str:
        name = self.session.setting("session.timeZone", "")
        zone_named(name)
        return name

    @property
    def timestamps_are_local(self) -> bool:
        return self.session.setting("timestampType", "TIMESTAMP_LTZ").upper() == "TIMESTAMP_NTZ"

    def require_usual(self, name: str, usual: bool) -> None:
        if self.session.is_enabled(name, usual) != usual:
            raise SketchError(f"a scan does not follow spark.sql.{name}={str(not usual).lower()}")


def any_true(flags: pa.BooleanArray) -> bool:
    return bool(pc.any(flags).as_py())  # `true_count` can crash PyArrow 14


def without(values: pa.Array, bad: pa.BooleanArray, problem: str, *, fails: bool) -> pa.Array:
    """Values that have no result become NULL, or in ANSI mode fail the job. `problem` has `{}` for one of them."""
    bad = pc.and_(bad, values.is_valid()).fill_null(False)
    if not any_true(bad):
        return values
    if fails:
        shown = problem.format(repr(str(values.filter(bad)[0])[:60]))
        raise SketchError(f"{shown}, which is an error in ANSI mode")
    return pc.if_else(bad, pa.scalar(None, values.type), values)
