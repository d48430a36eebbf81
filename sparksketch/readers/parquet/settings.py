"""The settings of a Spark session that change what `spark.read.parquet` gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import pyarrow as pa

from sparksketch.readers.times import parse_instants


class Session(Protocol):
    """What the driver asks of Spark, and only when the answer matters. Names lack their `spark.sql.` prefix."""

    def setting(self, name: str, default: str) -> str: ...

    def is_enabled(self, name: str, default: bool = False) -> bool: ...

    def parse_times(self, texts: Sequence[str | None]) -> pa.Array:
        """Times in the session's zone, as an array of INSTANT."""

    @property
    def release(self) -> tuple[int, int]: ...

    @property
    def reads_pandas_times(self) -> bool:
        """Whether times that Spark refuses are read: timestamps in nanoseconds, and times of day marked as UTC."""


@dataclass(frozen=True)
class DefaultSession:
    """Spark 4's defaults, for a scan without Spark. It also reads the times that pandas writes."""

    time_zone: str
    release: tuple[int, int] = (4, 3)
    reads_pandas_times: bool = True

    def setting(self, name: str, default: str) -> str:
        return {"session.timeZone": self.time_zone, "timeType.enabled": "true"}.get(name, default)

    def is_enabled(self, name: str, default: bool = False) -> bool:
        return self.setting(name, str(default)).lower() == "true"

    def parse_times(self, texts: Sequence[str | None]) -> pa.Array:
        return parse_instants(texts, lambda: self.time_zone)


@dataclass(frozen=True)
class FileSettings:
    """The settings that executors need in order to read a file."""

    case_sensitive: bool
    binary_as_string: bool
    infer_ntz: bool
    int96_as_timestamp: bool
    int96_conversion: bool
    datetime_rebase: str
    int96_rebase: str
    fails_on_early_dates_by_default: bool
    match_field_ids: bool
    ignore_missing_ids: bool
    unknown_is_void: bool
    time_digits: int  # the finest TIME that the session reads, or 0 if it has no such type
    reads_pandas_times: bool

    @classmethod
    def of(cls, session: Session) -> FileSettings:
        is_spark_3 = session.release < (4, 0)
        rebase = "EXCEPTION" if is_spark_3 else "CORRECTED"
        match_field_ids = session.is_enabled("parquet.fieldId.read.enabled")
        return cls(
            case_sensitive=session.is_enabled("caseSensitive"),
            binary_as_string=session.is_enabled("parquet.binaryAsString"),
            infer_ntz=session.is_enabled("parquet.inferTimestampNTZ.enabled", True),
            int96_as_timestamp=session.is_enabled("parquet.int96AsTimestamp", True),
            int96_conversion=session.is_enabled("parquet.int96TimestampConversion"),
            datetime_rebase=session.setting("parquet.datetimeRebaseModeInRead", rebase).upper(),
            int96_rebase=session.setting("parquet.int96RebaseModeInRead", rebase).upper(),
            fails_on_early_dates_by_default=is_spark_3,
            match_field_ids=match_field_ids,
            ignore_missing_ids=match_field_ids and session.is_enabled("parquet.fieldId.read.ignoreMissing"),
            unknown_is_void=_unknown_is_void(session),
            time_digits=_time_digits(session),
            reads_pandas_times=session.reads_pandas_times,
        )


def _unknown_is_void(session: Session) -> bool:
    if session.release < (4, 1):
        return False
    # The first releases of 4.1 lack the setting, and act as if it were on.
    return session.is_enabled("parquet.reader.respectUnknownTypeAnnotation.enabled", session.release == (4, 1))


def _time_digits(session: Session) -> int:
    if session.release < (4, 1) or not session.is_enabled("timeType.enabled"):
        return 0
    return 9 if session.release >= (4, 3) else 6
