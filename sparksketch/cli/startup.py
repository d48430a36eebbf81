"""Sparing a small command the import of pandas, which would take longer than all its work."""

from __future__ import annotations

import sys


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None, /) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def keep_arrow_from_pandas() -> None:
    """PyArrow tries once to import it. It can then make no pandas objects, so the process must be ours alone."""
    import pyarrow as pa

    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)
