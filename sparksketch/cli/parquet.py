"""The columns that a command asks for, out of Parquet files or a Delta or Iceberg table."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sparksketch as ss
from sparksketch.cli import parquet_picking
from sparksketch.cli.queries import Query, check_cast
from sparksketch.errors import SketchError
from sparksketch.items.types import MAX_DIGITS
from sparksketch.plans.fields import SUFFIX, backticked
from sparksketch.readers import names
from sparksketch.readers.files import FoundFiles
from sparksketch.readers.text import limits
from sparksketch.verbs.sources import source_of

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class NeedsSpark(SketchError):
    """A column is beyond the scan, and Spark's own reader may take it."""


def on_parquet(spark: SparkSession | None, inputs: FoundFiles, options: Namespace) -> Query:
    """From a scan where that can read the columns as they are wanted, and otherwise from Spark's own reader."""
    scan = _scan(spark, inputs)
    where = options.paths[0]
    limits.check_width(where, len(scan.columns))
    spellings = _Spellings(scan.columns, where)

    keys = spellings.of_arguments(options.by)
    weight = None if options.weight is None else spellings.own(options.weight)
    columns = spellings.of_arguments(options.column, or_sketches=options.command != "build")
    if not columns and options.command == "merge":
        columns = parquet_picking.sketch_columns(scan, keys)
        if not columns:
            raise SketchError(f"{where} has no sketch column: make them with build")
    columns = columns or parquet_picking.to_describe(scan, inputs, [*keys, weight], where)
    casts = {spellings.own(name): kind for name, kind in options.type}
    if options.command != "describe":  # which shows such decimals as doubles
        _refuse_wide_decimals(scan, set(columns) - set(casts))

    weights = [] if weight is None else [weight]
    used = list(dict.fromkeys([*keys, *columns, *weights]))
    if set(scan.schema.names).issuperset(used) and not casts:
        return Query(scan, columns, keys, weight, options.memory)
    if spark is not None and inputs.format == "parquet":
        from sparksketch.cli.spark_reading import read_columns

        return Query(read_columns(scan, inputs, used, casts), columns, keys, weight, options.memory)
    try:
        return Query(_computed(scan, used, casts), columns, keys, weight, options.memory)
    except SketchError as error:
        raise (NeedsSpark(error) if inputs.format == "parquet" else error) from None


@dataclass(frozen=True)
class _Spellings:
    """From names as they were typed to the files' own."""

    available: list[str]
    where: str

    def of_arguments(self, arguments: Sequence[str], *, or_sketches: bool = False) -> list[str]:
        typed = names.split(arguments, lambda name: self._has(name) or self._has(name + SUFFIX))
        return list(dict.fromkeys(self.own(name, or_sketches=or_sketches) for name in typed))

    def own(self, name: str, *, or_sketches: bool = False) -> str:
        if not self._has(name):
            if or_sketches and self._has(name + SUFFIX):
                name += SUFFIX
            elif "." in name and self._has(name.split(".")[0]):
                return name  # a field of a struct, which Spark finds
        return self.available[names.position(name, self.available, self.where)]

    def _has(self, name: str) -> bool:
        return bool(names.matches(name, self.available))


def _scan(spark: SparkSession | None, inputs: FoundFiles) -> ss.ParquetScan:
    if inputs.format == "delta":
        return ss.scan_delta(spark, inputs.paths[0])
    if inputs.format == "iceberg":
        return ss.scan_iceberg(spark, inputs.paths[0])
    return ss.scan_parquet(spark, inputs.paths)


def _refuse_wide_decimals(scan: ss.ParquetScan, columns: set[str]) -> None:
    for field in source_of(scan).fields:
        if field.name in columns and field.is_wide_decimal:
            raise SketchError(
                f"column {field.name!r} is {field.type_name}, and a sketch holds {MAX_DIGITS} digits: "
                f"to round it, pass --type {field.name}=double"
            )


def _computed(scan: ss.ParquetScan, used: Sequence[str], casts: Mapping[str, str]) -> ss.ParquetScan:
    """With each field of a struct as a column of its own, and with the casts."""
    for name in used:
        if name not in scan.columns:
            scan = scan.withColumn(name, ".".join(map(backticked, name.split("."))))
        (field,) = source_of(scan).find([name])
        if name in casts:
            check_cast(field, casts[name])
            scan = scan.withColumn(name, f"cast({backticked(name)} AS {casts[name]})")
    return scan
