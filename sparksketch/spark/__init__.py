"""Verbs, column functions and the Parquet scan: the only part of the library that imports PySpark."""

from importlib.util import find_spec

from sparksketch.errors import MissingDependencyError

if find_spec("pyspark") is None:
    raise MissingDependencyError("this needs PySpark 3.5 or newer: pip install pyspark")
