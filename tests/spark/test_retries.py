"""A rerun task must send each row where its first try did, even if its input came in another order."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from frames import plan, rows
from pyspark import TaskContext
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch.cli import transfer

KEYS, ROWS_A_KEY, REDUCERS = 20, 3000, 4


@pytest.fixture
def old_spark(settings):
    """Up to 4.1, Spark does not notice that a rerun task wrote something else."""
    settings(
        {
            "spark.sql.adaptive.enabled": "false",
            "spark.sql.shuffle.partitions": str(REDUCERS),
            "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
            "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
        }
    )


def in_any_order(spark, folder):
    """Each try of a task gets its rows in a new order, which changes its sketches, and leaves a file in `folder`."""

    def permuted(batches):
        tries = len(list(folder.glob("try *")))
        (folder / f"try {TaskContext.get().taskAttemptId()}").touch()
        for batch in batches:
            yield batch.take(np.random.default_rng(tries).permutation(len(batch)))

    data = spark.range(0, KEYS * ROWS_A_KEY, 1, 3).selectExpr(f"id % {KEYS} AS k", "id AS v")
    return data.mapInArrow(permuted, data.schema)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def first_merge_waits(monkeypatch, frame_class, folder):
    """The second and third reducer of the first merge hold both cores until the file `go` exists."""
    map_in_arrow = frame_class.mapInArrow

    def gate(batches):
        yield from batches
        if TaskContext.get().partitionId() > 0:
            (folder / f"waiting {TaskContext.get().partitionId()}").touch()
            deadline = time.monotonic() + 120
            while not (folder / "go").exists() and time.monotonic() < deadline:
                time.sleep(0.02)

    def gated(frame, function, schema):
        if "Exchange" not in plan(frame):
            return map_in_arrow(frame, function, schema)
        monkeypatch.undo()
        return map_in_arrow(frame, lambda batches: gate(function(batches)), schema)

    monkeypatch.setattr(frame_class, "mapInArrow", gated)


def collect_and_lose_the_map_outputs(spark, frame, folder):
    """Three reducers read the first try's output, and the fourth has the map tasks rerun."""
    tracker = spark._jsc.sc().taskScheduler().mapOutputTracker()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(rows, frame)
        try:
            wait_until(lambda: result.done() or len(list(folder.glob("waiting *"))) == 2)
            shuffles = tracker.shuffleStatuses().keySet().mkString(",").split(",")
            for shuffle in map(int, shuffles):
                if tracker.containsShuffle(shuffle) and tracker.getNumAvailableOutputs(shuffle) >= 3:
                    tracker.unregisterAllMapAndMergeOutput(shuffle)
        finally:
            (folder / "go").touch()
        return result.result()


@pytest.mark.parametrize("tree", [True, False])
def test_lost_map_outputs_lose_no_row_and_count_none_twice(spark, jvm, old_spark, monkeypatch, tmp_path, tree):
    data = in_any_order(spark, tmp_path)
    first_merge_waits(monkeypatch, type(data), tmp_path)
    counts = ss.describe(data, "v", "k", tree=tree, memory="64k").select("k", "count")
    found = collect_and_lose_the_map_outputs(spark, counts, tmp_path)
    assert len(list(tmp_path.glob("try *"))) > 3
    assert sorted(found) == [(key, ROWS_A_KEY) for key in range(KEYS)]


@pytest.mark.parametrize("tree", [True, False])
def test_nor_do_they_in_a_roll_up(spark, jvm, old_spark, monkeypatch, tmp_path, tree):
    one = F.lit(ss.KllSketch().update([1.0]).to_bytes())
    data = in_any_order(spark, tmp_path).select("k", one.alias("s"))
    noted = data.withMetadata("s", {"sparksketch.answer_type": "double"})
    first_merge_waits(monkeypatch, type(data), tmp_path)
    counts = ss.describe(noted, "s", "k", tree=tree, memory="256k").select("k", "count")
    found = collect_and_lose_the_map_outputs(spark, counts, tmp_path)
    assert len(list(tmp_path.glob("try *"))) > 3
    assert sorted(found) == [(key, ROWS_A_KEY) for key in range(KEYS)]


def shuffled_by(frame):
    """For each shuffle in the plan, the columns that choose a row's reducer."""
    found = re.findall(r"\bExchange (\w+)(?:\((.*), \d+\))?", plan(frame))
    assert {kind for kind, _ in found} <= {"hashpartitioning", "SinglePartition"}
    return sorted(tuple(sorted(set(re.findall(r"(\w+)#", columns)))) for _, columns in found)


def test_every_shuffle_goes_by_keys_and_task_numbers_alone(spark, old_spark, settings):
    """With one key, c0 is the key and c1 the task's number; on the right of `compare`, c2 is the key."""
    settings({"spark.sql.autoBroadcastJoinThreshold": "-1"})
    data = spark.range(0, 100, 1, 2).selectExpr("id % 3 AS k", "id AS v", "timestamp_seconds(id) AS t")
    stored = data.select("k", F.lit(ss.KllSketch().update([1]).to_bytes()).alias("v_sketch"))
    for verb, source, column in ((ss.build, data, "v"), (ss.merge, stored, "v_sketch")):
        assert shuffled_by(verb(source, column, "k", tree=False)) == [("c0",)]
        assert shuffled_by(verb(source, column, tree=False)) == [()]
        assert shuffled_by(verb(source, column, tree=True)) == [(), ("c0",)]
        in_two_stages = verb(source, column, "k", tree=True)
        assert shuffled_by(in_two_stages) == [("c0",), ("c0", "c1")]
        branch = re.search(r"(pmod\(.*, 64\)).* AS \S+#", plan(in_two_stages))[1]
        assert "#" not in branch and "SPARK_PARTITION_ID()" in branch
    assert shuffled_by(ss.rolling(stored.withColumn("x", F.col("k") * 2), "v_sketch", "x", 7, "k")) == [("c0",)]
    assert shuffled_by(ss.compare(stored, data, "v", "k")) == [("c0",), ("c0",), ("c0",), ("c2",)]
    assert shuffled_by(ss.with_rank(data, "v", "k")) == []
    by_shuffle = shuffled_by(ss.with_rank(data, "v", "k", broadcast=False))
    assert by_shuffle == [("c0",), ("sparksketch_key",), ("sparksketch_their_key",)]
    assert shuffled_by(ss.build(data, "v", ["k", F.session_window("t", "1 second")])) == [("c0",), ("c0", "c1")]


def test_the_command_line_streams_results_by_task_number(spark, old_spark, monkeypatch):
    data, plans = spark.range(0, 100, 1, 3), []
    iterate = type(data).toLocalIterator
    monkeypatch.setattr(type(data), "toLocalIterator", lambda frame: plans.append(plan(frame)) or iterate(frame))
    assert sum(map(len, transfer.stream(data))) == 100
    assert "SPARK_PARTITION_ID()" in plans[0] and "RoundRobin" not in plans[0]
