"""The jobs' tables of sketches. The daily one is Parquet, with one file in a folder `day=YYYY-MM-DD` for each day."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta

from common import NO_DATA, named, print_table
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import sparksketch as ss

DAY, SUFFIX = "day", "_sketch"

_COALESCE_CACHED = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"
_LISTING_TASKS = "spark.sql.sources.parallelPartitionDiscovery.parallelism"
_FEWEST_LISTING_TASKS = 8
_SPARKS_LISTING_TASKS = 10_000
WHOLE_BELOW = 1e21  # larger whole numbers are easier to read with an exponent


def days(text: str) -> list[date]:
    """An argument such as 2024-03-01, or 2024-03-01..2024-03-31 with both ends included."""
    try:
        first, last = map(date.fromisoformat, text.split("..") if ".." in text else [text, text])
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither YYYY-MM-DD nor YYYY-MM-DD..YYYY-MM-DD") from None
    if last < first:
        raise argparse.ArgumentTypeError(f"{text!r} ends before it begins")
    return [first + timedelta(i) for i in range((last - first).days + 1)]


def runs(ordered: Sequence[date]) -> list[tuple[date, date]]:
    """The first and the last of each run of consecutive days."""
    numbers = {day.toordinal() for day in ordered}
    firsts = [day for day in ordered if day.toordinal() - 1 not in numbers]
    lasts = [day for day in ordered if day.toordinal() + 1 not in numbers]
    return list(zip(firsts, lasts, strict=True))


def spelled(ordered: Sequence[date]) -> str:
    """Days as `days` reads them, with each run as one range."""
    return " ".join(str(first) if first == last else f"{first}..{last}" for first, last in runs(ordered))


def literal(path: str) -> str:
    """The path, safe from Spark's readers, which take each one for a glob. Its writers do not."""
    is_relative = not (os.path.isabs(path) or re.match(r"[a-zA-Z][\w+.-]+:", path))
    if is_relative and re.search(r"[*?\[{]", os.getcwd()):
        raise ss.SketchError(f"Spark would take the folder {os.getcwd()} for a glob: give {path} as an absolute path")
    return re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", path.replace(os.sep, "/"))


@contextmanager
def _by_default(spark: SparkSession, setting: str, value: str) -> Iterator[None]:
    """Change a setting for a while, unless the user has set it."""
    if spark.conf.get(setting, None) is not None:
        yield
        return
    spark.conf.set(setting, value)
    try:
        yield
    finally:
        spark.conf.unset(setting)


@contextmanager
def cached(frame: DataFrame) -> Iterator[DataFrame]:
    """The frame, computed once, in as many partitions as its size calls for.

    A bare `cache()` keeps all of `spark.sql.shuffle.partitions`, and every later step runs a task for each.
    """
    spark = frame.sparkSession
    if spark.version.startswith("3.") and hasattr(spark, "_jsparkSession"):
        frame = _with_shuffles_sized(frame)
    with _by_default(spark, _COALESCE_CACHED, "true"):
        frame.cache()
    try:
        yield frame
    finally:
        frame.unpersist()


def _with_shuffles_sized(frame: DataFrame) -> DataFrame:
    """Spark 3.5 never shrinks a cached frame's last shuffle, so run the shuffles first and wrap what reads them.

    Unlike `localCheckpoint`, this keeps the lineage, so the job survives the loss of an executor.
    """
    spark, plan = frame.sparkSession, frame._jdf
    rows = plan.queryExecution().toRdd()
    return DataFrame(spark._jsparkSession.internalCreateDataFrame(rows, plan.schema(), False), spark)


def _listing_tasks(spark: SparkSession) -> int:
    """Enough to keep the cores busy. Left alone, Spark lists each day's folder in a task of its own."""
    try:
        cores = spark.sparkContext.defaultParallelism
    except (AttributeError, NotImplementedError):  # Spark Connect does not tell
        return _SPARKS_LISTING_TASKS
    return max(_FEWEST_LISTING_TASKS, 2 * cores)


def open_parquet(spark: SparkSession, path: str) -> tuple[DataFrame, list[str]] | None:
    """A table and its files, or None if it has none yet."""
    try:
        with _by_default(spark, _LISTING_TASKS, str(_listing_tasks(spark))):
            frame = spark.read.parquet(literal(path))
            return frame, frame.inputFiles()
    except AnalysisException as error:
        if re.search("PATH_NOT_FOUND|UNABLE_TO_INFER_SCHEMA", str(error)):
            return None
        raise


def check_same_columns(table: DataFrame, sketches: DataFrame) -> None:
    old, new = dict(table.dtypes), dict(sketches.dtypes)
    if old != new:
        raise ss.SketchError(f"the table has the columns {old}, but this run would write {new}")


def check_mergeable(table: DataFrame, sketches: DataFrame, empty: ss.Sketch) -> None:
    """Refuse sketches that could not be rolled up with those in the table."""
    sketch_columns = [name for name, kind in sketches.dtypes if name.endswith(SUFFIX) and kind == "binary"]
    for name in sketch_columns:
        samples = [frame.select(named(name)).where(named(name).isNotNull()).head(1) for frame in (table, sketches)]
        try:
            empty.copy().merge(*(ss.from_bytes(rows[0][0]) for rows in samples if rows))
        except ss.MergeError as error:
            raise ss.MergeError(f"this run does not fit the table's {name}: {error}") from None


def add_key_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--by", nargs="+", default=[], metavar="KEY", help="the keys to keep (default: none)")
    parser.add_argument(
        "--where", nargs=2, action="append", default=[], metavar=("KEY", "VALUE"), help="only where KEY is VALUE"
    )
    parser.add_argument("--allow-missing", action="store_true", help="go on when the table lacks some of the days")


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    days: frozenset[date]  # those that were sketched, with rows or without

    @classmethod
    def open(cls, spark: SparkSession, path: str) -> Table | None:
        """None if no day has been written yet."""
        written_so_far = open_parquet(spark, path)
        if written_so_far is None:
            return None
        frame, files = written_so_far
        found = [re.search(rf"/{DAY}=(\d{{4}}-\d\d-\d\d)/[^/]+$", file) for file in files]
        if not (all(found) and any(name.endswith(SUFFIX) for name in frame.columns)):
            raise ss.SketchError(f"{path} is not a table of daily sketches")
        written = frozenset(date.fromisoformat(match[1]) for match in found if match)
        return cls(frame.withColumn(DAY, F.col(DAY).cast("date")), written)

    def between(self, wanted: Sequence[date], where: Sequence[Sequence[str]]) -> DataFrame:
        frame = self.frame.where(F.col(DAY).between(wanted[0], wanted[-1]))
        for key, value in where:
            frame = frame.where(named(key).cast("string") == F.lit(value))
        return frame

    def has_all(self, wanted: Sequence[date]) -> bool:
        """Say how much of a range there is, and return whether that is all of it."""
        missing = [day for day in wanted if day not in self.days]
        note = f"; MISSING {spelled(missing)}" if missing else ""
        print(f"{spelled(wanted)}: {len(wanted) - len(missing)} of {len(wanted)} days{note}")
        return not missing


def show(frame: DataFrame, limit: int) -> None:
    rows = frame.limit(limit + 1).collect()
    print_table([dict(zip(frame.columns, map(_text, row), strict=True)) for row in rows[:limit]])
    if len(rows) > limit:
        print(f"Only the first {limit} rows are shown.")


def _text(value: object) -> str:
    if isinstance(value, float):  # counts are doubles too, and keep all their digits
        is_whole = value.is_integer() and abs(value) < WHOLE_BELOW
        return format(value, ".0f" if is_whole else ".7g")
    return "NULL" if value is None else str(value)


def no_data(reason: str) -> int:
    print(f"No data: {reason}.")
    return NO_DATA
