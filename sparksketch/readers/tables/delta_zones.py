"""Timestamps that partition a Delta table. Spark reads those that name no zone in the session's, `deltalake` in UTC.

The library does not tell which they are, so their text is looked up in the log. A file's partition never changes, so
any action that adds the file will do.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.readers.parquet.reader import opened
from sparksketch.readers.parquet.schema import Json
from sparksketch.readers.parquet.settings import Session
from sparksketch.readers.tables.delta_store import DeltaStore

_UTC = ("UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z", "+00:00")


def in_session_zone(in_utc: pa.Array, name: str, paths: Sequence[str], store: DeltaStore, session: Session) -> pa.Array:
    """One partition column, by its name in the log, for the files that the log has under `paths`."""
    if session.setting("session.timeZone", "UTC") in _UTC:
        return in_utc
    texts: dict[str, str | None] = {}
    missing = set(paths)
    for log_file in store.log_files():
        if not missing:
            break
        for add in _adds(store, log_file):
            if add["path"] in missing:
                missing.remove(add["path"])
                values = {key.lower(): text for key, text in dict(add["partitionValues"]).items()}
                texts[add["path"]] = values.get(name.lower()) or None
    if missing:
        raise SketchError(f"the log no longer has the partition of {min(missing)!r}")
    return session.parse_times([texts[path] for path in paths])


def _adds(store: DeltaStore, path: str) -> Iterator[Json]:
    if path.endswith(".json"):
        with store.open_input_file(path) as source:
            actions = [json.loads(line) for line in source.read().splitlines() if line.strip()]
    else:
        with opened(store, path) as checkpoint:
            actions = checkpoint.read(["add.path", "add.partitionValues"]).to_pylist()
    return (action["add"] for action in actions if action.get("add"))
