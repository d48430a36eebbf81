"""How a column follows from those in the files: a tree of functions over Arrow arrays, checked on the driver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.items.values import as_arrow
from sparksketch.readers.parquet.schema import ColumnType

MOST_DEPTH = 60  # pickling a formula takes several of Python's frames for each level


@dataclass(frozen=True, eq=False)
class Formula:
    """A constant, or else a function of other formulas, or else its only source."""

    kind: ColumnType
    sources: tuple[str, ...] = ()  # all the columns and members that it reads
    constant: pa.Scalar | None = None
    function: Callable[..., pa.Array] | None = None
    arguments: tuple[Formula, ...] = ()
    depth: int = 0
    is_literal: bool = False  # written as a bare number, which Spark types by its digits beside a decimal

    @classmethod
    def of_source(cls, name: str, kind: ColumnType) -> Formula:
        return cls(kind, sources=(name,))

    @classmethod
    def of_constant(cls, value: pa.Scalar) -> Formula:
        return cls(ColumnType(value.type), constant=value)

    @classmethod
    def of_literal(cls, value: pa.Scalar) -> Formula:
        return cls(ColumnType(value.type), constant=value, is_literal=True)

    @classmethod
    def of_call(cls, result: pa.DataType, function: Callable[..., pa.Array], *arguments: Formula) -> Formula:
        sources = tuple(dict.fromkeys(name for argument in arguments for name in argument.sources))
        depth = 1 + max(argument.depth for argument in arguments)
        if depth > MOST_DEPTH:
            raise SketchError(f"it is more than {MOST_DEPTH} operations deep, with the computed columns that it uses")
        return cls(ColumnType(result), sources, function=function, arguments=arguments, depth=depth)

    def as_computed(self) -> Formula:
        """As the result of a cast, or as a column, which is no literal even if it is a constant."""
        return replace(self, is_literal=False) if self.is_literal else self

    @property
    def plain_type(self) -> pa.DataType:
        """Arrow's type, for an operation, which must not take an interval for the number that holds it."""
        if self.kind.spark is not None:
            raise SketchError(f"a scan does not compute with {self.kind}")
        return self.kind.arrow


class FormulaValues:
    """Formulas' values for one batch of rows. A part that several share is computed once."""

    def __init__(self, sources: pa.Table) -> None:
        self._sources = sources
        self._known: dict[Formula, pa.Array] = {}

    def of(self, formula: Formula, name: str) -> pa.Array:
        try:
            return self._value(formula)
        except (SketchError, pa.ArrowException) as error:
            raise SketchError(f"cannot compute column {name!r}: {error}") from None

    def _value(self, formula: Formula) -> pa.Array:
        if formula.constant is not None:
            return pa.repeat(formula.constant, self._sources.num_rows)
        if formula.function is None:
            return as_arrow(self._sources[formula.sources[0]])
        if formula not in self._known:
            self._known[formula] = formula.function(*map(self._value, formula.arguments))
        return self._known[formula]
