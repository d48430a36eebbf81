"""Sketches of a stream by key and minute, beside Spark's own KLL aggregate."""

from __future__ import annotations

import statistics
import tempfile
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import sparksketch as ss
from benchmarks.harness import Bench, table
from sparksketch import functions as SF

_BATCH_ROWS, _WARM_UP = 1_000_000, 3
_SCALE = 4  # each file has half a batch, so this makes eight batches


def in_one_minute(random: np.random.Generator, rows: int) -> dict[str, Any]:
    times = pa.array(1_700_000_040_000_000 + random.integers(0, 60_000_000, rows)).view(pa.timestamp("us", "UTC"))
    keys = random.integers(0, 20_000, rows)
    return {"ts": times, "g1000": keys % 1000, "g20000": keys, "v": random.lognormal(size=rows)}


def _rows_a_second(counts: DataFrame, total: int) -> float:
    """In the median batch after the warm-up. `counts` has each updated sketch's n."""
    sums = []
    with tempfile.TemporaryDirectory() as checkpoint:
        writer = counts.writeStream.outputMode("update").option("checkpointLocation", checkpoint)
        writer = writer.foreachBatch(lambda batch, _: sums.append(batch.agg(F.sum("n")).first()[0]))
        query = writer.trigger(availableNow=True).start()
        query.awaitTermination()
    if max(filter(None, sums)) != total:
        raise AssertionError(f"the sketches hold {sums} rows")
    batches = [each for each in query.recentProgress if each["numInputRows"]][_WARM_UP:]
    return statistics.median(1000 * _BATCH_ROWS / each["durationMs"]["triggerExecution"] for each in batches)


def run(bench: Bench) -> None:
    spark, path = bench.spark, bench.files(in_one_minute, _SCALE, 2 * _BATCH_ROWS)
    source = spark.readStream.schema(spark.read.parquet(path).schema).option("maxFilesPerTrigger", 2).parquet(path)
    source, rows = source.withWatermark("ts", "1 minute"), []
    spark.conf.set("spark.sql.shuffle.partitions", "2")
    for keys in (1000, 20_000):
        by = [F.window("ts", "1 minute"), f"g{keys}"]
        theirs = source.groupBy(*by).agg(F.expr("kll_sketch_get_n_double(kll_sketch_agg_double(v)) AS n"))
        ours = ss.build(source, "v", by, output_mode="update").select(SF.sketch_n("v_sketch").alias("n"))
        runs = [
            [_rows_a_second(each, 2 * _SCALE * _BATCH_ROWS) for each in (theirs, ours)] for _ in range(bench.repeats)
        ]
        spark_rate, our_rate = np.max(runs, axis=0)
        rows.append([f"{keys:,}", f"{spark_rate:,.0f}", f"{our_rate:,.0f}", f"{our_rate / spark_rate:.2f}"])
    spark.conf.unset("spark.sql.shuffle.partitions")
    table("Streams, in rows a second", ["Keys", "`kll_sketch_agg_double`", "`build`", "Times as fast"], rows)
