"""Mergeable quantile sketches for Apache Spark. Importing this loads neither PySpark nor Matplotlib."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from sparksketch.errors import (
    CoarseWarning,
    EmptySketchError,
    FormatError,
    LeftOutWarning,
    MergeError,
    MissingDependencyError,
    SketchError,
)

if TYPE_CHECKING:
    from sparksketch.plans.scan import ParquetScan
    from sparksketch.sketches.base import Sketch
    from sparksketch.sketches.classic import ClassicSketch
    from sparksketch.sketches.hdigest import HDigest
    from sparksketch.sketches.kll import KllSketch
    from sparksketch.sketches.registry import (
        KsResult,
        from_bytes,
        from_datasketches,
        ks_test,
        of_kind,
        psi,
        wasserstein,
    )
    from sparksketch.sketches.req import ReqSketch
    from sparksketch.sketches.tdigest import TDigest
    from sparksketch.spark.session import setup
    from sparksketch.verbs.aggregating import build, collect, compare, describe, merge, quantiles, rolling
    from sparksketch.verbs.ranking import with_bucket, with_rank
    from sparksketch.verbs.scans import scan_delta, scan_iceberg, scan_parquet

__version__ = "0.1.0"

__all__ = [
    "ClassicSketch",
    "CoarseWarning",
    "EmptySketchError",
    "FormatError",
    "HDigest",
    "KllSketch",
    "KsResult",
    "LeftOutWarning",
    "MergeError",
    "MissingDependencyError",
    "ParquetScan",
    "ReqSketch",
    "Sketch",
    "SketchError",
    "TDigest",
    "build",
    "collect",
    "compare",
    "describe",
    "from_bytes",
    "from_datasketches",
    "ks_test",
    "merge",
    "of_kind",
    "psi",
    "quantiles",
    "rolling",
    "scan_delta",
    "scan_iceberg",
    "scan_parquet",
    "setup",
    "wasserstein",
    "with_bucket",
    "with_rank",
]

# Names load on first use, so that `sparksketch --help` is instant and the sketches work without PySpark.
_HOMES = {
    "verbs.ranking": ("with_bucket", "with_rank"),
    "plans.scan": ("ParquetScan",),
    "verbs.scans": ("scan_delta", "scan_iceberg", "scan_parquet"),
    "spark.session": ("setup",),
    "verbs.aggregating": ("build", "collect", "compare", "describe", "merge", "quantiles", "rolling"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("functions", "plot"):
            return import_module(f"{__name__}.{name}")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), "sketches.registry")
        globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
