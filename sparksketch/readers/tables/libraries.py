"""The optional libraries that read tables' logs, their options and their errors."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module

from sparksketch.errors import MissingDependencyError, SketchError

_DECORATION = re.compile(r"\s*\x1b\[31m↳\x1b\[0m\s*")  # between the causes of an error in `deltalake`
_EXTRAS = {"deltalake": "delta", "pyiceberg": "iceberg"}


def require_library(library: str, purpose: str, where: str) -> None:
    try:
        import_module(library)
    except ImportError as error:
        install = f'pip install {library}, or in a clone pip install ".[{_EXTRAS[library]}]",'
        raise MissingDependencyError(f"{purpose} needs {library} {where}: run {install} there ({error})") from None


def checked_options(options: Mapping[str, str] | None) -> dict[str, str]:
    if options is None:
        return {}
    if not (isinstance(options, Mapping) and all(isinstance(text, str) for pair in options.items() for text in pair)):
        raise SketchError("storage_options must be a dict whose keys and values are text")
    return dict(options)


@contextmanager
def library_errors(doing: str) -> Iterator[None]:
    """The libraries raise errors of many classes, down to a bare Exception."""
    try:
        yield
    except SketchError:
        raise
    except Exception as error:
        message = _DECORATION.sub(": ", str(error)).strip()
        raise SketchError(f"cannot {doing}: {message or type(error).__name__}") from error
