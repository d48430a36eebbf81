"""The item types, named as Spark names them, and how stored items are shown to a caller."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.kernels.arrays import Array

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

# An item as a caller sees it. NumPy's and Arrow's scalars stand in where Python's own types fall short.
PlainItem: TypeAlias = float | int | str | Decimal | datetime.date | datetime.time | datetime.timedelta | np.generic
Item: TypeAlias = "PlainItem | ArrowScalar"


class ArrowScalar(Protocol):
    def as_py(self) -> object: ...


@runtime_checkable
class SparkType(Protocol):
    def simpleString(self) -> str: ...


TypeLike: TypeAlias = "str | ItemType | SparkType | pa.DataType | DTypeLike | None"

MAX_DIGITS = 18
_INT64 = np.iinfo(np.int64)

_DAY_NANOSECONDS = 86_400 * 10**9
# PyArrow has no arrays of year-month intervals, and `take` on its month_day_nano_interval gives NULLs in release 14.
_ARROW_MONTHS = pa.struct([("months", pa.int32())])

# kind: (NumPy storage, Arrow type). A stored item counts its Arrow type's unit; a decimal is unscaled.
_KINDS = {
    "untyped": ("<f8", pa.float64()),
    "double": ("<f8", pa.float64()),
    "float": ("<f4", pa.float32()),
    "bigint": ("<i8", pa.int64()),
    "decimal": ("<i8", None),
    "date": ("<i8", pa.date32()),
    "timestamp": ("<i8", pa.timestamp("us", "UTC")),
    "timestamp_ntz": ("<i8", pa.timestamp("us")),
    "interval": ("<i8", pa.duration("us")),
    "string": ("O", pa.string()),
    "time": ("<i8", pa.time64("ns")),
    "months": ("<i8", _ARROW_MONTHS),
}
_STORAGE = {kind: np.dtype(storage) for kind, (storage, _) in _KINDS.items()}
_NAMES = {"interval": "interval day to second", "months": "interval year to month"}
_NUMPY_VIEWS = {"date": "M8[D]", "timestamp_ntz": "M8[us]", "interval": "m8[us]", "months": "m8[M]"}
_ALIASES = {
    **dict.fromkeys(["long", "int", "integer", "smallint", "short", "tinyint", "byte"], "bigint"),
    **{"real": "float", "str": "string", "timestamp_ltz": "timestamp"},
}
SUPPORTED = (
    f"double, float, bigint, decimal(p,s) up to {MAX_DIGITS} digits, date, timestamp, timestamp_ntz, time, "
    "interval day to second, interval year to month and string"
)


@dataclass(frozen=True)
class ItemType:
    kind: str
    precision: int = 0
    scale: int = 0

    def __str__(self) -> str:
        if self.kind == "decimal":
            return f"decimal({self.precision},{self.scale})"
        return _NAMES.get(self.kind, self.kind)

    @property
    def storage(self) -> np.dtype[np.generic]:
        return _STORAGE[self.kind]

    @property
    def arrow(self) -> pa.DataType:
        return pa.decimal128(self.precision, self.scale) if self.kind == "decimal" else _KINDS[self.kind][1]

    @property
    def is_floating(self) -> bool:
        return self.storage.kind == "f"

    @property
    def is_number(self) -> bool:
        return self.kind in ("double", "float", "bigint", "decimal", "untyped")

    @property
    def digits(self) -> int:
        """The digits after the point in a stored integer: of a decimal, or of the seconds in a time."""
        return unit_digits(self.arrow)

    @property
    def blank(self) -> str | int:
        """A stored item to stand where there is none."""
        return "" if self.kind == "string" else 0

    @property
    def limits(self) -> tuple[int, int]:
        """The smallest and the largest stored item of a type that is stored as integers."""
        if self.kind == "decimal":
            return 1 - 10**self.precision, 10**self.precision - 1
        if self.kind == "time":
            return 0, _DAY_NANOSECONDS - 1
        return (-(2**31), 2**31 - 1) if self.kind in ("date", "months") else (_INT64.min, _INT64.max)

    def to_doubles(self, items: Array) -> Array:
        doubles = items.astype(np.float64, copy=False)
        if not self.scale:
            return doubles
        if (np.abs(doubles) >= 2.0**53).any():  # converting and dividing would each round
            return self.to_arrow(items).cast(pa.string()).cast(pa.float64()).to_numpy()
        return doubles / 10.0**self.scale

    def to_arrow(self, items: Array, missing: Array | None = None) -> pa.Array:
        if self.kind == "months":
            mask = None if missing is None else pa.array(missing)
            return pa.StructArray.from_arrays([pa.array(items, pa.int32())], fields=list(_ARROW_MONTHS), mask=mask)
        if self.kind == "decimal":
            words = np.stack([items, items >> 63], axis=1)
            valid = None if missing is None else pa.array(~missing).buffers()[1]
            return pa.Array.from_buffers(self.arrow, len(items), [valid, pa.py_buffer(words)])
        if self.kind == "string":
            return pa.array(items, pa.string(), mask=missing)
        return pa.array(items.astype(np.int32) if self.kind == "date" else items, mask=missing).view(self.arrow)

    def to_numpy(self, items: Array) -> Array:
        """Items as an array of their own type. Those that NumPy lacks are objects."""
        if self.kind == "time" and (items % 1000).any():  # Python's times end at microseconds
            return np.fromiter(self.to_arrow(items), object, len(items))
        if self.kind in ("decimal", "timestamp", "time"):
            try:
                return np.array(self.to_arrow(items).to_pylist(), dtype=object)
            except OverflowError:  # outside Python's years 1 to 9999
                return np.array(list(items.view("M8[us]")), dtype=object)
        view = _NUMPY_VIEWS.get(self.kind)
        return items.view(view).copy() if view else items.copy()

    def to_python(self, items: Array) -> Item:
        """The first item as a Python scalar."""
        shown = self.to_numpy(items[:1])
        value = shown.tolist()[0]
        return shown[0] if shown.dtype.kind in "Mm" and isinstance(value, int) else value


UNTYPED = ItemType("untyped")
DOUBLE = ItemType("double")
FLOAT = ItemType("float")
BIGINT = ItemType("bigint")
TIME = ItemType("time")
MONTHS = ItemType("months")


def unit_digits(arrow: pa.DataType) -> int:
    """The digits after the point in the integers that Arrow stores for a type."""
    if pa.types.is_decimal(arrow):
        return int(arrow.scale)
    return {"s": 0, "ms": 3, "us": 6, "ns": 9}[getattr(arrow, "unit", "s")]


def refusal(name: object) -> SketchError:
    """The error for a type that cannot be sketched, with the cast that helps."""
    text = str(name).lower()
    if text.startswith("decimal"):
        cast = f"cast it to double or to a decimal of at most {MAX_DIGITS} digits"
    elif text.startswith("bool"):
        cast = "cast it to bigint"
    elif text == "interval":
        cast = "months and days have no common order, so build it with make_ym_interval or make_dt_interval"
    elif text.startswith(("list", "large_list", "array", "struct", "map")):
        cast = "select or explode its elements, and cast them to one of these"
    else:
        cast = "cast it to string or double"
    return SketchError(f"type {name} cannot be sketched. The item types are {SUPPORTED}; {cast}")


def decimal(precision: int, scale: int) -> ItemType:
    if not (1 <= precision <= MAX_DIGITS and 0 <= scale <= precision):
        raise refusal(f"decimal({precision},{scale})")
    return ItemType("decimal", precision, scale)


def type_of_arrow(arrow: pa.DataType) -> ItemType:
    types = pa.types
    if types.is_dictionary(arrow):
        return type_of_arrow(arrow.value_type)
    if types.is_decimal(arrow):
        return decimal(arrow.precision, arrow.scale)
    if types.is_timestamp(arrow):
        return ItemType("timestamp" if arrow.tz else "timestamp_ntz")
    if types.is_floating(arrow):
        return DOUBLE if types.is_float64(arrow) else FLOAT
    for kind, matches in [
        ("untyped", types.is_null(arrow)),
        ("bigint", types.is_integer(arrow)),
        ("date", types.is_date(arrow)),
        ("interval", types.is_duration(arrow)),
        ("time", types.is_time(arrow)),
        ("months", arrow == _ARROW_MONTHS),
        ("string", str(arrow) in ("string", "large_string", "string_view")),
    ]:
        if matches:
            return ItemType(kind)
    raise refusal(arrow)


def counts_months(dtype: np.dtype[np.generic]) -> bool:
    return dtype.kind == "m" and np.datetime_data(dtype.str)[0] in ("M", "Y")


def item_type(dtype: TypeLike) -> ItemType:
    """Read a `dtype=` argument: a Spark name, or a Spark, Arrow or NumPy type. None is untyped."""
    if dtype is None:
        return UNTYPED
    if isinstance(dtype, ItemType):
        return dtype
    if isinstance(dtype, pa.DataType):
        return type_of_arrow(dtype)
    if isinstance(dtype, SparkType) and not isinstance(dtype, type):
        dtype = dtype.simpleString()
    if isinstance(dtype, str):
        name = " ".join(dtype.lower().split())
        name = _ALIASES.get(name, name)
        if name in _KINDS and name not in ("decimal", "untyped", "months"):
            return ItemType(name)
        if digits := re.fullmatch(r"decimal ?\( ?(\d+) ?(?:, ?(\d+) ?)?\)", name):
            return decimal(int(digits[1]), int(digits[2] or 0))
        if re.fullmatch(r"interval (day|hour|minute|second)( to (hour|minute|second))?", name):
            return ItemType("interval")
        if re.fullmatch(r"interval (year|month|year to month)", name):
            return MONTHS
        if re.fullmatch(r"time ?\( ?\d ?\)", name):
            return TIME
        if re.fullmatch(r"(var)?char\(\d+\)", name):
            return ItemType("string")
        if not re.fullmatch(r"(u?int|float)\d+|(datetime|timedelta)64\[\w+\]", name):
            raise refusal(dtype)
    try:
        return MONTHS if counts_months(np.dtype(dtype)) else type_of_arrow(pa.from_numpy_dtype(np.dtype(dtype)))
    except (TypeError, pa.ArrowException):
        raise refusal(dtype) from None
