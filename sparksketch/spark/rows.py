"""A caller's DataFrame with working columns beside its own, which keep their identity as under `withColumn`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from sparksketch.spark.columns import as_column
from sparksketch.spark.sessions import join_sessions


@dataclass(frozen=True)
class Rows:
    frame: DataFrame
    key_count: int
    prefix: str  # of every working column, and of no other

    @classmethod
    def of(cls, frame: DataFrame, columns: Sequence[str | Column], keys: Sequence[T.StructField], result: str) -> Rows:
        """`columns` are the keys and then the value. `result` is the name that the score will get."""
        prefix = "sparksketch_"
        while any(name.lower().startswith(prefix) for name in [*frame.columns, result]):
            prefix += "_"
        names = [*(f"{prefix}key{i}" for i in range(len(keys))), f"{prefix}value"]
        working = [as_column(column).alias(name) for column, name in zip(columns, names, strict=True)]
        widened = frame.select("*", *working)
        return cls(join_sessions(widened, names[:-1], keys), len(keys), prefix)

    def name(self, role: str) -> str:
        return self.prefix + role

    def column(self, role: str) -> Column:
        return F.col(self.name(role))

    @property
    def value(self) -> Column:
        return self.column("value")

    @property
    def keys(self) -> list[Column]:
        return [self.column(f"key{i}") for i in range(self.key_count)]

    def finished(self, scored: DataFrame, result: str) -> DataFrame:
        """The caller's columns, and the working column `score` as `result`."""
        working = [name for name in scored.columns if name.startswith(self.prefix)]
        score = F.when(self.value.isNotNull(), self.column("score"))
        return scored.select("*", score.alias(result)).drop(*working)
