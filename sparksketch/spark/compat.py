"""Every difference between Spark releases, and between classic Spark and Spark Connect.

From 4.1 our UDFs get Arrow arrays. Before that they get pandas Series, which lose things: a `bigint` batch
with a NULL turns into floats, a timestamp into local time, and a decimal forgets its precision. The Python
functions send such values a second time as text; the SQL functions cannot, and refuse what is ambiguous.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from sparksketch.errors import SketchError
from sparksketch.grouped.column import as_lists
from sparksketch.items.types import item_type
from sparksketch.items.values import as_months
from sparksketch.plans.fields import collation_refusal

if TYPE_CHECKING:
    from pyspark.sql.udtf import UserDefinedTableFunction


class Udf(Protocol):
    def __call__(self, *arguments: Column) -> Column: ...

    def asNondeterministic(self) -> Udf: ...


StreamBody: TypeAlias = Callable[[Iterator[tuple[pa.Array, ...]]], Iterator[pa.Array]]

HAS_ARROW_UDFS = hasattr(F, "arrow_udf")
HAS_TABLE_FUNCTIONS = hasattr(F, "arrow_udtf")
HAS_DATA_SOURCES = hasattr(SparkSession, "dataSource")
HAS_TIME = hasattr(T, "TimeType")
_OLD_SPARK = "before Spark 4.1"


def is_connect(thing: object) -> bool:
    return ".connect." in type(thing).__module__


def is_column(thing: object) -> TypeGuard[Column]:
    return isinstance(thing, Column) or (is_connect(thing) and hasattr(type(thing), "alias") and not is_frame(thing))


def is_frame(thing: object) -> TypeGuard[DataFrame]:
    return isinstance(thing, DataFrame) or (is_connect(thing) and hasattr(type(thing), "mapInArrow"))


def plan_text(frame: Any) -> str:
    """What `explain("cost")` prints. Only private members give it, and other ones over Connect."""
    if is_connect(frame):
        return frame._explain_string(mode="cost")
    return frame.sparkSession._jvm.PythonSQLUtils.explainString(frame._jdf.queryExecution(), "cost")


def _is_locked(error: Exception) -> bool:
    """Some platforms, such as Databricks serverless, let a session neither read nor change most settings."""
    return "CONFIG_NOT_AVAILABLE" in str(error)


def setting(spark: SparkSession, name: str, default: str) -> str:
    """A setting's value. `default` is Spark's own, for a release that lacks the setting or a platform that hides it."""
    try:
        return str(spark.conf.get(name))
    except Exception as error:  # its class differs between classic Spark, Connect and their releases
        if _is_locked(error) or "SQL_CONF_NOT_FOUND" in str(error) or "NoSuchElementException" in str(error):
            return default
        raise


def changed_settings(spark: SparkSession) -> dict[str, str]:
    """All that were set, as far as the platform shows them. It needs Spark 4.0."""
    try:
        return dict(spark.conf.getAll)
    except Exception as error:
        if not _is_locked(error):
            raise
        return {}


def is_enabled(spark: SparkSession, name: str, default: bool) -> bool:
    return setting(spark, name, str(default)).strip().lower() == "true"


def try_to_set(spark: SparkSession, name: str, value: str, *, unless_set: bool = False) -> bool:
    """Change a setting, and tell whether the platform allowed that."""
    try:
        if not (unless_set and spark.conf.get(name, None) is not None):
            spark.conf.set(name, value)
    except Exception as error:
        if not _is_locked(error):
            raise
        return False
    return True


def add_python_archive(spark: SparkSession, path: str) -> None:
    if is_connect(spark):
        spark.addArtifacts(path, pyfile=True)
    else:
        spark.sparkContext.addPyFile(path)


def arrow_schema(schema: T.StructType) -> pa.Schema:
    """The very one that Spark expects of a data source."""
    takes_zone = "timezone" in inspect.signature(to_arrow_schema).parameters
    return to_arrow_schema(schema, timezone="UTC") if takes_zone else to_arrow_schema(schema)


def count_fields(kind: T.DataType) -> int:
    """As Spark counts them when it decides whether to compile a stage."""
    if isinstance(kind, T.StructType):
        return sum(count_fields(field.dataType) for field in kind)
    if isinstance(kind, T.MapType):
        return count_fields(kind.keyType) + count_fields(kind.valueType)
    return count_fields(kind.elementType) if isinstance(kind, T.ArrayType) else 1


def is_collated(kind: T.DataType) -> bool:
    return " collate " in kind.simpleString().lower()


def _udf(function: Callable[..., object], name: str, result: T.DataType, form: str) -> Udf:
    function.__name__ = name
    function.__annotations__ = {}  # Spark would infer the form from them
    make, forms = ("arrow_udf", "ArrowUDFType") if HAS_ARROW_UDFS else ("pandas_udf", "PandasUDFType")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # it prefers type hints, which cannot say "any arguments"
        return getattr(F, make)(function, result, getattr(getattr(F, forms), form))


def scalar_udf(body: Callable[..., pa.Array], name: str, result: T.DataType) -> Udf:
    """A UDF from a function of Arrow arrays."""
    if HAS_ARROW_UDFS:
        return _udf(lambda *arrays, **named: body(*arrays, **named), name, result, "SCALAR")
    return _udf(lambda *series: _to_pandas(body(*map(_to_arrow, series))), name, result, "SCALAR")


def stream_udf(body: StreamBody, name: str, result: T.DataType) -> Udf:
    """A UDF from a function of one partition's batches, each a tuple of Arrow arrays."""
    if HAS_ARROW_UDFS:
        return _udf(lambda batches: body(batches), name, result, "SCALAR_ITER")

    def through_pandas(batches: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.Series]:
        return map(_to_pandas, body(tuple(map(_to_arrow, batch)) for batch in batches))

    return _udf(through_pandas, name, result, "SCALAR_ITER")


def aggregate_udf(body: Callable[..., bytes | None], name: str) -> Udf:
    """A UDF from a function of one whole group's Arrow arrays.

    Spark's iterator form would spare memory, but fails in a window and beside a second aggregate.
    """
    if HAS_ARROW_UDFS:
        return _udf(lambda *arrays, **named: body(*arrays, **named), name, T.BinaryType(), "GROUPED_AGG")
    return _udf(lambda *series: body(*map(_to_arrow, series)), name, T.BinaryType(), "GROUPED_AGG")


def _to_arrow(series: pd.Series) -> pa.Array:
    if isinstance(series, pd.DataFrame):
        raise SketchError("a struct cannot be an argument: select one of its fields")
    if series.dtype.kind == "M":
        series = series.astype("datetime64[us]")
    return pa.array(series, from_pandas=True)


def _to_pandas(array: pa.Array) -> pd.Series | pd.DataFrame:
    if pa.types.is_struct(array.type):
        return pd.DataFrame(
            {field.name: _to_pandas(child) for field, child in zip(array.type, array.flatten(), strict=True)}
        )
    if pa.types.is_floating(array.type) or array.type in (pa.binary(), pa.string()):
        return array.to_pandas()
    if pa.types.is_integer(array.type):
        return array.to_pandas(types_mapper={pa.int32(): pd.Int32Dtype(), pa.int64(): pd.Int64Dtype()}.get)
    return pd.Series(array.to_pylist(), dtype=object)


def null_struct(result: Column, field: str) -> Column:
    """pandas cannot return a NULL struct, only one of NULLs."""
    return result if HAS_ARROW_UDFS else F.when(result[field].isNotNull(), result)


def table_function(handler: type) -> UserDefinedTableFunction:
    """An Arrow table function whose result type comes from `handler.analyze`.

    Spark runs those, but its decorator does not make them yet, so this takes the class from one that it does make.
    """

    class Plain:
        def eval(self) -> None: ...

    model: Any = F.arrow_udtf(Plain, returnType="c0 int")
    return type(model)(handler, None, evalType=model.evalType)


def send_exactly(value: Column) -> list[Column]:
    """The UDF arguments that carry a value of unknown type. `receive_exactly` puts them together again."""
    kind = F.typeof(value)
    if HAS_ARROW_UDFS:
        return [F.struct(value), kind.contains("collate")]
    instant = F.get_json_object(_as_json_in_utc(value), "$.v")
    text = F.when(kind == "bigint", value.cast("string")).when(kind == "timestamp", instant)
    return [value, kind, text]


def send_array_exactly(values: Column) -> list[Column]:
    """As `send_exactly`, for an array of values."""
    kind = F.typeof(values)
    if HAS_ARROW_UDFS:
        return [values, kind.contains("collate")]
    instants = F.from_json(_as_json_in_utc(values), "v array<string>")["v"]
    text = F.when(kind == "array<bigint>", values.cast("array<string>")).when(kind == "array<timestamp>", instants)
    return [values, kind, text]


def _as_json_in_utc(value: Column) -> Column:
    return F.to_json(F.struct(value.alias("v")), {"timestampFormat": "yyyy-MM-dd HH:mm:ss.SSSSSS", "timeZone": "UTC"})


def named_plainly(call: Column, function: str, arguments: list[object]) -> Column:
    """Where the arguments are columns' names, keep what `send_exactly` adds out of the result's name."""
    if not (HAS_ARROW_UDFS and all(isinstance(name, str) and name.isidentifier() for name in arguments)):
        return call
    named = call.alias(f"{function}({', '.join(map(str, arguments))})")
    vars(named)["over"] = call.over  # a window takes no alias
    return named


def receive_exactly(arrays: tuple[pa.Array, ...]) -> tuple[pa.Array, tuple[pa.Array, ...]]:
    """The value that `send_exactly` sent, and the arguments after it."""
    if HAS_ARROW_UDFS:
        if pc.any(arrays[1]).as_py():
            raise collation_refusal("collated strings")
        return unwrapped(arrays[0]), arrays[2:]
    (raw, kinds, text), rest = arrays[:3], arrays[3:]
    kind = kinds[0].as_py() if len(kinds) else "void"
    if kind.startswith("string collate"):
        raise collation_refusal(kind)
    if kind == "void" or (kind.startswith("decimal") and int(kind[8:].split(",")[0]) > 18):
        return raw, rest
    wanted = item_type(kind).arrow
    if kind == "timestamp":
        return text.cast(pa.timestamp("us")).view(wanted), rest
    return (text if kind == "bigint" else raw).cast(wanted), rest


def receive_array_exactly(arrays: tuple[pa.Array, ...]) -> tuple[pa.Array, pa.Array]:
    """The arrays that `send_array_exactly` sent, and all their elements."""
    lists, elements = lists_and_elements(arrays[0])
    if HAS_ARROW_UDFS:
        return lists, receive_exactly((elements, arrays[1]))[0]
    element_kinds = pc.replace_substring_regex(arrays[1][:1], "^array<(.*)>$", r"\1")
    return lists, receive_exactly((elements, element_kinds, lists_and_elements(arrays[2])[1]))[0]


def lists_and_elements(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Year-month intervals are wrapped, as they are where they come singly."""
    lists = as_lists(array, "values")
    if str(lists.type.value_type) != "month_interval":
        return lists, lists.flatten()
    lists = lists.view(pa.list_(pa.int32()))
    return lists, pa.StructArray.from_arrays([as_months(lists.flatten())], ["value"])


def unwrapped(values: pa.Array) -> pa.Array:
    """The field of a struct that has only one. In no other way can a year-month interval reach a UDF."""
    if not (pa.types.is_struct(values.type) and values.type.num_fields == 1):
        return values
    field = values.type.field(0)
    if str(field.type) == "month_interval":
        return as_months(values.view(pa.struct([field.with_type(pa.int32())])).flatten()[0])
    return values.flatten()[0]


def as_sent_integers(numbers: pa.Array | None) -> pa.Array | None:
    """pandas turns integers beside a NULL into floats."""
    if HAS_ARROW_UDFS or numbers is None or not (numbers.null_count and numbers.type == pa.float64()):
        return numbers
    return numbers.cast(pa.int64()) if pc.all(pc.equal(numbers, pc.floor(numbers))).as_py() else numbers


def send_weight(weight: Column) -> Column:
    """The UDF argument that carries a weight; pandas would confuse NaN, an error, with NULL, which is skipped."""
    if HAS_ARROW_UDFS:
        return weight
    return F.when(F.isnan(weight.cast("double")), F.lit(-1)).otherwise(F.coalesce(weight, F.lit(0)))


def unambiguous(values: pa.Array, *, to_store: bool) -> pa.Array:
    """A value argument from SQL, unless its way through pandas may have changed it or its type."""
    if HAS_ARROW_UDFS:
        return unwrapped(values)
    if values.null_count == len(values):
        return pa.nulls(len(values))
    remedy = "use the Python function, or upgrade Spark"
    if pa.types.is_timestamp(values.type) or (to_store and isinstance(values.drop_null()[0].as_py(), Decimal)):
        raise SketchError(f"{_OLD_SPARK}, a SQL function cannot take timestamps or decimals exactly: {remedy}")
    if values.type == pa.float64() and values.null_count:
        known = values.drop_null()
        whole = pc.all(pc.equal(known, pc.floor(known))).as_py() and np.isfinite(known.to_numpy()).all()
        if whole and (to_store or pc.max(pc.abs(known)).as_py() >= 2**53):
            raise SketchError(
                f"{_OLD_SPARK}, a SQL function cannot tell integers from doubles beside a NULL or NaN: "
                f"filter those out first, {remedy}"
            )
    return values
