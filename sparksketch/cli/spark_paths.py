"""Files as Spark must be told of them. It takes every path for a glob, and one with no scheme for one of its own."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import reduce

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.readers import globs
from sparksketch.readers.files import FoundFiles


def read_parquet(spark: SparkSession, inputs: FoundFiles, schema: T.StructType | None) -> DataFrame:
    """The very files that were listed, with the columns that their folders give."""
    by_base: dict[str | None, list[str]] = defaultdict(list)
    for file in inputs.files:
        base = uri_of(inputs, file.root) if file.partition else None
        by_base[base].append(globs.escape(uri_of(inputs, file.path)))
    frames = []
    for base, files in by_base.items():
        reader = spark.read if schema is None else spark.read.schema(schema)
        frames.append((reader if base is None else reader.option("basePath", base)).parquet(*files))
    return reduce(lambda first, second: first.unionByName(second), frames)


def uri_of(inputs: FoundFiles, path: str) -> str:
    """A path of PyArrow's file system as a Hadoop path, in which nothing is percent-encoded."""
    for given, located in inputs.located.items():
        uri = re.match(r"(?P<origin>(?!file:)[a-zA-Z][\w+.-]+://[^/]*)(?P<rest>.*)", given)
        if uri is None:
            return "file:///" + path.lstrip("/")
        if re.search(r"\?\w+=", given):
            raise SketchError(
                "these columns must be read by Spark, which does not take a URI's options: "
                "leave them out, and set them with --conf"
            )
        # PyArrow's paths start with the bucket or container on an object store, and not with the host on HDFS.
        folders = _parts(located)
        bucket = folders[: len(folders) - len(_parts(uri["rest"]))]
        if _parts(path)[: len(bucket)] == bucket:
            return "/".join([uri["origin"], *_parts(path)[len(bucket) :]])
    raise SketchError(f"cannot tell Spark where {path} is: name it by a URI with no wildcard in its bucket")


def _parts(path: str) -> list[str]:
    return [part for part in path.split("/") if part]
