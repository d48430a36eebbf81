"""Running tasks on threads, so that Ctrl-C or a failure in one stops them all soon."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import pyarrow as pa

T = TypeVar("T")
U = TypeVar("U")

_THREAD_BYTES = 32 << 20  # with less of the budget, a thread's groups would hardly shrink
_TICK_SECONDS = 0.2
_watcher: ContextVar[Callable[[int], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Callable[[int], None]) -> Iterator[None]:
    """Tell `watcher`, now and then and on this thread, how many rows the running pass has read."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


class TaskPool:
    def __init__(self, memory: int) -> None:
        self.threads = max(min(pa.cpu_count(), memory // _THREAD_BYTES), 1)
        self._stopped = threading.Event()
        self._rows = 0

    def map(self, work: Callable[[T], U], tasks: Sequence[T]) -> list[U]:
        if len(tasks) == 1:  # a caller's stream is read on the caller's thread
            return [work(tasks[0])]
        with ThreadPoolExecutor(self.threads, "sparksketch") as threads:
            try:
                futures = [threads.submit(work, task) for task in tasks]
                while True:
                    done, running = wait(futures, _TICK_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    if not running:
                        return [future.result() for future in futures]
                    self._report()
            except BaseException:
                self._stopped.set()
                threads.shutdown(cancel_futures=True)
                raise

    def until_stopped(self, steps: Iterable[T]) -> Iterator[T]:
        for step in steps:
            if self._stopped.is_set():
                raise CancelledError
            yield step

    def count_rows(self, rows: int) -> None:
        self._rows += rows
        self._report()

    def _report(self) -> None:
        watcher = _watcher.get()  # other threads see none
        if watcher is not None:
            watcher(self._rows)
