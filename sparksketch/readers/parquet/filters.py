"""A scan's filter, from SQL text or from PyArrow's own forms, checked on the driver."""

from __future__ import annotations

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.readers.parquet.columns import ScanColumns
from sparksketch.readers.parquet.filter_text import MOST_COMPARISONS, TOO_MANY_COMPARISONS, FilterParser
from sparksketch.readers.parquet.pruning import Filter
from sparksketch.readers.parquet.settings import Session

Comparison: TypeAlias = tuple[str, str, object]
Condition: TypeAlias = "str | pc.Expression | list[Comparison] | list[list[Comparison]]"

# Arrow walks an expression by recursion, which overflows the stack, and in time that grows with its size squared.
MOST_EXPRESSION_DEPTH = 2_000
MOST_OPERATIONS = 5_000
_ROOMY_STACK = 256 << 20  # reserved, not used
_STACK_SIZE_LOCK = threading.Lock()


def read_filter(condition: Condition, columns: ScanColumns, session: Session, case_sensitive: bool) -> Filter:
    """Read SQL text, a PyArrow expression, or PyArrow's lists of (column, operator, value)."""
    schema = columns.arrow_schema
    try:
        if isinstance(condition, str):
            parser = FilterParser(condition, columns, session, case_sensitive)
            expression = parser.parse()
            schema.empty_table().filter(expression)
            names = parser.columns_read
        else:
            expression = _from_lists(condition) if isinstance(condition, list) else condition
            check_expression(expression)
            schema.empty_table().filter(expression)
            names = _columns_read(expression, schema)
        return Filter.of(expression, pa.schema([field for field in schema if field.name in names]))
    except (pa.ArrowException, ValueError, TypeError, IndexError) as error:
        raise SketchError(f"cannot use the filter: {str(error).splitlines()[0]}") from None


def _from_lists(condition: list[Comparison] | list[list[Comparison]]) -> pc.Expression:
    count = sum(len(part) if part and isinstance(part[0], list | tuple) else 1 for part in condition)
    if count > MOST_COMPARISONS:
        raise SketchError(TOO_MANY_COMPARISONS)
    return pq.filters_to_expression(condition)


def check_expression(expression: object) -> None:
    if not isinstance(expression, pc.Expression):
        raise SketchError(f"give SQL text or a pyarrow.compute expression, not a {type(expression).__name__}")
    depth = operations = 0
    for step in steps_of(pickled_tree(expression)):
        if step.startswith("end: "):
            depth -= 1
        elif step.startswith("call: "):
            depth += 1
            operations += 1
        if depth > MOST_EXPRESSION_DEPTH:
            raise SketchError(f"it is nested too deep: the limit on its depth is {MOST_EXPRESSION_DEPTH:,}")
        if operations > MOST_OPERATIONS:
            raise SketchError(f"it has more than {MOST_OPERATIONS:,} operations, too many for Arrow's depth of calls")


def pickled_tree(expression: pc.Expression) -> pa.RecordBatchFileReader:
    """Arrow shows an expression's tree only in its pickle: a row of constants, whose metadata lists the steps."""
    with ThreadPoolExecutor(1) as pool:
        # Pickling recurses too, so it gets a thread whose stack holds a depth of some hundred thousands.
        with _STACK_SIZE_LOCK:
            usual = threading.stack_size(_ROOMY_STACK)
            try:
                pickled = pool.submit(expression.__reduce_ex__, pickle.HIGHEST_PROTOCOL)
            except RuntimeError:  # no room for such a stack
                pickled = None
            finally:
                threading.stack_size(usual)
        try:
            _, (table,) = expression.__reduce__() if pickled is None else pickled.result()
        except pa.ArrowNotImplementedError as error:
            raise SketchError(f"Arrow cannot pickle it ({error}): give columns by name, not by position") from None
    return pa.ipc.open_file(table)


def steps_of(tree: pa.RecordBatchFileReader) -> list[str]:
    """Lines such as `call: 'less'`, `field_ref: 'x'`, `literal: '0'` and `end: 'less'`, after those of the schema."""
    return tree.schema.to_string(truncate_metadata=False).splitlines()


def _columns_read(expression: pc.Expression, schema: pa.Schema) -> set[str]:
    """Arrow does not tell, so see which columns the expression cannot do without."""
    table, needed = schema.empty_table(), set()
    for name in schema.names:
        try:
            table.drop_columns([name]).filter(expression)
        except pa.ArrowInvalid:
            needed.add(name)
    return needed
