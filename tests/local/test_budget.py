"""The engine in this process keeps to its budget, and stops when it is told to."""

import os
import signal
import tempfile
import threading
import time

import numpy as np
import pyarrow as pa
import pytest

import sparksketch as ss
from sparksketch.local import reducing, shuffle
from sparksketch.local.pool import TaskPool, watching


def test_partials_that_do_not_fit_go_through_files(monkeypatch):
    spilled, real = [], shuffle.SpillFile.write
    monkeypatch.setattr(shuffle.SpillFile, "write", lambda *arguments: spilled.append(1) or real(*arguments))
    table = pa.table({"k": (np.arange(400_000) % 50_000).astype(str), "v": np.arange(400_000)})
    roomy = ss.describe(table, "v", "k", ranks=0.5)
    assert not spilled and roomy["p50"].to_pylist() == [int(key) + 150_000 for key in roomy["k"].to_pylist()]
    assert ss.describe(table, "v", "k", ranks=0.5, memory="2m") == roomy and len(spilled) > 10
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "w+b"))  # noqa: SIM115
    if os.path.exists("/dev/full"):
        with pytest.raises(ss.SketchError, match=r"No space left.*TMPDIR.*Spark"):
            ss.describe(table, "v", "k", memory="2m")


def test_a_hot_key_is_merged_on_the_way_and_too_many_keys_point_to_spark(monkeypatch):
    monkeypatch.setattr(reducing, "_LEAST_TO_REDUCE", 1 << 12)
    sketch = ss.HDigest(targets=[0.5, 0.9]).update(np.arange(100.0)).to_bytes()  # which the map side cannot merge
    assert ss.collect(pa.table({"s": [sketch] * 5000}), "s", memory="16k").n == 500_000
    with pytest.raises(ss.SketchError, match="run this on Spark"):
        ss.merge(pa.table({"k": np.arange(200_000), "s": [sketch] * 200_000}), "s", "k", memory="32k")


def test_a_stream_ten_times_the_budget_is_not_held():
    peaks, before = [], pa.total_allocated_bytes()

    def batches():
        for _ in range(100):
            peaks.append(pa.total_allocated_bytes() - before)
            yield pa.record_batch(
                [pa.array(np.arange(100_000) % 100).cast(pa.int32()), pa.repeat(1.5, 100_000)], ["k", "v"]
            )

    stream = pa.RecordBatchReader.from_batches(pa.schema({"k": pa.int32(), "v": pa.float64()}), batches())
    assert ss.describe(stream, "v", "k", memory="12m")["count"].to_pylist() == [100_000] * 100
    assert max(peaks) < 12 << 20


def test_the_same_input_gives_the_same_bytes():
    random = np.random.default_rng(0)
    table = pa.table({"k": random.integers(0, 300, 1_500_000), "v": random.random(1_500_000)})
    seen = []
    with watching(seen.append):
        assert ss.build(table, "v", "k") == ss.build(table, "v", "k")
        ss.build(table[:7], "v")
    assert seen[-1] == 7


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_all_tasks_stop_at_ctrl_c_or_at_a_failure(ctrl_c, failure):
    pool, steps = TaskPool(1 << 30), []

    def work(task):
        for step in pool.until_stopped(range(1000)):
            steps.append(step)
            time.sleep(0.01)
            if (task, step) != (0, 2):
                continue
            if failure is ZeroDivisionError:
                raise failure
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(failure):
        pool.map(work, range(50))
    assert len(steps) < 500 and not [each for each in threading.enumerate() if each.name.startswith("sparksketch")]
