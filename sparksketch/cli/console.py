"""Standard output and error: results on one, progress on the other, and Spark's noise on neither."""

from __future__ import annotations

import os
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from sparksketch.cli.failures import printable
from sparksketch.errors import CoarseWarning, LeftOutWarning

Progress = Callable[[str], None]
_NOTES = (LeftOutWarning, CoarseWarning)


class ReaderGone(Exception):
    """The other end of standard output was closed, as `head` does."""


@contextmanager
def showing_progress(*, quiet: bool) -> Iterator[Progress]:
    """Yield a function that shows what is going on, in one line that is gone at the end."""
    with ExitStack() as stack:
        terminal = os.dup(2)
        stack.callback(os.close, terminal)
        shown = quiet and os.isatty(terminal)
        width = _terminal_width(terminal) if shown else 0

        def progress(text: str) -> None:
            if shown:
                os.write(terminal, b"\r\x1b[K" + printable(text)[: width - 1].encode(errors="replace"))

        stack.callback(progress, "")
        if threading.current_thread() is threading.main_thread():
            # Being terminated cleans up as Ctrl-C does.
            usual_handler = signal.signal(signal.SIGTERM, _terminate)
            stack.callback(signal.signal, signal.SIGTERM, usual_handler)
        # The JVM and its workers inherit the descriptors, and warn on them before any log setting applies.
        if quiet:
            nowhere = stack.enter_context(open(os.devnull, "wb"))
            stack.enter_context(_redirected(1, nowhere.fileno()))
            stack.enter_context(_redirected(2, nowhere.fileno()))
        yield progress


def _terminal_width(descriptor: int) -> int:
    return os.get_terminal_size(descriptor).columns or shutil.get_terminal_size().columns


def note_left_out(text: str) -> None:
    warnings.warn(text, LeftOutWarning, stacklevel=2)


@contextmanager
def printing_notes(*, verbose: bool) -> Iterator[None]:
    """Print each of our warnings as a line once the work is done, as standard error leads nowhere until then."""
    with warnings.catch_warnings(record=True) as caught:
        for category in _NOTES:
            warnings.simplefilter("always", category)
        yield
    notes = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, _NOTES))
    for other in caught if verbose else ():
        if not issubclass(other.category, _NOTES):
            warnings.showwarning(other.message, other.category, other.filename, other.lineno)
    for note in notes:
        print(f"sparksketch: {printable(note)}", file=sys.stderr)


def _terminate(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextmanager
def _redirected(descriptor: int, target: int) -> Iterator[None]:
    saved = os.dup(descriptor)
    _flush()
    os.dup2(target, descriptor)
    try:
        yield
    finally:
        _flush()
        os.dup2(saved, descriptor)
        os.close(saved)


def _flush() -> None:
    sys.stdout.flush()
    sys.stderr.flush()


def show(report: str, *, for_people: bool) -> None:
    """Write to standard output: a table in the terminal's encoding, CSV and JSON always in UTF-8."""
    data = memoryview(report.encode(sys.stdout.encoding if for_people else "utf-8", "backslashreplace"))
    try:
        while data:  # unbuffered output may take only a part
            data = data[sys.stdout.buffer.write(data) :]
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush fails again
        raise ReaderGone if isinstance(error, BrokenPipeError) else error from None
