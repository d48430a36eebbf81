"""What every job shares: its session, its log, its exit, and the meaning of its arguments."""

from __future__ import annotations

import argparse
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn

import pyspark
from pyspark.errors import AnalysisException, PythonException
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

import sparksketch as ss

if TYPE_CHECKING:
    from py4j.java_gateway import JavaObject, JVMView

# Exit codes. A crash gives 1 and bad usage 2, and the JVM and Spark have other low numbers of their own.
OK, FAILED, DRIFT, NO_DATA = 0, 1, 20, 21

_LOG_LEVEL = "spark.log.level"
# Spark 4 warns here, with a stack trace, of every glob and every path that does not exist yet.
_FALSE_ALARMS = [
    "org.apache.spark.sql.execution.streaming.FileStreamSink",
    "org.apache.spark.sql.execution.streaming.sinks.FileStreamSink",
]


def session(name: str) -> SparkSession:
    """The master and every other setting come from `spark-submit`. The log level is WARN unless one was chosen."""
    builder = SparkSession.builder.appName(name)
    jvm = _submitting_jvm()
    if jvm and "SPARK_REMOTE" not in os.environ and not _has_chosen_log(jvm):
        builder = builder.config(_LOG_LEVEL, "WARN")
    spark = builder.getOrCreate()
    _silence_false_alarms(spark)
    return ss.setup(spark, sql=False)


def _submitting_jvm() -> JVMView | None:
    """The JVM of `spark-submit`, if that started this program."""
    if "PYSPARK_GATEWAY_PORT" not in os.environ:
        return None
    pyspark.SparkContext._ensure_initialized()  # connects, and starts nothing
    return pyspark.SparkContext._jvm


def _log_configuration(jvm: JVMView) -> JavaObject | None:
    """None where Spark logs through something other than log4j 2."""
    context = jvm.org.apache.logging.log4j.LogManager.getContext(False)
    return context.getConfiguration() if "getConfiguration" in dir(context) else None


def _has_chosen_log(jvm: JVMView) -> bool:
    """Whether the user or the cluster has set a level, or given a log4j file."""
    configuration = _log_configuration(jvm)
    if configuration is None or pyspark.SparkConf().contains(_LOG_LEVEL):
        return True
    file = configuration.getConfigurationSource().getLocation()
    return file is not None and "org/apache/spark/log4j2-" not in file


def _silence_false_alarms(spark: SparkSession) -> None:
    jvm = getattr(spark, "_jvm", None)  # Spark Connect has none
    if jvm is None:
        return
    configuration = _log_configuration(jvm)
    if configuration is None:
        return
    log4j = jvm.org.apache.logging.log4j
    for logger in _FALSE_ALARMS:
        if not configuration.getLoggers().containsKey(logger):
            log4j.core.config.Configurator.setLevel(logger, log4j.Level.ERROR)


def _separate_stderr() -> None:
    """`spark-submit` pours Python's standard error into standard output. Send it to the JVM's own instead."""
    jvm = _submitting_jvm()
    if jvm:
        sys.stderr = _JavaWriter(jvm.java.lang.System.err)


class _JavaWriter(io.TextIOBase):
    """Writes whole lines to a Java stream."""

    def __init__(self, stream: JavaObject) -> None:
        self._stream = stream
        self._waiting = ""
        self._is_sending = False

    def write(self, text: str) -> int:
        self._waiting += text
        if text.endswith("\n"):
            self.flush()
        return len(text)

    def flush(self) -> None:
        if self._is_sending:  # a call to Java may itself warn or log, and that text waits its turn
            return
        self._is_sending = True
        try:
            while self._waiting:
                text, self._waiting = self._waiting, ""
                data = text.encode(sys.stdout.encoding, "backslashreplace")
                self._stream.write(data, 0, len(data))
        finally:
            self._is_sending = False


def exit_with(main: Callable[[], int]) -> NoReturn:
    """Run a job. A warning, or a mistake in its arguments or its data, is one line on standard error."""
    _separate_stderr()
    warnings.showwarning = _show_warning
    logging.getLogger("DataFrameQueryContextLogger").disabled = True  # repeats each error as JSON, with its stack
    try:
        sys.exit(main())
    except (ss.SketchError, AnalysisException) as error:
        _fail(str(error))
    except PythonException as error:
        from_a_task = re.search(r"^sparksketch\.errors\.\w+: (.+)", str(error), re.MULTILINE)
        if from_a_task is None:
            raise
        _fail(from_a_task[1])


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    one_line = " ".join(str(message).splitlines())
    print(f"warning: {one_line}", file=sys.stderr)


def _fail(message: str) -> NoReturn:
    print(f"error: {message.splitlines()[0]}", file=sys.stderr)
    sys.exit(FAILED)


def quoted(name: str) -> str:
    """A column's name as SQL, whatever characters it has."""
    return "`" + name.replace("`", "``") + "`"


def named(name: str) -> Column:
    """The column with just this name, whatever characters it has."""
    return F.col(quoted(name))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def print_table(rows: Sequence[dict[str, str]]) -> None:
    """Rows with the same keys, as a Markdown table."""
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    header = {name: name for name in widths}
    rule = {name: "-" * width for name, width in widths.items()}
    for row in (header, rule, *rows):
        print("|", " | ".join(row[name].ljust(width) for name, width in widths.items()), "|")
