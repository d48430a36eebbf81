"""Starting and stopping Spark: embedded, on a master, or over Spark Connect."""

from __future__ import annotations

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import sparksketch as ss
from sparksketch.cli.console import note_left_out
from sparksketch.errors import MissingDependencyError, SketchError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_INSTALL_JAVA = "install Java 17 (such as the package openjdk-17-jre-headless) and put it on PATH or set JAVA_HOME"
_EVERYWHERE = {"spark.ui.showConsoleProgress": "false", "spark.sql.session.timeZone": "UTC"}
_EMBEDDED = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # rows go through Python; the JVM need only start fast
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}


@dataclass(frozen=True)
class Engine:
    master: str | None
    remote: str | None
    settings: Mapping[str, str]

    @property
    def is_asked_for(self) -> bool:
        """Otherwise a command runs in this process."""
        return bool(self.master or self.remote or self.settings)

    @property
    def url(self) -> str:
        return self.remote or self.master or "local[*]"

    @property
    def is_embedded(self) -> bool:
        """Whether all of Spark starts on this machine."""
        return re.fullmatch(r"local(-cluster)?(\[.*\])?", self.url) is not None

    @property
    def shares_files(self) -> bool:
        """Whether the executors can be relied on to see this package and our temporary files."""
        return self.is_embedded and not self.remote and "cluster" not in self.url

    def check(self) -> None:
        """Say what is missing before any time goes into reading."""
        if importlib.util.find_spec("pyspark") is None:
            raise MissingDependencyError(
                'PySpark is not installed: run pip install pyspark (or pip install ".[spark]" in a clone); '
                "it needs Java 17"
            )
        if self.remote and not all(map(importlib.util.find_spec, ("grpc", "grpc_status"))):
            raise MissingDependencyError('--remote needs Spark Connect\'s client: run pip install "pyspark[connect]"')
        if self.remote and not (self.is_embedded or self.remote.startswith("sc://")):
            raise SketchError("--remote takes a Spark Connect address, as sc://HOST:15002")
        needs_jvm = self.is_embedded or not self.remote
        if needs_jvm and _is_client_only():
            raise MissingDependencyError(
                "only Spark Connect's client is installed, which cannot start Spark: pass --remote sc://HOST:15002, "
                "or install pyspark in place of pyspark-client"
            )
        if needs_jvm and _java() is None:
            home = os.environ.get("JAVA_HOME")
            where = f"JAVA_HOME ({home}) holds no Java" if home else "Java was not found"
            raise MissingDependencyError(f"{where}: {_INSTALL_JAVA}")

    @contextmanager
    def started(self, scratch: Path) -> Iterator[SparkSession]:
        from pyspark.sql import SparkSession

        settings = dict(_EVERYWHERE)
        for name in ("SPARK_REMOTE", "SPARK_CONNECT_MODE_ENABLED"):  # the flags alone say where to run
            os.environ.pop(name, None)
        if self.is_embedded:
            os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
            settings |= {**_EMBEDDED, "spark.sql.warehouse.dir": (scratch / "warehouse").as_uri()}
        elif self.remote:
            del settings["spark.ui.showConsoleProgress"]
            _check_reachable(self.remote)
        builder = SparkSession.builder
        builder = builder.remote(self.url) if self.remote else builder.master(self.url).appName("sparksketch")
        for name, value in {**settings, **self.settings}.items():
            builder = builder.config(name, value)
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            spark = builder.getOrCreate()
        except Exception as error:
            if re.search("JAVA_GATEWAY_EXITED|getSubject is|UnsupportedClassVersion", str(error)):
                raise SketchError(_why_not_started()) from error
            raise
        # PySpark's own handler calls the JVM in the middle of another call, and Ctrl-C is then lost in a retry.
        if signal.getsignal(signal.SIGINT) is not on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)
        try:
            if self.remote:
                _note_locked(spark, self.settings)
            yield ss.setup(spark, sql=False, ship=not self.shares_files)
        finally:
            with suppress(Exception):  # a session that broke must not hide the reason
                spark.stop()


def _is_client_only() -> bool:
    """The package pyspark-client leaves out all that needs a JVM."""
    return not hasattr(importlib.import_module("pyspark"), "SparkContext")


def _java() -> str | None:
    """The program that Spark's launcher would run."""
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=os.path.join(home, "bin") if home else None)


def _why_not_started() -> str:
    said = subprocess.run([_java() or "java", "-version"], capture_output=True, text=True, errors="replace").stderr
    version = re.search(r'version "(?:1\.)?(\d+)', said)
    if version and version[1] in ("17", "21"):
        return "Spark did not start: check --master and --conf (--verbose shows its log)"
    return f"Spark did not start on {f'Java {version[1]}' if version else 'this Java'}: {_INSTALL_JAVA}"


def _note_locked(spark: SparkSession, settings: Mapping[str, str]) -> None:
    """The client passes over a setting that the platform does not allow, with a warning that nobody sees."""
    from sparksketch.spark import compat

    for name, value in settings.items():
        with suppress(Exception):  # any other refusal is of a setting that counts only when a server starts
            if not compat.try_to_set(spark, name, value):
                note_left_out(f"--conf {name} is left out: the server does not allow that setting")


def _check_reachable(url: str) -> None:
    """The client would retry a server that is down for ten minutes, in silence."""
    client = importlib.import_module("pyspark.sql.connect.client")
    builder = getattr(client, "DefaultChannelBuilder", client.ChannelBuilder)(url)
    grpc = importlib.import_module("grpc")
    with builder.toChannel() as channel:
        try:
            grpc.channel_ready_future(channel).result(timeout=10)
        except grpc.FutureTimeoutError:
            raise SketchError(f"no Spark Connect server answers at {builder.endpoint}: check --remote") from None
