"""Partition columns, in the types that Spark infers from the folders' names."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import pyarrow as pa

from sparksketch.errors import SketchError
from sparksketch.readers.arrow_types import LOCAL_TIMESTAMP, TIME
from sparksketch.readers.listing import NULL_PARTITION, File, Listing, unescape
from sparksketch.readers.parquet.settings import Session

_ASCII_NUMBER = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_HEX_NUMBER = r"0[xX]([0-9a-fA-F]+\.?[0-9a-fA-F]*|\.[0-9a-fA-F]+)[pP][+-]?[0-9]{1,3}"
_INTEGER = re.compile(r"[+-]?\d+")
_DECIMAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,9})?")
_DOUBLE = re.compile(rf" *[+-]?(({_ASCII_NUMBER}|{_HEX_NUMBER})[dDfF]?|NaN|Infinity) *")
_DATE = re.compile(r"([0-9]{4}|\+[0-9]{5,6}|-(?!0000-)[0-9]{4,6})-([0-9]{2})-([0-9]{2})")
_TIME = re.compile(r"([01][0-9]|2[0-3]):([0-5][0-9]):([0-5][0-9])(?:\.([0-9]{1,6}))?")
_DIGITS_AS_DECIMAL = {"int": 10, "long": 20}
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_DAYS_IN_400_YEARS = 146_097
_MICROSECONDS_A_DAY = 86_400 * 10**6


def partition_table(listing: Listing, session: Session, case_sensitive: bool) -> pa.Table:
    """A row for each data file, and a column for each level of folders."""
    names = listing.files[0].partition_names
    if not names:
        return pa.table({})
    _check_names(listing.files, case_sensitive)
    files = listing.files + [file for file in listing.empty_files if len(file.partition) == len(names)]
    infer = session.is_enabled("sources.partitionColumnTypeInference.enabled", True)
    columns = {}
    for level, name in enumerate(names):
        escaped = pa.array([file.escaped[level] for file in files], pa.string()).dictionary_encode()
        distinct = [None if text == NULL_PARTITION else text for text in escaped.dictionary.to_pylist()]
        values = _typed_column(name, distinct, session, infer=infer)
        columns[name] = values.take(escaped.indices[: len(listing.files)])
    return pa.table(columns)


def _check_names(files: list[File], case_sensitive: bool) -> None:
    names = files[0].partition_names
    if len(set(names if case_sensitive else map(str.lower, names))) < len(names):
        raise SketchError(f"the folders of {files[0].path!r} name a partition column twice")
    if case_sensitive and any(file.partition_names != names for file in files):
        raise SketchError("the folders spell a partition column in several ways, and spark.sql.caseSensitive is on")


def _typed_column(name: str, escaped: Sequence[str | None], session: Session, *, infer: bool) -> pa.Array:
    """Numbers and dates are recognized before `%XX` is undone, so `%2B49` is text; times are recognized after."""
    known = [text for text in escaped if text is not None]
    if not known:
        return pa.nulls(len(escaped))

    def parsed(parse: Callable[[str], object], kind: pa.DataType) -> pa.Array:
        return pa.array([None if text is None else parse(unescape(text)) for text in escaped], kind)

    if not infer:
        return parsed(str, pa.string())
    _refuse_legacy_dates(name, known, session)
    kinds = set(map(_inferred_type, known))
    if kinds <= {"int", "long"}:
        return parsed(int, pa.int64() if "long" in kinds else pa.int32())
    if kinds <= {"int", "double"}:
        return parsed(_parse_double, pa.float64())
    if kinds <= {"int", "long", "decimal"}:
        digits = max(_DIGITS_AS_DECIMAL.get(_inferred_type(text)) or Decimal(text).adjusted() + 1 for text in known)
        return parsed(lambda text: Decimal(int(Decimal(text))), pa.decimal128(digits, 0))
    if kinds == {"date"}:
        return parsed(_parse_days, pa.int32()).view(pa.date32())
    if kinds <= {"date", "timestamp"}:
        if session.setting("timestampType", "TIMESTAMP_LTZ").upper() == "TIMESTAMP_NTZ":
            return parsed(_local_microseconds, pa.int64()).view(LOCAL_TIMESTAMP)
        return session.parse_times(parsed(str, pa.string()).to_pylist())
    if kinds == {"time"} and session.release >= (4, 1):
        return parsed(_microseconds_of_day, pa.int64()).view(pa.time64("us")).cast(TIME)
    return parsed(str, pa.string())


def _refuse_legacy_dates(name: str, escaped: list[str], session: Session) -> None:
    """The legacy parser takes `2024-1-1` for a date, and `2024-01-01 10:00:00` too."""
    datelike = [text for text in escaped if re.match(r"\s*[+-]?\d+-\s*-?\d+-\s*-?\d", unescape(text))]
    odd = [text for text in datelike if _parse_days(text) is None or text < "1583"]
    if odd and session.setting("legacy.timeParserPolicy", "CORRECTED").upper() == "LEGACY":
        raise SketchError(
            f"spark.sql.legacy.timeParserPolicy is LEGACY, by whose rules scan_parquet cannot read the folder "
            f"{name}={odd[0]}: use spark.read.parquet"
        )


def _inferred_type(escaped: str) -> str:
    if _INTEGER.fullmatch(escaped) and -(2**63) <= int(escaped) < 2**63:
        return "int" if -(2**31) <= int(escaped) < 2**31 else "long"
    if _DECIMAL.fullmatch(escaped):
        number = Decimal(escaped)
        if int(number.as_tuple().exponent) >= 0 and number.adjusted() < 38:
            return "decimal"
    if _DOUBLE.fullmatch(escaped):
        return "double"
    if _parse_days(escaped) is not None:
        return "date"
    text = unescape(escaped)
    if _TIME.fullmatch(text):
        return "time"
    day, _, clock = text.partition(" ")
    time = _TIME.fullmatch(clock)
    has_tenths_at_most = time is not None and len(time[4] or "") <= 1
    return "timestamp" if has_tenths_at_most and _parse_days(day) is not None else "string"


def _parse_double(text: str) -> float:
    number = text.strip().rstrip("dDfF")
    return float.fromhex(number) if "x" in number.lower() else float(number)


def _parse_days(text: str) -> int | None:
    date = _DATE.fullmatch(text)
    return None if date is None else days_since_1970(*map(int, date.groups()))


def days_since_1970(year: int, month: int, day: int) -> int | None:
    """None if there is no such date. Python's own dates lack the years before 1 and after 9999."""
    cycles, year = divmod(year - 2000, 400)
    try:
        same_day_of_cycle = datetime.date(2000 + year, month, day)
    except ValueError:
        return None
    return same_day_of_cycle.toordinal() + cycles * _DAYS_IN_400_YEARS - _EPOCH


def _microseconds_of_day(text: str) -> int:
    time = _TIME.fullmatch(text)
    assert time is not None
    hours, minutes, seconds = map(int, time.groups()[:3])
    fraction = (time[4] or "").ljust(6, "0")
    return ((hours * 60 + minutes) * 60 + seconds) * 10**6 + int(fraction)


def _local_microseconds(text: str) -> int:
    day, _, clock = text.partition(" ")
    days = _parse_days(day)
    assert days is not None
    return days * _MICROSECONDS_A_DAY + _microseconds_of_day(clock or "00:00:00")
