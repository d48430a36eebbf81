"""The command line. Until the arguments are parsed, nothing imports NumPy, PyArrow or PySpark."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sparksketch.cli import arguments, console, failures, startup

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

__all__ = ["main"]


def main(argv: Sequence[str] | None = None, *, spark: SparkSession | None = None) -> int:
    """Run one command and return its exit status. A session given as `spark` is used, and left running."""
    options = arguments.parse(argv)
    try:
        quiet = spark is None and not options.verbose
        with console.printing_notes(verbose=options.verbose), console.showing_progress(quiet=quiet) as progress:
            if argv is None and not (options.master or options.remote or options.conf):
                startup.keep_arrow_from_pandas()
            from sparksketch.cli import commands

            report = commands.run(options, progress, spark)
        console.show(report, for_people=options.format == "table")
    except KeyboardInterrupt:
        return 130
    except console.ReaderGone:
        return 141
    except Exception as error:
        if options.verbose:
            raise
        print(f"sparksketch: {failures.one_line(error)}", file=sys.stderr)
        return 1
    return 0
