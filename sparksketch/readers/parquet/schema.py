"""The types that Spark gives to a Parquet file's columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import INSTANT, LOCAL_TIMESTAMP, TIME
from sparksketch.readers.parquet.settings import FileSettings

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
NO_TIME_TYPE = "it holds times of day, which need Spark 4.1 and spark.sql.timeType.enabled"
FIELD_ID = "parquet.field.id"

Json: TypeAlias = Any  # as `json.loads` gives it

PHYSICAL_TYPES = {"BOOLEAN": pa.bool_(), "INT32": pa.int32(), "INT64": pa.int64(), "FLOAT": pa.float32()}
PHYSICAL_TYPES |= {"DOUBLE": pa.float64(), "BYTE_ARRAY": pa.binary(), "FIXED_LEN_BYTE_ARRAY": pa.binary()}
_SIGNED = {8: pa.int8(), 16: pa.int16(), 32: pa.int32(), 64: pa.int64()}
_UNSIGNED = {8: pa.int16(), 16: pa.int32(), 32: pa.int64(), 64: pa.decimal128(20, 0)}
_ANNOTATED = {"STRING": pa.string(), "ENUM": pa.string(), "JSON": pa.string(), "BSON": pa.binary(), "DATE": pa.date32()}
_TIME_DIGITS = {"microseconds": 6, "nanoseconds": 9}
_BY_SPARK_NAME = {
    "boolean": pa.bool_(),
    "byte": pa.int8(),
    "short": pa.int16(),
    "integer": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
    "string collate UTF8_BINARY": pa.string(),  # as a Spark Connect session may spell it
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": INSTANT,
    "timestamp_ntz": LOCAL_TIMESTAMP,
    "void": pa.null(),
}


@dataclass(frozen=True)
class ColumnType:
    arrow: pa.DataType  # in which the values leave the reader
    spark: str | None = None  # Spark's name for it, where Arrow's type does not tell: `time(3)`, `interval year`

    def __str__(self) -> str:
        return self.spark or str(self.arrow)

    def fits_in(self, target: ColumnType) -> bool:
        """Whether a file's column can be read as the scan's type without loss, as Spark 4 allows."""
        if self.arrow == TIME and target.arrow == TIME:
            return str(self) <= str(target)  # they differ in one digit, the precision
        return _widens(self.arrow, target.arrow)


@dataclass(frozen=True)
class FilePlace:
    """A column of a file, or a member of a struct in it."""

    names: tuple[str, ...]  # the column's and then the members', as the file spells them
    leaf: int  # its first, among the file's
    stored: pa.DataType
    kind: ColumnType | str  # or the reason why it cannot be scanned


class _Unreadable(Exception):
    """A column cannot be scanned. The message is the reason, if there is more to say than the column's type."""


class FileSchema:
    """A file's top-level columns."""

    def __init__(self, file: pq.ParquetFile, settings: FileSettings) -> None:
        self.fields: list[pa.Field] = list(file.schema_arrow)
        self.names: list[str] = [field.name for field in self.fields]
        self._file = file
        self._settings = settings
        self._noted = _spark_fields(file)
        self.first_leaves = [0]  # for each column, where its leaves begin among the file's
        for field in self.fields:
            self.first_leaves.append(self.first_leaves[-1] + leaf_count(field.type))

    def metadata(self, name: str) -> dict[str, Json]:
        """The metadata that Spark noted for a column."""
        return self._noted.get(name, {}).get("metadata") or {}

    @cached_property
    def field_ids(self) -> list[int | None]:
        noted = [(field.metadata or {}).get(b"PARQUET:field_id") for field in self.fields]
        return [None if number is None else int(number) for number in noted]

    def places(self, column: int) -> Iterator[FilePlace]:
        """A column, and then the members of its structs at any depth."""
        field = self.fields[column]
        return self._places((field.name,), self.first_leaves[column], field.type, self._noted.get(field.name, {}))

    def _places(self, names: tuple[str, ...], leaf: int, stored: pa.DataType, noted: Json) -> Iterator[FilePlace]:
        yield FilePlace(names, leaf, storage_type(stored), self._type_or_refusal(leaf, stored, noted))
        if not pa.types.is_struct(stored):
            return
        try:
            noted_members = self._noted_members(stored, noted.get("type"))
        except _Unreadable:
            return
        for member in stored:
            yield from self._places((*names, member.name), leaf, member.type, noted_members.get(member.name, {}))
            leaf += leaf_count(member.type)

    def _type_or_refusal(self, leaf: int, stored: pa.DataType, noted: Json) -> ColumnType | str:
        leaves = map(self._file.schema.column, range(leaf, leaf + leaf_count(stored)))
        try:
            if noted and "__COLLATIONS" in json.dumps(noted):
                raise _Unreadable
            return self._type(stored, noted.get("type"), leaves)
        except _Unreadable as error:
            return str(error) or f"scan_parquet does not read its type ({stored})"

    def _type(self, stored: pa.DataType, noted: Json, leaves: Iterator[pq.ColumnSchema]) -> ColumnType:
        """Arrow's type gives the nesting alone: it also follows Arrow's own note in the file, which Spark ignores."""
        stored = storage_type(stored)
        if not pa.types.is_nested(stored):
            found = self._leaf_type(next(leaves))
            return found if noted is None else _as_noted(found, noted, is_void=pa.types.is_null(stored))
        if pa.types.is_struct(stored):
            notes = self._noted_members(stored, noted)
            kinds = [
                self._member_type(member.type, notes.get(member.name, {}).get("type"), leaves) for member in stored
            ]
            return ColumnType(pa.struct([(member.name, kind) for member, kind in zip(stored, kinds, strict=True)]))
        if pa.types.is_map(stored):
            raise _Unreadable
        return ColumnType(
            pa.list_(self._member_type(stored.value_type, _nested_note(noted).get("elementType"), leaves))
        )

    def _noted_members(self, stored: pa.StructType, noted: Json) -> dict[str, Json]:
        """What Spark noted of a struct's members, by name."""
        noted = _nested_note(noted)
        names = [member.name for member in stored]
        if "metadata" in names and "(Variant" in str(self._file.schema):
            raise _Unreadable
        if self._settings.match_field_ids and FIELD_ID in json.dumps(noted):
            raise _Unreadable("spark.sql.parquet.fieldId.read.enabled is on, and its members have field ids")
        members = {member.get("name"): member for member in noted.get("fields", [])}
        if members and list(members) != names:
            raise _Unreadable("its members are not those of the schema that Spark noted in the file")
        return members

    def _member_type(self, stored: pa.DataType, noted: Json, leaves: Iterator[pq.ColumnSchema]) -> pa.DataType:
        found = self._type(stored, noted, leaves)
        if found.spark is not None or pa.types.is_timestamp(found.arrow):
            raise _Unreadable
        return found.arrow

    def _leaf_type(self, leaf: pq.ColumnSchema) -> ColumnType:
        settings, physical, annotation = self._settings, leaf.physical_type, leaf.logical_type.type
        if physical == "INT96":
            self._check_int96()
            return ColumnType(INSTANT)
        if annotation in _ANNOTATED:
            return ColumnType(_ANNOTATED[annotation])
        details = json.loads(leaf.logical_type.to_json())
        if details["Type"] == "Null" and settings.unknown_is_void:
            return ColumnType(pa.null())
        if details["Type"] in ("None", "Null"):
            is_text = physical == "BYTE_ARRAY" and settings.binary_as_string
            return ColumnType(pa.string() if is_text else PHYSICAL_TYPES[physical])
        if annotation == "INT":
            return ColumnType((_SIGNED if details["isSigned"] else _UNSIGNED)[details["bitWidth"]])
        if annotation == "DECIMAL" and details["precision"] <= 38:
            return ColumnType(pa.decimal128(details["precision"], details["scale"]))
        if annotation == "TIMESTAMP":
            return self._timestamp_type(details)
        is_local = settings.reads_pandas_times or not details.get("isAdjustedToUTC")  # older Arrows mark all as UTC
        if annotation == "TIME" and details["timeUnit"] in _TIME_DIGITS and is_local:
            digits = _TIME_DIGITS[details["timeUnit"]]
            if not settings.time_digits:
                raise _Unreadable(NO_TIME_TYPE)
            if digits <= settings.time_digits:
                return ColumnType(TIME, f"time({digits})")
        raise _Unreadable

    def _timestamp_type(self, details: Json) -> ColumnType:
        if details["timeUnit"] == "nanoseconds" and not self._settings.reads_pandas_times:
            raise _Unreadable(
                "it holds timestamps in nanoseconds, which Spark reads only as integers, and only under "
                "spark.sql.legacy.parquet.nanosAsLong"
            )
        is_local = self._settings.infer_ntz and not details["isAdjustedToUTC"]
        return ColumnType(LOCAL_TIMESTAMP if is_local else INSTANT)

    def _check_int96(self) -> None:
        if not (self._settings.int96_as_timestamp or self._noted):
            raise _Unreadable("it is INT96, and spark.sql.parquet.int96AsTimestamp is off")
        if self._settings.int96_conversion and not (self._file.metadata.created_by or "").startswith("parquet-mr"):
            raise _Unreadable("it is INT96, and spark.sql.parquet.int96TimestampConversion would shift it")


def _spark_fields(file: pq.ParquetFile) -> dict[str, Json]:
    """The fields that Spark noted when it wrote the file, by name."""
    noted = (file.metadata.metadata or {}).get(SPARK_SCHEMA)
    try:
        return {field["name"]: field for field in json.loads(noted)["fields"]} if noted else {}
    except (ValueError, KeyError, TypeError):
        return {}


def _nested_note(noted: Json) -> dict[str, Json]:
    if noted is None:
        return {}
    if not isinstance(noted, dict) or noted.get("type") == "udt":
        raise _Unreadable
    return noted


def _as_noted(found: ColumnType, noted: Json, *, is_void: bool) -> ColumnType:
    """Spark believes its own note, even in a file that another program has rewritten since."""
    wanted = named_type(noted) if isinstance(noted, str) else None
    if wanted is None:
        raise _Unreadable
    if pa.types.is_duration(wanted.arrow):
        agrees = found.arrow == pa.int64()
    elif wanted.arrow == TIME:
        agrees = found.arrow == TIME
    elif pa.types.is_timestamp(wanted.arrow):
        agrees = pa.types.is_timestamp(found.arrow)
    else:
        agrees = found.fits_in(wanted)
    if not (agrees or is_void):
        raise _Unreadable(f"it is stored as {found}, but the schema that Spark noted in the file says {noted}")
    return wanted


def named_type(name: str) -> ColumnType | None:
    """A type without members, by its name in Spark's JSON."""
    if name in _BY_SPARK_NAME:
        return ColumnType(_BY_SPARK_NAME[name])
    decimal = re.fullmatch(r"decimal\((\d+),\s*(\d+)\)", name)
    if decimal:
        return ColumnType(pa.decimal128(int(decimal[1]), int(decimal[2])))
    if name.startswith(("interval year", "interval month")):
        return ColumnType(pa.int32(), name)
    if name.startswith("interval "):
        return ColumnType(pa.duration("us"), name)
    return ColumnType(TIME, name) if re.fullmatch(r"time\(\d\)", name) else None


def storage_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return storage_type(kind.value_type)
    return storage_type(kind.storage_type) if isinstance(kind, pa.BaseExtensionType) else kind


def leaf_count(kind: pa.DataType) -> int:
    kind = storage_type(kind)
    return sum(leaf_count(kind.field(i).type) for i in range(kind.num_fields)) or 1


def _widens(source: pa.DataType, target: pa.DataType) -> bool:
    types = pa.types
    if source == target or (source, target) == (LOCAL_TIMESTAMP, INSTANT):
        return True
    if types.is_decimal(source) and types.is_decimal(target):
        return 0 <= target.scale - source.scale <= target.precision - source.precision
    if types.is_integer(source) and types.is_integer(target):
        return source.bit_width <= target.bit_width
    if types.is_float64(target):
        return types.is_float32(source) or (types.is_integer(source) and source.bit_width <= 32)
    return {source, target} == {pa.string(), pa.binary()}


def find_name(name: str, names: Sequence[str], case_sensitive: bool, where: str) -> str | None:
    """The one of `names` that `name` means."""
    matches = [n for n in names if n == name or (not case_sensitive and n.lower() == name.lower())]
    if len(matches) > 1:
        raise SketchError(f"{where} has several columns that {name!r} could mean: {matches}")
    return matches[0] if matches else None
