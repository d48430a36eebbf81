"""A quiet Spark on this machine, for the notebooks. On a cluster, use `ss.setup(spark)` on its own session."""

from __future__ import annotations

import os
import sys
import warnings

from pyspark.sql import SparkSession

import sparksketch as ss


def start() -> SparkSession:
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    builder = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.execution.arrow.pyspark.enabled", "true")
    )
    # The JVM keeps the standard error that it starts with, and Jupyter would copy its log into the cells.
    # A failed job still raises in Python, with the cause.
    own = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        return ss.setup(builder.getOrCreate())
    finally:
        os.dup2(own, 2)
        os.close(own)
