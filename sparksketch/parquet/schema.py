"""The types that Spark gives to a Parquet file's columns and to partition values, as Arrow types."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.errors import SketchError

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
INSTANT = pa.timestamp("us", "UTC")
# Reads times in the session's zone, giving an array of INSTANT.
ParseTimes = Callable[[Sequence[str | None]], pa.Array]

_UNSIGNED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
}


def spark_fields(file: pq.ParquetFile) -> dict[str, Any]:
    """The fields that Spark noted when it wrote the file, by name."""
    noted = (file.metadata.metadata or {}).get(SPARK_SCHEMA)
    try:
        return {field["name"]: field for field in json.loads(noted)["fields"]} if noted else {}
    except (ValueError, KeyError, TypeError):
        return {}


def column_types(file: pq.ParquetFile, infer_ntz: bool) -> dict[str, pa.DataType | str]:
    """For each top-level column its type, or the reason why it cannot be scanned."""
    leaves, noted = {leaf.path: leaf for leaf in file.schema}, spark_fields(file)
    found: dict[str, pa.DataType | str] = {}
    for field in file.schema_arrow:
        spark = noted.get(field.name, {})
        kind, name = _plain(field.type), str(spark.get("type"))
        if field.name in leaves and pa.types.is_timestamp(kind):
            leaf = leaves[field.name]
            if leaf.physical_type != "INT96" and "nanoseconds" in str(leaf.logical_type):
                found[field.name] = "it holds timestamps in nanoseconds, which Spark does not read as timestamps"
                continue
            local = leaf.physical_type != "INT96" and kind.tz is None and (infer_ntz or name == "timestamp_ntz")
            kind = pa.timestamp("us") if local else INSTANT
        elif re.match("interval (day|hour|minute|second)", name):
            kind = pa.duration("us")
        elif (
            re.search(r"interval|udt|variant|geo", name if isinstance(spark.get("type"), str) else _kinds(spark))
            or "__COLLATIONS" in json.dumps(spark)
            or not _readable(kind, top=True)
        ):
            kind = None
        found[field.name] = f"scan_parquet does not read its type ({field.type})" if kind is None else kind
    return found


def _kinds(field: Any) -> str:
    """The type names in a nested Spark field, without the names of its members."""
    return " ".join(re.findall(r'"(?:type|elementType|keyType|valueType)": "([^"]*)"', json.dumps(field)))


def _plain(kind: pa.DataType) -> pa.DataType:
    """Undo what only Arrow's own note in the file asks for, which Spark ignores."""
    types = pa.types
    if types.is_dictionary(kind):
        return _plain(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(kind.storage_type)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.list_(_plain(kind.value_type))
    if types.is_struct(kind):
        return pa.struct([(field.name, _plain(field.type)) for field in kind])
    if types.is_decimal(kind) and kind.precision <= 38:
        return pa.decimal128(kind.precision, kind.scale)
    for plain, names in [
        (pa.string(), "large_string|string_view"),
        (pa.binary(), "large_binary|binary_view|fixed_size_binary"),
        (pa.int64(), "duration"),
        (pa.date32(), "date64"),
        (pa.int32(), "null"),
    ]:
        if re.match(names, str(kind)):
            return plain
    return _UNSIGNED.get(kind, kind)


def _readable(kind: pa.DataType, top: bool = False) -> bool:
    if pa.types.is_map(kind) or (pa.types.is_timestamp(kind) and not top):
        return False
    if pa.types.is_nested(kind):
        return all(_readable(kind.field(i).type) for i in range(kind.num_fields))
    return not re.match("time(32|64)|halffloat|decimal256|month", str(kind))


def widens(source: pa.DataType, target: pa.DataType) -> bool:
    """Whether a file's type fits in the scan's type without loss, as Spark 4 allows."""
    types = pa.types
    if types.is_decimal(source) and types.is_decimal(target):
        return 0 <= target.scale - source.scale <= target.precision - source.precision
    if types.is_integer(source) and types.is_integer(target):
        return source.bit_width <= target.bit_width
    small = types.is_float32(source) or (types.is_integer(source) and source.bit_width <= 32)
    return source == target or (small and types.is_float64(target))


def partition_values(texts: Sequence[str | None], infer: bool, parse_times: ParseTimes) -> pa.Array:
    """A partition column in the type that Spark infers from the folders' names."""
    kinds = {_inferred(text) for text in set(texts) if text is not None} if infer else {"string"}
    if not kinds:
        return pa.nulls(len(texts))

    def parsed(parse: Callable[[str], Any], kind: pa.DataType) -> pa.Array:
        return pa.array([None if text is None else parse(text) for text in texts], kind)

    if kinds <= {"int", "long"}:
        return parsed(int, pa.int64() if "long" in kinds else pa.int32())
    if kinds <= {"int", "double"}:
        return parsed(lambda text: float(text.strip().rstrip("dDfF")), pa.float64())
    if kinds <= {"int", "long", "decimal"}:
        digits = [
            {"int": 10, "long": 20}.get(_inferred(t)) or len(f"{abs(Decimal(t)):f}") for t in texts if t is not None
        ]
        return parsed(lambda text: Decimal(int(Decimal(text))), pa.decimal128(max(digits), 0))
    if kinds == {"date"}:
        return parsed(datetime.date.fromisoformat, pa.date32())
    return parse_times(texts) if kinds <= {"date", "timestamp"} else pa.array(texts, pa.string())


def _inferred(text: str) -> str:
    number = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,9})?"
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text) and -(2**63) <= int(text) < 2**63:
        return "int" if -(2**31) <= int(text) < 2**31 else "long"
    if re.fullmatch(number, text) and int(Decimal(text).as_tuple().exponent) >= 0 and Decimal(text).adjusted() < 38:
        return "decimal"
    if re.fullmatch(rf"\s*({number}[dDfF]?|[+-]?(NaN|Infinity))\s*", text):
        return "double"
    if moment := re.fullmatch(r"([0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2}:[0-9]{2})?)(?(2)(\.[0-9])?)", text):
        try:
            datetime.datetime.fromisoformat(moment[1])
        except ValueError:
            return "string"
        return "timestamp" if moment[2] else "date"
    return "string"


def find(name: str, names: Sequence[str], case_sensitive: bool, where: str) -> str | None:
    """The one of `names` that `name` means."""
    matches = [n for n in names if n == name or (not case_sensitive and n.lower() == name.lower())]
    if len(matches) > 1:
        raise SketchError(f"{where} has several columns that {name!r} could mean: {matches}")
    return matches[0] if matches else None
