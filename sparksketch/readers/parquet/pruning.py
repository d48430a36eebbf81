"""Which files and row groups a filter may match. What is known of their rows is put to Arrow as guarantees.

Arrow could read a row group's statistics by itself, but takes their range for all that a column holds, though
it leaves out NaN. Nor does it know which stored column, type and calendar a name of the scan stands for.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import fs

from sparksketch.errors import SketchError
from sparksketch.readers.parquet.columns import StoredColumn
from sparksketch.readers.parquet.schema import PHYSICAL_TYPES

# Arrow's reasoning about ranges orders NaN as if it were a number, and looks through casts that round.
_MISLEADS_ARROW = re.compile(r"\bnan\b|\bcast\((?!is_nan\()")


@dataclass(frozen=True)
class Filter:
    expression: pc.Expression
    schema: pa.Schema  # of the columns that it reads
    bounded: frozenset[str]  # columns whose range tells of all the rows that may match, NULL aside
    rejects_null: frozenset[str]  # columns in which a NULL never matches

    @classmethod
    def of(cls, expression: pc.Expression, schema: pa.Schema) -> Filter:
        def may_match(guarantee: pc.Expression) -> bool:
            return bool(_indices_that_may_match(expression, schema, [guarantee]))

        bounded, rejects_null = set(), set()
        for field in [] if _MISLEADS_ARROW.search(str(expression)) else schema:
            column = pc.field(field.name)
            # Arrow puts the constant of an equality in the column's place, so this asks what happens to a NaN.
            matches_nan = pa.types.is_floating(field.type) and may_match(column == pa.scalar(math.nan, field.type))
            if not (matches_nan or pa.types.is_nested(field.type)):
                bounded.add(field.name)
            if not may_match(column.is_null()):
                rejects_null.add(field.name)
        return cls(expression, schema, frozenset(bounded), frozenset(rejects_null))

    def possible_files(self, partition: pa.Table, count: int) -> list[int]:
        """`partition` has a row for each of the `count` files."""
        if not set(partition.column_names) & set(self.schema.names):
            return list(range(count))
        guarantees = [_conjunction(self._partition_facts(partition, file)) for file in range(count)]
        return _indices_that_may_match(self.expression, self.schema, guarantees)

    def possible_row_groups(
        self,
        metadata: pq.FileMetaData,
        groups: list[int],
        stored: Mapping[str, StoredColumn],
        partition: pa.Table,
        file: int,
    ) -> list[int]:
        names = sorted(self.bounded & set(stored))
        if not names:
            return groups
        from_folders = self._partition_facts(partition, file)
        guarantees = []
        for group in map(metadata.row_group, groups):
            facts = [fact for name in names for fact in self._range_facts(name, stored[name], group)]
            guarantees.append(_conjunction(from_folders + facts))
        return [groups[index] for index in _indices_that_may_match(self.expression, self.schema, guarantees)]

    def _partition_facts(self, partition: pa.Table, file: int) -> list[pc.Expression]:
        values = {name: partition[name][file] for name in partition.column_names if name in self.schema.names}
        facts = []
        for name, value in values.items():
            if not value.is_valid:
                facts.append(pc.field(name).is_null())
            elif not (pa.types.is_floating(value.type) and value.as_py() == 0):  # Arrow may mix up 0.0 and -0.0
                facts.append(pc.field(name) == value)
        return facts

    def _range_facts(self, name: str, stored: StoredColumn, group: pq.RowGroupMetaData) -> list[pc.Expression]:
        column, statistics = pc.field(name), group.column(stored.leaf).statistics
        if statistics is None:
            return []
        nulls = statistics.null_count if statistics.has_null_count else None
        if nulls == group.num_rows:
            return [column.is_null()]
        bounds = _bounds(statistics, stored) if nulls == 0 or name in self.rejects_null else None
        if bounds is None:
            return []
        low, high = bounds
        if low.equals(high) and not pa.types.is_floating(bounds.type):
            return [column == low]
        return [column >= low, column <= high]


def _conjunction(facts: Sequence[pc.Expression]) -> pc.Expression:
    return reduce(operator.and_, facts) if facts else pc.scalar(True)


def _indices_that_may_match(expression: pc.Expression, schema: pa.Schema, guarantees: list[pc.Expression]) -> list[int]:
    """The positions of the guarantees under which the expression may be true. No file is opened."""
    import pyarrow.dataset as ds  # slow to import

    positions = range(len(guarantees))
    labels = list(map(str, positions))
    numbered = ds.FileSystemDataset.from_paths(labels, schema, ds.ParquetFileFormat(), fs.LocalFileSystem(), guarantees)
    try:
        return sorted(int(fragment.path) for fragment in numbered.get_fragments(expression))
    except pa.ArrowException:  # a bound that the expression cannot take: the rows themselves will tell
        return list(positions)


def _bounds(statistics: pq.Statistics, stored: StoredColumn) -> pa.Array | None:
    """A row group's least and greatest value in the scan's type, if they can be trusted."""
    raw_type, kind = PHYSICAL_TYPES.get(statistics.physical_type), stored.stored_type
    if raw_type is None or not statistics.has_min_max:
        return None
    raw = [statistics.min_raw, statistics.max_raw]
    if pa.types.is_floating(raw_type) and any(map(math.isnan, raw)):
        return None
    try:
        if pa.types.is_decimal(kind):
            units = [int.from_bytes(end, "big", signed=True) if isinstance(end, bytes) else end for end in raw]
            bounds = pa.array([Decimal(f"{end}e-{kind.scale}") for end in units], kind)
        elif raw_type == pa.binary():
            bounds = pa.array(raw, raw_type)
        else:
            bounds = pa.array(raw, raw_type)
            bounds = bounds.view(kind) if kind.bit_width == raw_type.bit_width else bounds.cast(kind)
        bounds = stored.convert(bounds)
    except (pa.ArrowException, SketchError):  # text cut within a character, or a date in a doubtful calendar
        return None
    return bounds if pc.less_equal(bounds[0], bounds[1]).as_py() else None
