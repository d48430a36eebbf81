"""jobs/stream_sketches.py on a folder of files."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import stream_sketches
from conftest import LOCAL

import sparksketch as ss

START = 1_700_000_040  # a whole minute


def add_minute(folder, minute):
    """Sixty rows of two services, with the values 60 * minute and up."""
    seconds = 60 * minute + np.arange(60)
    times = pa.array((START + seconds) * 10**6).view(pa.timestamp("us", "UTC"))
    (folder / "in").mkdir(exist_ok=True)
    path = folder / "in" / f"{minute}.parquet"
    pq.write_table(pa.table({"at (utc)": times, "the.service": seconds % 2, "ms": seconds}), path)
    os.utime(path, (START + minute,) * 2)


def arguments(folder):
    paths = [str(folder / "in"), str(folder / "table"), "--checkpoint", str(folder / "checkpoint")]
    return [*paths, "--columns", "ms", "--time", "at (utc)", "--by", "the.service", "--lateness", "5 seconds", "--once"]


def totals(data):
    return {key: (sketch.n, sketch.max) for key, sketch in ss.collect(data, "ms_sketch", "the.service").items()}


def test_closed_windows_make_a_table_that_the_verbs_roll_up(spark, jvm, tmp_path):
    """Not over Spark Connect, whose server cannot import a job that runs as a module of the tests."""
    for minute in range(3):
        add_minute(tmp_path, minute)
    assert stream_sketches.main(arguments(tmp_path)) == 0
    for data in (spark.read.parquet(str(tmp_path / "table")), ss.scan_parquet(None, tmp_path / "table")):
        assert totals(data) == {0: (60, 118), 1: (60, 119)}
    assert data.columns == ["window_start", "window_end", "the.service", "ms_sketch", "window_id"]
    for change, message in [
        ("--window=5 minutes", "has windows of 0:01:00, not of 5 minutes"),
        ("--by=ms", "has the columns"),
        ("--kind=req", "does not fit the table's ms_sketch"),
        ("--schema=`at (utc)` timestamp, `the.service` bigint, ms double", "does not fit the table's ms_sketch"),
    ]:
        with pytest.raises(ss.SketchError, match=message):
            stream_sketches.main([*arguments(tmp_path), change])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="kills a process group")
def test_killed_in_mid_batch_it_counts_each_row_once(tmp_path):
    for minute in range(4):
        add_minute(tmp_path, minute)
    settings = {**LOCAL, "spark.sql.shuffle.partitions": "2", "spark.master": "local[2]"}
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK_", "SPARK_"))}
    submit = " ".join(f"--conf {name}={value}" for name, value in settings.items())
    env |= {
        "PYSPARK_SUBMIT_ARGS": f"{submit} pyspark-shell",
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    env["PYTHONPATH"] = str(Path(ss.__file__).parents[1])
    command = [sys.executable, stream_sketches.__file__, *arguments(tmp_path), "--option", "maxFilesPerTrigger", "1"]
    checkpoint = tmp_path / "checkpoint"
    with subprocess.Popen(command, env=env, cwd=tmp_path, start_new_session=True) as job:
        # The third batch has written some state, and closes the first window.
        while not list(checkpoint.glob("state/0/*/3*.delta")):
            assert job.poll() is None
            time.sleep(0.01)
        os.killpg(job.pid, signal.SIGKILL)
    assert not (checkpoint / "commits" / "2").exists()
    subprocess.run(command, env=env, cwd=tmp_path, check=True, timeout=300)
    assert totals(ss.scan_parquet(None, tmp_path / "table")) == {0: (90, 178), 1: (90, 179)}
