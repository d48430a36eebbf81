"""The course of a command: check all that it can, start Spark if that is asked for, compute, and deliver."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import sparksketch as ss
from sparksketch.cli import demo, inputs
from sparksketch.cli.console import Progress, note_left_out
from sparksketch.cli.engine import Engine
from sparksketch.cli.outputs import OutputFile, write_sketches
from sparksketch.cli.parquet import NeedsSpark, on_parquet
from sparksketch.cli.queries import Query, Result
from sparksketch.cli.render import render
from sparksketch.cli.text import refuse_text_flags, stage_text
from sparksketch.errors import MissingDependencyError, SketchError
from sparksketch.local.pool import watching
from sparksketch.plans.arguments import memory_budget
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.text.stage import Staged

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from sparksketch.verbs.sources import Data


def run(options: Namespace, progress: Progress, spark: SparkSession | None = None) -> str:
    """Return what goes to standard output."""
    engine = Engine(options.master, options.remote, dict(options.conf))
    if spark is None and (engine.is_asked_for or options.command == "demo"):
        engine.check()
    with tempfile.TemporaryDirectory(prefix="sparksketch-", ignore_cleanup_errors=True) as folder:
        command = _Command(options, engine, spark, Path(folder), progress)
        return command.run_demo() if options.command == "demo" else command.run_on_files()


@dataclass(frozen=True)
class _Command:
    options: Namespace
    engine: Engine
    given_session: SparkSession | None
    scratch: Path
    progress: Progress

    def run_demo(self) -> str:
        demo.flights_path()  # fails if the data is not installed
        with self._session() as spark:
            return demo.run(spark, partial(self._load, spark), self.scratch, self.progress)

    def run_on_files(self) -> str:
        options = self.options
        memory_budget(options.memory)
        using = None
        if options.kind or options.k is not None:
            using = ss.of_kind(options.kind or "kll", options.k)
        found = inputs.find(options.paths, options.input_format, self.scratch)
        output = OutputFile(options.output, found, overwrite=options.overwrite) if options.output else None
        staged = self._stage_if_text(found)

        with ExitStack() as stack:
            query = self._query(stack, found, staged)
            self.progress("Sketching")
            stack.enter_context(watching(lambda rows: self.progress(f"Sketching: {rows:,} rows read")))
            if output is not None and options.format is None:
                sketches = query.build(using) if options.command == "build" else query.merge()
                with output.replacing() as stream:
                    write_sketches(sketches, stream)
                return ""
            report = render(query.report(options, using), options.format)
        if output is None:
            return report
        with output.replacing() as stream:
            stream.write(report.encode())
        return ""

    def _stage_if_text(self, found: FoundFiles) -> Staged | None:
        if found.format in ("parquet", "delta", "iceberg"):
            refuse_text_flags(self.options)
            return None
        if self.options.command == "merge":
            raise SketchError(f"{found.name(found.files[0])} is not Parquet: merge takes the files of build")
        staged = stage_text(found, self.options, self.scratch, self.progress)
        for note in staged.notes:
            note_left_out(note)
        return staged

    @contextmanager
    def _session(self) -> Iterator[SparkSession]:
        if self.given_session is not None:
            yield self.given_session
            return
        self.progress("Starting Spark")
        with self.engine.started(self.scratch) as started:
            yield started

    def _query(self, stack: ExitStack, found: FoundFiles, staged: Staged | None) -> Query:
        """Any session that it starts ends with `stack`."""
        is_on_spark = self.engine.is_asked_for or self.given_session is not None
        spark = stack.enter_context(self._session()) if is_on_spark else None
        if staged is not None:
            return Query(
                self._load(spark, staged.path), staged.columns, staged.keys, staged.weight, self.options.memory
            )
        try:
            return on_parquet(spark, found, self.options)
        except NeedsSpark as refusal:
            try:
                self.engine.check()
            except MissingDependencyError as missing:
                raise SketchError(f"{refusal}. Spark may read it, but {missing}") from None
        return on_parquet(stack.enter_context(self._session()), found, self.options)

    def _load(self, spark: SparkSession | None, path: Path) -> Data[Result]:
        """A Parquet file on this machine, as data for the verbs."""
        if spark is None or self.engine.shares_files:
            return ss.scan_parquet(spark, path)
        from sparksketch.cli import transfer

        return transfer.send(spark, path)
