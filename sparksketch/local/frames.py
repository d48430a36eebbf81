"""The kinds of table that callers bring, and the same kind for their results. No library is imported to find out."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.grouped.keys import places_among
from sparksketch.items.values import as_arrow
from sparksketch.local.feeds import Feed, QueryFeed, ScanFeed, StreamFeed, TableFeed
from sparksketch.local.types import plain_type, to_plain
from sparksketch.plans.scan import ParquetScan

if TYPE_CHECKING:
    import pandas as pd

Foreign: TypeAlias = Any  # an object of a library that need not be installed
_QUERY_ROWS = 1 << 17


class Frame:
    """A caller's data. This base serves all that is answered with a PyArrow table."""

    def __init__(self, data: Foreign) -> None:
        self._data = data
        self.feed = self._feed()

    def _feed(self) -> Feed:
        data = self._data
        if isinstance(data, ParquetScan):
            return ScanFeed(data)
        if isinstance(data, pa.Table):
            return TableFeed.of(data)
        if _is_a(data, "duckdb", "DuckDBPyRelation"):
            return QueryFeed(_stream(data.limit(0)).schema, lambda names: _run_in_duckdb(data, names))
        return StreamFeed(_stream(data))

    def result(self, table: pa.Table, keys: Sequence[str | None]) -> Foreign:
        """`keys` has the input's own name for each leading column, if it was one of the input's."""
        return table

    def in_memory(self) -> Frame:
        """With rows that stay as they are from one reading to the next."""
        if isinstance(self._data, ParquetScan):
            raise SketchError("rows are ranked in a table or a frame, not in a ParquetScan")
        if isinstance(self.feed, StreamFeed):
            return Frame(self.feed.read_all())
        return Frame(_stream(self._data).read_all()) if isinstance(self.feed, QueryFeed) else self

    def with_column(self, name: str, column: pa.ChunkedArray) -> Foreign:
        return self._data.append_column(name, column)


class PandasFrame(Frame):
    def _feed(self) -> Feed:
        return TableFeed(list(map(str, self._data.columns)), self._converted)

    def _series(self, name: str) -> pd.Series:
        return self._data.iloc[:, list(map(str, self._data.columns)).index(name)]

    def _converted(self, name: str) -> pa.Table:
        series = self._series(name)
        try:
            return pa.table([pa.array(_as_arrow_takes_it(series), from_pandas=True)], [name])
        except (pa.ArrowException, OverflowError, TypeError) as error:
            raise SketchError(f"column {name!r} has no one type that Arrow knows: {error}") from None

    def result(self, table: pa.Table, keys: Sequence[str | None]) -> pd.DataFrame:
        import pandas as pd

        columns = dict(zip(table.column_names, map(_to_pandas, table.columns), strict=True))
        for name, own in zip(table.column_names, keys, strict=False):
            if own is not None and not isinstance(dtype := self._series(own).dtype, np.dtype):
                columns[name] = _as_own_type(table[name], columns[name], dtype)
        return pd.DataFrame(columns)

    def in_memory(self) -> Frame:
        return self

    def with_column(self, name: str, column: pa.ChunkedArray) -> pd.DataFrame:
        widened = self._data.copy(deep=False)
        widened[name] = _to_pandas(column).array  # by position, whatever the index
        return widened


class PolarsFrame(Frame):
    def _feed(self) -> Feed:
        data = self._data
        if not self._is_lazy:
            return TableFeed(data.columns, self._converted)
        schema = _from_polars(data.limit(0).collect()).schema
        return QueryFeed(schema, lambda names: _run_in_polars(data, schema, names))

    def _converted(self, name: str) -> pa.Table:
        column = self._data.get_column(name)
        if column.dtype == sys.modules["polars"].Object:
            raise SketchError(f"column {name!r} holds Python objects, which have no type that Arrow knows")
        return _from_polars(column.to_frame())

    @property
    def _is_lazy(self) -> bool:
        return _is_a(self._data, "polars", "LazyFrame")

    def result(self, table: pa.Table, keys: Sequence[str | None]) -> Foreign:
        polars = sys.modules["polars"]
        frame, kinds = polars.from_arrow(table), self._data.collect_schema()
        for name, own in zip(table.column_names, keys, strict=False):
            with suppress(polars.exceptions.InvalidOperationError):  # a key of another table that an Enum lacks
                frame = frame if own is None else frame.with_columns(frame.get_column(name).cast(kinds[own]))
        return frame

    def in_memory(self) -> Frame:
        return PolarsFrame(self._data.collect()) if self._is_lazy else self

    def with_column(self, name: str, column: pa.ChunkedArray) -> Foreign:
        return self._data.with_columns(sys.modules["polars"].Series(name, column))


def frame_of(data: object) -> Frame | None:
    """None for what this engine does not read."""
    if isinstance(data, ParquetScan):
        return Frame(data) if data.sparkSession is None else None
    if _is_a(data, "pandas", "DataFrame"):
        return PandasFrame(data)
    if _is_a(data, "polars", "DataFrame") or _is_a(data, "polars", "LazyFrame"):
        return PolarsFrame(data)
    if isinstance(data, pa.RecordBatch):
        return Frame(pa.Table.from_batches([data]))
    # A Spark DataFrame may offer a stream too, of all its rows to the driver.
    is_sparks = any(kind.__module__.startswith("pyspark.") for kind in type(data).__mro__)
    return Frame(data) if hasattr(type(data), "__arrow_c_stream__") and not is_sparks else None


def _is_a(data: object, module: str, name: str) -> bool:
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _stream(data: Foreign) -> pa.RecordBatchReader:
    if isinstance(data, pa.RecordBatchReader):
        return data
    reader = pa.RecordBatchReader
    try:
        if hasattr(reader, "from_stream"):
            return reader.from_stream(data)
        return getattr(reader, "_import_from_c_capsule")(data.__arrow_c_stream__())  # noqa: B009 - PyArrow 14
    except pa.ArrowInvalid as error:
        raise SketchError(f"the data must be a table, and this {type(data).__name__} is not: {error}") from None


def _run_in_duckdb(relation: Foreign, names: list[str]) -> pa.RecordBatchReader:
    quoted = ('"' + name.replace('"', '""') + '"' for name in names)
    selected = relation.project(", ".join(quoted))
    to_reader = getattr(selected, "to_arrow_reader", None) or selected.fetch_arrow_reader
    return to_reader(_QUERY_ROWS)


def _run_in_polars(lazy: Foreign, schema: pa.Schema, names: list[str]) -> pa.RecordBatchReader:
    selected = lazy.select(sys.modules["polars"].nth([schema.names.index(name) for name in names]))
    frames = selected.collect_batches() if hasattr(selected, "collect_batches") else [selected.collect()]
    batches = (batch for frame in frames for batch in _from_polars(frame).to_batches())
    return pa.RecordBatchReader.from_batches(pa.schema(map(schema.field, names)), batches)


def _from_polars(frame: Foreign) -> pa.Table:
    """Arrow has no integers of 128 bits."""
    wide = (column for column in frame.get_columns() if str(column.dtype) in ("Int128", "UInt128"))
    return frame.with_columns(column.cast(sys.modules["polars"].Decimal(38, 0)) for column in wide).to_arrow()


def _as_arrow_takes_it(series: pd.Series) -> pd.Series:
    """A period stands for its start."""
    if hasattr(series.dtype, "freq"):
        return series.dt.to_timestamp()
    return series.sparse.to_dense() if hasattr(series.dtype, "fill_value") else series


def _to_pandas(column: pa.ChunkedArray) -> pd.Series:
    """Integers beside a NULL stay integers."""
    import pandas as pd

    if not (pa.types.is_integer(column.type) and column.null_count):
        return column.to_pandas()
    nullable = pd.api.types.pandas_dtype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
    return column.to_pandas(types_mapper=lambda _: nullable)


def _as_own_type(column: pa.ChunkedArray, plain: pd.Series, dtype: Foreign) -> pd.Series:
    """A key in the extension type that it came in, such as a categorical, if any keys of another table fit that."""
    import pandas as pd

    if hasattr(dtype, "freq"):
        periods = plain.dt.to_period(dtype.freq)
        return periods if (periods.dt.to_timestamp() == plain).sum() == plain.count() else plain
    if not hasattr(dtype, "categories"):
        with suppress(TypeError, ValueError, AttributeError):
            return pd.Series(dtype.__from_arrow__(column))
        return plain
    categories = pa.array(dtype.categories)
    known = [to_plain(categories, plain_type(categories.type)).cast(column.type)]
    codes = places_among(known, [as_arrow(column)], len(column))
    fits = np.count_nonzero(codes < 0) == column.null_count
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype)) if fits else plain
