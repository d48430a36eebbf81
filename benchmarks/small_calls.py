"""Loops of small calls on one sketch object, beside an earlier commit of this package.

Each side runs `small_calls_worker.py` in a process of its own, and they take turns.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Bench, table

ROOT = Path(__file__).parents[1]
TITLES = {
    "update": "A loop of `update` with 100 values",
    "update_list": "A loop of `update` with a list of 100 values",
    "merge": "A loop of `merge` with one sketch",
    "ask": "`from_bytes` and one `quantile`",
}
Timings = dict[str, dict[str, float]]  # seconds a call, by work and family


def _checked_out(commit: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit, "sparksketch"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def _timed(package_folder: Path) -> Timings:
    command = [sys.executable, str(Path(__file__).with_name("small_calls_worker.py"))]
    environment = {**os.environ, "PYTHONPATH": str(package_folder)}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def run(bench: Bench) -> None:
    folders = [ROOT, _checked_out(bench.against, bench.folder / f"commit-{bench.against}")]
    now, then = zip(*([_timed(folder) for folder in folders] for _ in range(bench.repeats)), strict=True)
    families, rows = list(now[0]["update"]), []
    for work, title in TITLES.items():
        cells = []
        for family in families:
            ours, theirs = (min(timings[work][family] for timings in side) for side in (now, then))
            cells.append(f"{ours * 1e6:.0f} ({theirs / ours:.1f})")
        rows.append([title, *cells])
    table("Small calls", [f"Microseconds a call (times as fast as {bench.against})", *families], rows)
