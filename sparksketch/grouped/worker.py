"""Two costs of a Python process that rival a short task's own work, and what spares them."""

from __future__ import annotations

import gc
import os
from functools import cache

import numpy as np

from sparksketch.grouped.column import SLAB_BYTES


@cache
def prepare_worker() -> None:
    """Runs once in a process, at the start of its first task."""
    # glibc hands freed memory back to the system, so each slab would fault its temporaries in anew, which can triple
    # its time. Once it has seen a large block freed it keeps twice that size: see mallopt(3).
    np.empty(12 * SLAB_BYTES, np.uint8)
    # After every task, a worker that Spark reuses has the garbage collector walk all objects of all modules.
    if os.environ.get("SPARK_REUSE_WORKER") and os.environ.get("SPARKSKETCH_GC_FREEZE") != "0":
        import pandas  # noqa: F401 - the largest of them, which PyArrow is about to import

        gc.collect()
        gc.freeze()
