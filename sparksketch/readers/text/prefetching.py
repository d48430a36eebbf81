"""Working on the next block of a file while the caller works on this one."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def prefetched(steps: Iterator[T]) -> Iterator[T]:
    """The same steps, none of which is None, and the same error at the same place."""
    with ThreadPoolExecutor(1, "sparksketch") as thread:
        coming = thread.submit(next, steps, None)
        while (step := coming.result()) is not None:
            coming = thread.submit(next, steps, None)
            yield step
