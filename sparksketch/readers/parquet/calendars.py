"""Early dates and times that Spark would move from the Julian calendar to the Gregorian. A scan refuses them."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.readers.arrow_types import INSTANT
from sparksketch.readers.parquet.settings import FileSettings

# The calendars agree on days from 1582-10-15, and on times, in every zone, from 1900.
_FIRST_SAFE_DAY = -141_427
_FIRST_SAFE_MICROSECOND = -2_208_988_800 * 10**6


def calendar_doubt(metadata: pq.FileMetaData, settings: FileSettings, *, int96: bool) -> str | None:
    """Why a file's early values cannot be taken as they are stored, if that is so. INT96 has rules of its own."""
    noted = metadata.metadata or {}
    version = noted.get(b"org.apache.spark.version")
    if version is not None:
        first_gregorian = b"3.1.0" if int96 else b"3.0.0"
        legacy_mark = b"org.apache.spark.legacyINT96" if int96 else b"org.apache.spark.legacyDateTime"
        is_legacy = version < first_gregorian or legacy_mark in noted
        return f"Spark {version.decode(errors='replace')} wrote them in its legacy calendar" if is_legacy else None
    mode = settings.int96_rebase if int96 else settings.datetime_rebase
    by_arrow = (metadata.created_by or "").startswith("parquet-cpp")  # which has only ever known one calendar
    if mode == "CORRECTED" or (mode == "EXCEPTION" and settings.fails_on_early_dates_by_default and by_arrow):
        return None
    setting = "int96RebaseModeInRead" if int96 else "datetimeRebaseModeInRead"
    return f"the file does not name its calendar, and spark.sql.parquet.{setting} is {mode}"


def has_early_values(array: pa.Array) -> bool:
    """Timestamps without a zone never count: Spark has them in one calendar only."""
    kind = array.type
    if pa.types.is_struct(kind):
        return any(map(has_early_values, array.flatten()))
    if pa.types.is_list(kind):
        return has_early_values(array.flatten())
    if kind == pa.date32():
        return _has_less(array.view(pa.int32()), _FIRST_SAFE_DAY)
    return kind == INSTANT and _has_less(array.view(pa.int64()), _FIRST_SAFE_MICROSECOND)


def _has_less(numbers: pa.Array, limit: int) -> bool:
    least = pc.min(numbers).as_py()
    return least is not None and least < limit
