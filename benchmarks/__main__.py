from __future__ import annotations

import argparse
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    accuracy,
    choosing,
    feeding,
    groups,
    in_process,
    in_sql,
    measures,
    memory,
    one_core,
    ranks,
    small_calls,
    stored,
    streams,
    tables,
    variations,
)
from benchmarks.harness import Bench

SECTIONS = {
    "one-core": one_core.run,
    "small-calls": small_calls.run,
    "feeding": feeding.run,
    "measures": measures.run,
    "choosing": choosing.run,
    "groups": groups.run,
    "exact-memory": accuracy.exact_memory,
    "context": groups.context,
    "stored": stored.run,
    "rolling": stored.rolling,
    "stored-memory": stored.scale,
    "sql": in_sql.local_sketches,
    "sql-aggregates": in_sql.shuffled_rows,
    "tables": tables.run,
    "tables-memory": tables.memory,
    "in-process": in_process.run,
    "frames": in_process.frames,
    "in-process-memory": in_process.memory,
    "command-line": in_process.command_line,
    "streams": streams.run,
    "variations": variations.run,
    "wide": variations.hundred_columns,
    "ranks": ranks.run,
    "memory": memory.run,
    "wide-memory": memory.wide,
    "accuracy": accuracy.run,  # last, as it leaves a stopped task running
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Prints Markdown tables.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    parser.add_argument("--rows", type=int, default=20_000_000, help="rows of the Spark workload")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each contender; the best counts")
    parser.add_argument("--data", type=Path, help="a folder in which to keep the generated files between runs")
    parser.add_argument("--against", default="2d58e4a", help="the commit that small-calls compares with")
    parser.add_argument("--jvm", default="4g", help="the memory of Spark's JVM")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("pyspark", "numpy", "pyarrow", "datasketches"))
    print(f"Python {platform.python_version()} on {platform.machine()}, {packages}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.data or Path(scratch), options.rows, options.repeats, options.against, options.jvm)
        for name in options.sections or SECTIONS:
            SECTIONS[name](bench)
        bench.stop()


main()
