"""Sketches of a streaming DataFrame: each batch's partials are merged into parcels that Spark keeps as state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from sparksketch.errors import SketchError
from sparksketch.grouped.parcels import GUARD, NEVER, PackParcels, merged_in, unpack_parcels
from sparksketch.grouped.stages import MergeStage
from sparksketch.plans.aggregation import Aggregation
from sparksketch.spark import compat
from sparksketch.spark.types import schema_of

WATERMARK = "spark.watermarkDelayMs"  # Spark's own note on an event time, and on a window of one
STATE_VERSION = 1
STATE = T.StructType().add("version", "integer").add("layout", "string").add("parcel", "binary")
ADDRESS = ("closes", "bucket")


class KeyState(Protocol):
    """As much of Spark's `GroupState` as is used."""

    @property
    def getOption(self) -> tuple[int, str, bytes] | None: ...

    @property
    def hasTimedOut(self) -> bool: ...

    def update(self, value: tuple[int, str, bytes], /) -> None: ...

    def remove(self) -> None: ...

    def getCurrentWatermarkMs(self) -> int: ...

    def setTimeoutTimestamp(self, milliseconds: int, /) -> None: ...


@dataclass
class UpdateState:
    stage: MergeStage
    layout: str  # what the parcels hold
    weight: str | None
    gives_updates: bool  # or else each parcel once, when it closes

    def __call__(
        self, address: tuple[int, int], rows: Iterable[pd.DataFrame], state: KeyState
    ) -> Iterator[pd.DataFrame]:
        fresh = [] if state.hasTimedOut else [bytes(parcel) for some in rows for parcel in some["parcel"]]
        if address[1] == GUARD:
            self._guard(fresh[0].decode(), state)
            return
        held = _held(state, self.layout)
        if fresh:
            held, updated = merged_in(self.stage, held, fresh)
            if self.gives_updates:
                yield pd.DataFrame({"parcel": [updated]})
        assert held is not None
        # As in Spark's own aggregates, a key is closed once the watermark, in milliseconds, has reached its time.
        closes = None if address[0] == NEVER else -(-int(address[0]) // 1000)
        if closes is not None and closes <= state.getCurrentWatermarkMs():
            state.remove()
            if not self.gives_updates:
                yield pd.DataFrame({"parcel": [held]})
            return
        state.update((STATE_VERSION, self.layout, held))
        if closes is not None:
            state.setTimeoutTimestamp(max(closes - 1, 1))  # a timeout waits for the watermark to pass it

    def _guard(self, windows: str, state: KeyState) -> None:
        """Fails the first batch of a changed query, even if none of its rows meets an old parcel."""
        weight = "" if self.weight is None else f", weighted by {self.weight}"
        layout = self.layout + weight + windows
        if _held(state, layout) is None:
            state.update((STATE_VERSION, layout, b""))


def _held(state: KeyState, wanted_layout: str) -> bytes | None:
    if state.getOption is None:
        return None
    version, layout, parcel = state.getOption
    if version > STATE_VERSION:
        raise SketchError(f"the checkpoint has state of version {version}, from a later release: upgrade sparksketch")
    if layout != wanted_layout:
        raise SketchError(
            f"the checkpoint holds ({layout}), but this query has ({wanted_layout}): restore the query, or start "
            "from a new checkpoint"
        )
    return bytes(parcel)


def layout_of(plan: Aggregation) -> str:
    """Part of the state, and so never to be spelled otherwise. The sketches may change their k."""
    keys = [f"{key.name} {key.type_name}" for key in plan.inputs.keys]
    kinds = [f"{spec.family} of {spec.dtype}" for spec in plan.specs] or ["sketches"] * len(plan.names)
    return ", ".join([*keys, *map(" ".join, zip(plan.names, kinds, strict=True))])


def streamed(
    rows: DataFrame,
    to_partials: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    plan: Aggregation,
    key_fields: Sequence[T.StructField],
    result: T.StructType,
    output_mode: str | None,
) -> DataFrame:
    """`rows` and `result` have their columns by position."""
    event_key = _event_key(key_fields)
    mode = _checked_mode(output_mode, has_event_key=event_key is not None)
    watermark = {} if event_key is None else {WATERMARK: key_fields[event_key].metadata[WATERMARK]}
    schema = schema_of([T.LongType(), T.IntegerType(), T.TimestampType(), T.BinaryType()])
    schema["c2"].metadata = watermark  # by which Spark drops late parcels
    pack = PackParcels(len(key_fields), event_key)
    parcels = rows.mapInArrow(lambda batches: pack(to_partials(batches)), schema).toDF(*ADDRESS, "time", "parcel")
    stage = plan.merge_stage(len(key_fields), plan.as_sketches)
    update = UpdateState(stage, layout_of(plan), plan.weight_name, mode == "update")
    timeout = "NoTimeout" if event_key is None else "EventTimeTimeout"
    finished = parcels.groupBy(*ADDRESS).applyInPandasWithState(
        lambda address, some, state: update(address, some, state),
        T.StructType().add("parcel", "binary"),
        STATE,
        mode,
        timeout,
    )
    return finished.mapInArrow(unpack_parcels, result)


def _event_key(keys: Sequence[T.StructField]) -> int | None:
    for key in keys:
        if compat.is_collated(key.dataType):
            raise SketchError(f"a stream cannot be grouped by the collated key {key.name!r}: use lower() or a cast")
    marked = [i for i, key in enumerate(keys) if WATERMARK in key.metadata]
    if len(marked) > 1:
        raise SketchError("only one key of a stream can be the watermark's column, or a window of it")
    return marked[0] if marked else None


def _checked_mode(mode: str | None, *, has_event_key: bool) -> str:
    if mode is None:
        return "append" if has_event_key else "update"
    if not isinstance(mode, str) or mode.lower() not in ("append", "update"):
        raise SketchError(f"output_mode must be 'append' or 'update', not {mode!r}")
    if mode.lower() == "append" and not has_event_key:
        raise SketchError(
            "append mode gives a key once it is closed, so one key must be a window of a watermarked time"
        )
    return mode.lower()
