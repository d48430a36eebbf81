"""The course of a command: check all that needs no Spark, start it, compute, and deliver."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sparksketch as ss
from sparksketch.cli import demo, inputs
from sparksketch.cli.console import Progress, note_left_out
from sparksketch.cli.engine import Engine
from sparksketch.cli.outputs import Output, write_sketches
from sparksketch.cli.render import render
from sparksketch.errors import SketchError

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def run(options: Namespace, progress: Progress, spark: SparkSession | None = None) -> str:
    """Return what goes to standard output."""
    engine = Engine(options.master, options.remote, dict(options.conf))
    if spark is None:
        engine.check()
    with tempfile.TemporaryDirectory(prefix="sparksketch-", ignore_cleanup_errors=True) as folder:
        scratch = Path(folder)

        @contextmanager
        def session() -> Iterator[SparkSession]:
            if spark is not None:
                yield spark
                return
            progress("Starting Spark")
            with engine.started(scratch) as started:
                yield started

        if options.command == "demo":
            demo.flights_path()
            with session() as active:
                return demo.run(active, partial(_load, active, engine), scratch, progress)

        using = ss.of_kind(options.kind or "kll", options.k) if options.kind or options.k is not None else None
        found = inputs.find(options.paths, options.input_format, scratch)
        output = Output(options.output, found, overwrite=options.overwrite) if options.output else None
        staged = None
        if found.format != "parquet":
            if options.command == "merge":
                raise SketchError(f"{found.name(found.files[0])} is not Parquet: merge takes the files of build")
            from sparksketch.readers.text.stage import stage

            staged = stage(found, options, scratch, progress)
            for note in staged.notes:
                note_left_out(note)

        from sparksketch.cli import parquet, queries

        if staged is None:
            parquet.refuse_text_flags(options)
        with session() as active:
            progress("Sketching")
            if staged is None:
                query = parquet.on_parquet(active, found, options)
            else:
                query = queries.Query(_load(active, engine, staged.path), staged.columns, staged.keys, staged.weight)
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


def _load(spark: SparkSession, engine: Engine, path: Path) -> Any:
    """A Parquet file on this machine, as data for the verbs."""
    from sparksketch.cli import transfer

    return ss.scan_parquet(spark, path) if engine.shares_files else transfer.send(spark, path)
