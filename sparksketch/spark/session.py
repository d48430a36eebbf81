"""`setup`: the one call that changes a Spark session."""

from __future__ import annotations

import atexit
import shutil
import tempfile
import weakref
import zipfile
from functools import cache
from pathlib import Path

from pyspark.sql import SparkSession

from sparksketch.errors import SketchError
from sparksketch.spark import compat, udfs
from sparksketch.spark.table_function import sketch_partials

_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
# At exactly this value Spark stops measuring an Arrow batch after each row. The limit on rows still holds.
_UNMEASURED = str(2**31 - 1)
_PACKAGE = Path(__file__).parent.parent
_shipped: weakref.WeakSet[object] = weakref.WeakSet()


def setup(spark: SparkSession, *, sql: bool = True, arrow: bool = True, ship: bool = True) -> SparkSession:
    """Prepare a session, and return it. Calling it again is harmless, and the Python interface works without it.

    - `sql` registers the `sketch_*` functions and the data source, in this session only.
    - `arrow` lifts `spark.sql.execution.arrow.maxBytesPerBatch` unless it was set, which hands rows to Python
      up to about twice as fast. It holds for every Python UDF in the session.
    - `ship` sends this package to the executors. They need NumPy, PyArrow and pandas of their own.
    """
    if not hasattr(spark, "udf"):
        raise SketchError(f"setup takes a SparkSession, not {type(spark).__name__}")
    if ship:  # first: a function takes along the files that were shipped when it was registered
        _ship(spark)
    if arrow:
        compat.try_to_set(spark, _BATCH_BYTES, _UNMEASURED, unless_set=True)
    if sql:
        for name, udf in udfs.for_sql():
            spark.udf.register(name, udf)
        spark.udtf.register("sketch_partials", sketch_partials())
    if sql and compat.HAS_DATA_SOURCES:
        from sparksketch.spark.data_source import register_data_source  # it cannot be imported on Spark 3.5

        register_data_source(spark)
    return spark


def _ship(spark: SparkSession) -> None:
    # Imported from an archive, as with --py-files, the package has been shipped already.
    owner = spark if compat.is_connect(spark) else spark.sparkContext
    if _PACKAGE.is_dir() and owner not in _shipped:
        compat.add_python_archive(spark, _archive())
        _shipped.add(owner)


@cache
def _archive() -> str:
    folder = tempfile.mkdtemp(prefix="sparksketch-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"{Path(folder).name}.zip")  # a name of its own, as Spark refuses two files with one name
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for source in sorted(_PACKAGE.rglob("*.py")):
            archive.write(source, source.relative_to(_PACKAGE.parent))
    return str(path)
