"""The options of the data source `sketch_partials`, which are all text."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass

from sparksketch.errors import SketchError
from sparksketch.sketches.base import Sketch
from sparksketch.sketches.registry import of_kind

_KNOWN = ("path", "columns", "by", "kind", "k", "weight", "filter", "format", "base_path", "memory")
_SYNONYMS = {"basepath": "base_path"}  # as Spark's own readers spell it
_MANY_PATHS = "paths"  # how Spark passes on a list that was given to `load`
_FORMATS = ("parquet",)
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

    @classmethod
    def of(cls, options: Mapping[str, str]) -> PartialsOptions:
        given = {_SYNONYMS.get(name.lower(), name.lower()): value for name, value in options.items() if value.strip()}
        for name in given.keys() - {*_KNOWN, _MANY_PATHS}:
            raise SketchError(f"there is no option {name!r}; the options are {', '.join(_KNOWN)}")
        if not given:
            raise SketchError("it got no options. Spark drops those of a catalog table, so use CREATE TEMP VIEW")
        paths = [*json.loads(given.get(_MANY_PATHS, "[]")), *([given["path"]] if "path" in given else [])]
        if not paths or "columns" not in given:
            raise SketchError("the options path and columns are needed")
        if given.get("format", _FORMATS[0]).lower() not in _FORMATS:
            raise SketchError(f"format must be {' or '.join(_FORMATS)}, not {given['format']!r}")
        weights = _names(given, "weight")
        if len(weights) > 1:
            raise SketchError(f"weight must name one column, not {given['weight']!r}")
        return cls(
            paths=paths,
            columns=_names(given, "columns"),
            by=_names(given, "by"),
            using=of_kind(given.get("kind", "kll").strip(), _k(given.get("k"))),
            weight=weights[0] if weights else None,
            filter=given.get("filter"),
            base_path=given.get("base_path"),
            memory=given.get("memory"),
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


def _k(text: str | None) -> int | None:
    if text is not None and not re.fullmatch(r"\s*[0-9]{1,18}\s*", text):
        raise SketchError(f"k must be a whole number, not {text!r}")
    return None if text is None else int(text)
