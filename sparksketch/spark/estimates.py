"""How large a DataFrame is, judged without running a job."""

from __future__ import annotations

import re

from pyspark.sql import DataFrame

from sparksketch.spark import compat

_PARTITION_BYTES = 128 << 20


def estimate_partitions(frame: DataFrame) -> float:
    """The most in the plan, or those of the bytes that it reads. Spark tells neither but in the plan's text."""
    plan = compat.plan_text(frame)
    counts = [int(n) for n in re.findall(r"(?:splits=|Exchange \w+\((?:.*?, )?)(\d+)(?:\)|$)", plan, re.MULTILINE)]
    sizes = re.findall(r"- (?:Relation|RelationV2|HiveTableRelation).*sizeInBytes=([\d.]+) ([KMGTP]?)i?B", plan)
    size = sum(float(number) * 1024 ** " KMGTP".index(unit or " ") for number, unit in sizes)
    # With no exchange and no adaptive plan, asking for the RDD runs nothing.
    if "ExistingRDD" in plan and not compat.is_connect(frame) and not re.search("Exchange|Adaptive|Subquery", plan):
        counts.append(frame.rdd.getNumPartitions())
    return max([size / _PARTITION_BYTES, *counts])
