"""What every job shares: its session, and the types of its arguments."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from pyspark.sql import SparkSession

import sparksketch as ss


def session(name: str) -> SparkSession:
    """The master and every other setting come from `spark-submit`."""
    return ss.setup(SparkSession.builder.appName(name).getOrCreate(), sql=False)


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
