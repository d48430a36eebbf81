"""The options of the data source `sketch_partials`, which are all text."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass

from sparksketch.errors import SketchError
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.registry import of_kind

_COMMON = ("path", "columns", "by", "kind", "k", "weight", "filter", "with_columns", "format", "memory")
_OF_FORMAT = {
    "parquet": ("base_path",),
    "delta": ("version", "timestamp", "storage_options"),
    "iceberg": ("snapshot_id", "storage_options"),
}
_KNOWN = tuple(dict.fromkeys(name for names in (_COMMON, *_OF_FORMAT.values()) for name in names))
# As Spark's own readers spell them.
_SYNONYMS = {"basepath": "base_path", "versionasof": "version", "timestampasof": "timestamp"}
_SYNONYMS |= {"snapshot-id": "snapshot_id"}
_MANY_PATHS = "paths"  # how Spark passes on a list that was given to `load`
_STORAGE = "storage_options."  # in front of a single one, whose value Spark can then hide by its name
_PIECE = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|.", re.DOTALL)
_NAMED = re.compile(r"(.*[\s)`])AS(?:\s+(\w+)|\s*`((?:[^`]|``)+)`)\s*", re.DOTALL | re.IGNORECASE)
_NAME = r"\s*(?:`((?:[^`]|``)+)`|([^,`\s](?:[^,]*[^,\s])?))\s*"


@dataclass(frozen=True)
class PartialsOptions:
    paths: list[str]
    columns: list[str]
    by: list[str]
    using: Sketch
    weight: str | None
    filter: str | None
    base_path: str | None
    memory: str | None
    with_columns: list[tuple[str, str]]  # each name and its expression
    format: str
    version: int | None
    timestamp: str | None
    snapshot_id: int | None
    storage_options: dict[str, str]

    @classmethod
    def of(cls, options: Mapping[str, str]) -> PartialsOptions:
        given = {_SYNONYMS.get(name.lower(), name.lower()): value for name, value in options.items() if value.strip()}
        named = {"storage_options" if name.startswith(_STORAGE) else name for name in given} - {_MANY_PATHS}
        for name in named - set(_KNOWN):
            raise SketchError(f"there is no option {name!r}; the options are {', '.join(_KNOWN)}")
        if not given:
            raise SketchError("it got no options. Spark drops those of a catalog table, so use CREATE TEMP VIEW")
        paths = [*json.loads(given.get(_MANY_PATHS, "[]")), *([given["path"]] if "path" in given else [])]
        if not paths or "columns" not in given:
            raise SketchError("the options path and columns are needed")
        form = given.get("format", "parquet").strip().lower()
        if form not in _OF_FORMAT:
            raise SketchError(f"format must be parquet, delta or iceberg, not {given['format']!r}")
        for name in named - {*_COMMON, *_OF_FORMAT[form]}:
            raise SketchError(f"the format {form} has no option {name}")
        if form != "parquet" and len(paths) > 1:
            raise SketchError(f"the format {form} takes one path, that of the table")
        weights = _names(given, "weight")
        if len(weights) > 1:
            raise SketchError(f"weight must name one column, not {given['weight']!r}")
        return cls(
            paths=paths,
            columns=_names(given, "columns"),
            by=_names(given, "by"),
            using=of_kind(given.get("kind", "kll").strip(), _number(given, "k")),
            weight=weights[0] if weights else None,
            filter=given.get("filter"),
            base_path=given.get("base_path"),
            memory=given.get("memory"),
            with_columns=_named_expressions(given.get("with_columns")),
            format=form,
            version=_number(given, "version"),
            timestamp=given.get("timestamp"),
            snapshot_id=_number(given, "snapshot_id"),
            storage_options=_storage_options(given),
        )


def _names(options: Mapping[str, str], option: str) -> list[str]:
    """Names between commas. As in SQL, backticks hold any name."""
    text, names = options.get(option, ""), []
    pattern, at = re.compile(f"{_NAME}(?:,(?!$)|$)"), 0
    while at < len(text):
        found = pattern.match(text, at)
        if found is None:
            raise SketchError(f"{option} must be names between commas, each bare or in backticks, not {text!r}")
        names.append(found[2] or found[1].replace("``", "`"))
        at = found.end()
    return names


def _number(options: Mapping[str, str], option: str) -> int | None:
    text = options.get(option)
    if text is not None and not re.fullmatch(r"\s*-?[0-9]{1,19}\s*", text):
        raise SketchError(f"{option} must be a whole number, not {text!r}")
    return None if text is None else int(text)


def _named_expressions(text: str | None) -> list[tuple[str, str]]:
    named = []
    for item in [] if text is None else _between_commas(text):
        found = _NAMED.fullmatch(item)
        if found is None:
            raise SketchError(f"with_columns must be a list such as 'date(ts) AS day, v * 2 AS w', not {text!r}")
        named.append((found[2] or found[3].replace("``", "`"), found[1]))
    return named


def _between_commas(text: str) -> list[str]:
    """Commas in brackets or quotes do not count."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += {"(": 1, ")": -1}.get(piece, 0)
        if piece == "," and not depth:
            items.append("")
        else:
            items[-1] += piece
    return items


def _storage_options(options: Mapping[str, str]) -> dict[str, str]:
    try:
        together = json.loads(options.get("storage_options", "{}"))
    except ValueError:
        together = None
    if not isinstance(together, dict):  # the text is not shown, as it may hold a secret
        raise SketchError(f"storage_options must be a JSON object; or give each as an option {_STORAGE}NAME")
    return together | {name.removeprefix(_STORAGE): text for name, text in options.items() if name.startswith(_STORAGE)}
