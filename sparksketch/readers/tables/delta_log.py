"""Opening a Delta table at a version or a time."""

from __future__ import annotations

from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from sparksketch.errors import SketchError, whole_number
from sparksketch.readers.parquet.settings import Session
from sparksketch.readers.tables.delta_store import DeltaStore
from sparksketch.readers.times import EPOCH

if TYPE_CHECKING:
    from deltalake import DeltaTable

_MILLISECOND = timedelta(milliseconds=1)
# A variant column is refused on its own.
_HONOURED = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
_HONOURED |= {
    f"{name}{end}" for name in ("typeWidening", "variantType", "variantShredding") for end in ("", "-preview")
}


def open_table(store: DeltaStore, session: Session, version: int | None, timestamp: str | date | None) -> DeltaTable:
    from deltalake import DeltaTable

    if version is not None and timestamp is not None:
        raise SketchError("give a version or a timestamp, not both")
    if store.is_local and unquote(store.root) != store.root:
        raise SketchError(f"deltalake would take the folder {store.root!r} for {unquote(store.root)!r}: rename it")
    number = None if version is None else whole_number("version", version, 0, 2**63 - 1)
    uri = f"file://{quote(store.root)}" if store.is_local and store.root.startswith("/") else store.root
    table = DeltaTable(uri, number, dict(store.options) or None)
    if number is not None and table.version() != number:
        raise SketchError(f"the table has no version {number}; its latest is {table.version()}")
    if timestamp is not None:
        _travel(table, store, _instant(timestamp, session))
    _refuse_features(table)
    return table


def _instant(timestamp: str | date, session: Session) -> datetime:
    if isinstance(timestamp, datetime) and timestamp.tzinfo is not None:
        return timestamp
    if not isinstance(timestamp, str | date):
        raise SketchError(f"timestamp must be a datetime, a date or text, not {timestamp!r}")
    return EPOCH + timedelta(microseconds=session.parse_times([str(timestamp)])[0].value)


def _travel(table: DeltaTable, store: DeltaStore, instant: datetime) -> None:
    """To the last version that was committed by then. For a time before all of them, the library gives the first."""
    millis = (instant - EPOCH) // _MILLISECOND
    last_untimed = table.version()
    if table.metadata().configuration.get("delta.enableInCommitTimestamps", "").lower() == "true":
        for commit in table.history():
            if commit.get("inCommitTimestamp") is None:
                break
            if commit["inCommitTimestamp"] <= millis:
                table.load_as_version(commit["version"])
                return
            last_untimed = commit["version"] - 1
    if last_untimed >= 0:
        table.load_as_version(EPOCH + millis * _MILLISECOND)
        if table.version() > last_untimed:
            table.load_as_version(last_untimed)
    if last_untimed < 0 or store.commit_time(table.version()) > millis:
        raise SketchError(f"the timestamp {instant.isoformat(' ')} is before the first commit that the table keeps")


def _refuse_features(table: DeltaTable) -> None:
    protocol = table.protocol()
    if protocol.min_reader_version > 3:
        raise SketchError(f"the table needs reader version {protocol.min_reader_version}, and scan_delta is version 3")
    others = sorted(set(protocol.reader_features or ()) - _HONOURED)
    if others:
        raise SketchError(f"scan_delta cannot honour the table feature {', '.join(others)}: use spark.read")
