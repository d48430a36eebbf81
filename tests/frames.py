"""Small helpers for the Spark tests."""

import contextlib
import io

import pytest
from pyspark.sql import functions as F

from sparksketch.spark import compat

needs_arrow_udfs = pytest.mark.skipif(not compat.HAS_ARROW_UDFS, reason="needs Spark 4.1")


def rows(frame):
    """The rows as tuples, in an order that does not depend on Spark."""
    found = (tuple(bytes(v) if isinstance(v, bytearray) else v for v in row) for row in frame.collect())
    return sorted(found, key=repr)


def plan(frame):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        frame.explain()
    return text.getvalue()


def events(spark, n=20_000, partitions=3, groups=4):
    """Key g has the values g, g + groups, g + 2 * groups, ... as doubles."""
    return spark.range(0, n, 1, partitions).select(
        (F.col("id") % groups).alias("k"), F.col("id").cast("double").alias("v")
    )


def of_items(spark, dtype, items):
    """A column v of the items and a NULL. They go in as text, past the local time of Python's datetime."""
    if dtype.split("(")[0] == "time" and not compat.HAS_TIME:
        pytest.skip("TIME needs Spark 4.1")
    if dtype == "interval year to month":
        months = [int(item.astype(int)) for item in items]
        texts = [f"{'-' * (count < 0)}{abs(count) // 12}-{abs(count) % 12}" for count in months]
    elif dtype.startswith("interval"):
        texts = [f"{'-' * (item.days < 0)}{abs(item).days} {abs(item) % type(item)(1)!s}" for item in items]
    else:
        texts = [str(item) for item in items]
    frame = spark.createDataFrame([*enumerate(texts), (len(texts), None)], "i int, v string")
    return frame.select("i", F.col("v").cast(dtype).alias("v"))


def as_text(frame):
    names = [f"c{i}" for i in range(len(frame.columns))]
    frame = frame.toDF(*names)
    return rows(frame.select(*(F.hex(c) if kind == "binary" else F.col(c).cast("string") for c, kind in frame.dtypes)))


@contextlib.contextmanager
def fails(*fragments):
    """The job fails on an executor, with a message that has all the fragments."""
    with pytest.raises(Exception) as caught:
        yield
    for fragment in fragments:
        assert fragment in str(caught.value)
