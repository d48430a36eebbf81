"""The driver that test_cluster.py submits: the main job, undisturbed and then with one fault at a time."""

import hashlib
import importlib.util
import json
import os
import signal
import sys
from pathlib import Path

from pyspark import TaskContext
from pyspark.sql import SparkSession

import sparksketch as ss

FOLDER = Path.cwd()


def executor_pid():
    """This worker's own JVM: the parent of the daemon that forked it."""
    pid = int(Path(f"/proc/{os.getppid()}/stat").read_text().rsplit(")", 1)[1].split()[1])
    assert b"CoarseGrainedExecutorBackend" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return pid


def disturbed(frame, fault, place):
    """The same rows, but one task meets the fault once, after it has passed a batch on."""
    if fault is None or not fault.endswith(place):
        return frame
    mark = FOLDER / f"{fault}.happened"

    def relay(batches):
        for batch in batches:
            yield batch
            if TaskContext.get().partitionId() == (3 if "before" in place else 0) and not mark.exists():
                mark.touch()
                if fault.startswith("kill"):
                    os.kill(executor_pid(), signal.SIGKILL)
                raise RuntimeError(fault)

    return frame.mapInArrow(relay, frame.schema)


def main_job(events, fault=None):
    built = ss.build(disturbed(events, fault, "before the shuffle"), "v", ["day", "k"], ss.ReqSketch(), memory="1m")
    total = ss.merge(disturbed(built, fault, "after the shuffle"), "v_sketch", "k")
    return [bytes(stored) for _, stored in sorted(total.collect())]


def digest(sketches):
    return hashlib.sha256(b"".join(sketches)).hexdigest()


def look_for_the_package(_):
    return "present" if importlib.util.find_spec("sparksketch") else "missing"


spark = SparkSession.builder.config("spark.sql.shuffle.partitions", "2").getOrCreate()
result = {"before setup": spark.sparkContext.parallelize([0], 1).map(look_for_the_package).first()}
ss.setup(spark)
events = spark.range(0, 400_000, 1, 6).selectExpr("id % 5 AS day", "id % 3 AS k", "sin(id) AS v")
sketches = main_job(events)
result |= {"n": sum(ss.from_bytes(stored).n for stored in sketches), "bytes": digest(sketches)}
result["sql"] = events.selectExpr("sketch_n(sketch_agg(v))").first()[0]
events.write.parquet(str(FOLDER / "events"))
result["scan"] = ss.collect(ss.scan_parquet(spark, FOLDER / "events"), "v").n
parts = spark.read.format("sketch_partials").option("columns", "v").load(str(FOLDER / "events"))
result["source"] = ss.collect(parts, "v_sketch").n
if sys.argv[1] == "faults":
    faults = ["fail before the shuffle", "kill before the shuffle", "kill after the shuffle"]
    result["disturbed"] = [digest(main_job(events, fault)) for fault in faults]
    result["faults"] = sorted(path.stem for path in FOLDER.glob("*.happened"))
(FOLDER / "result.json").write_text(json.dumps(result))
spark.stop()
