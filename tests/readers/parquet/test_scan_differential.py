"""Seeded random tables, settings, paths, filters and computed keys: a scan gives what Spark gives, or refuses.

For other seeds than the usual few: `SCAN_SEEDS=100:300 pytest -s tests/readers/parquet/test_scan_differential.py`.
"""

import datetime as dt
import math
import operator
import os
import random
import re
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from frames import as_text
from pyspark.sql import functions as F
from pyspark.sql import types as T

import sparksketch as ss
from sparksketch.plans.scan import select_columns
from sparksketch.readers.parquet import filter_text

SEEDS = range(*map(int, os.environ.get("SCAN_SEEDS", "0:10").split(":")))
SQL_FILTERS, ARROW_FILTERS, EXPRESSIONS = 25, 15, 8
HAS_TIME = hasattr(T, "TimeType")
NAN, INF = math.nan, math.inf


@dataclass(frozen=True)
class Kind:
    """A type of column. Without `arrow` only Spark writes it, and without `sql` only PyArrow."""

    sql: str | None
    arrow: pa.DataType | None
    values: list
    constants: list[str]  # for filters, in SQL


NUMBERS = ["0", "1", "-1", "2", "1.5", "0.1", "200", "-1e30", "3000000000", "'1'"]
FLOATS = [0.0, 0.0, NAN, NAN, -0.0, 1.0, 1.5, 0.1, INF, -INF]
FLOAT_CONSTANTS = ["0", "1", "1.5", "0.1", "-2", "'0.1'", "'NaN'", "'Infinity'", "16777217"]
DAYS = [dt.date(2024, 2, 29), dt.date(1970, 1, 1), dt.date(1582, 10, 15)]
DAY_CONSTANTS = ["DATE '2024-02-29'", "'1970-01-01'", "'1600-01-01'"]
MOMENTS = [dt.datetime(2024, 11, 3, 5, 30), dt.datetime(1969, 12, 31, 23, 59, 59), dt.datetime(2024, 1, 1)]
MOMENT_CONSTANTS = ["'2024-11-03 01:30:00'", "'2024-11-03 05:30:00'", "DATE '2024-01-01'", "TIMESTAMP '1970-01-01'"]
TEXTS = ["", "a", "B", "é", "z", "it's"]
TEXT_CONSTANTS = ["''", "'a'", "'b'", "'é'", "'it\\'s'"]
DECIMALS = [Decimal("1.50"), Decimal("-1.00"), Decimal("0.10"), Decimal("200.00")]
KINDS = [
    *[Kind("double", pa.float64(), FLOATS, FLOAT_CONSTANTS)] * 3,
    *[Kind("float", pa.float32(), FLOATS, FLOAT_CONSTANTS)] * 2,
    Kind("tinyint", pa.int8(), [0, 1, -128, 127], NUMBERS),
    Kind("int", pa.int32(), [0, 1, -1, 200], NUMBERS),
    Kind("bigint", pa.int64(), [0, 2, 3 * 10**9, -(2**63)], NUMBERS),
    Kind(None, pa.uint8(), [0, 1, 200], NUMBERS),
    Kind(None, pa.uint32(), [0, 1, 3 * 10**9], NUMBERS),
    Kind(None, pa.uint64(), [0, 1, 2**64 - 1], NUMBERS),
    Kind("decimal(6,2)", pa.decimal128(6, 2), DECIMALS, NUMBERS),
    Kind("decimal(25,2)", pa.decimal128(25, 2), DECIMALS, NUMBERS),
    Kind("boolean", pa.bool_(), [True, False], ["true", "false"]),
    Kind("string", pa.string(), TEXTS, TEXT_CONSTANTS),
    Kind(None, pa.large_string(), TEXTS, TEXT_CONSTANTS),
    Kind(None, pa.dictionary(pa.int32(), pa.string()), TEXTS, TEXT_CONSTANTS),
    Kind("binary", pa.binary(), TEXTS, TEXT_CONSTANTS),
    Kind("date", pa.date32(), DAYS, DAY_CONSTANTS),
    Kind("date", pa.date32(), [*DAYS, dt.date(1000, 1, 1)], DAY_CONSTANTS),
    Kind("timestamp", pa.timestamp("us", "UTC"), MOMENTS, MOMENT_CONSTANTS),
    Kind("timestamp", pa.timestamp("ms", "Asia/Tokyo"), [*MOMENTS, dt.datetime(1000, 1, 1)], MOMENT_CONSTANTS),
    Kind("timestamp_ntz", pa.timestamp("us"), [*MOMENTS, dt.datetime(1000, 1, 1)], MOMENT_CONSTANTS),
    Kind("interval hour", None, ["1", "-30"], []),
    Kind("interval year to month", None, ["1-2", "-0-3"], []),
    Kind(None, pa.duration("s"), [0, 1, 200], NUMBERS),
    Kind(None, pa.null(), [None], NUMBERS),
    Kind(None, pa.list_(pa.binary()), [[], ["a", None]], []),
    Kind(None, pa.struct([("d", pa.date32()), ("u", pa.uint8())]), [{"d": DAYS[0], "u": 200}, {"u": 1}], []),
]
if HAS_TIME:
    KINDS.append(Kind("time(3)", pa.time64("us"), [dt.time(0), dt.time(10, 0, 0, 5000)], ["TIME '10:00:00'"]))

# Folders' values, each list with constants that suit whatever type Spark infers from some of them.
FOLDERS = [
    (["1", "007", "-1", "3000000000"], NUMBERS),
    (["1", "2.5", "NaN", "-0.0", "0.0", "1d"], FLOAT_CONSTANTS),
    (["1", "1e3", "92233720368547758080"], NUMBERS),
    (["%2B49", "+49", "1%2E5", "a%3Db", "%2541", "%FF", "%FE", "x y", "50%"], ["'+49'", "'a=b'"]),
    (["2024-02-29", "1970-01-01", "2024%2D01%2D01"], DAY_CONSTANTS),
    (["2024-11-03 01%3A30%3A00", "2024-01-01", "2024-01-01 10%3A00%3A00.5"], MOMENT_CONSTANTS),
    (["10%3A00%3A00", "23%3A59%3A59.25"], []),
]
# The usual value of each setting, and the others.
SETTINGS = {
    "session.timeZone": ("UTC", "America/New_York", "Asia/Tokyo"),
    "caseSensitive": ("false", "true"),
    "ansi.enabled": ("true", "false"),
    "timestampType": ("TIMESTAMP_LTZ", "TIMESTAMP_NTZ"),
    "sources.partitionColumnTypeInference.enabled": ("true", "false"),
    "parquet.binaryAsString": ("false", "true"),
    "parquet.inferTimestampNTZ.enabled": ("true", "false"),
    "parquet.int96TimestampConversion": ("false", "true"),
    "parquet.fieldId.read.enabled": ("false", "true"),
    "parquet.outputTimestampType": ("INT96", "TIMESTAMP_MICROS", "TIMESTAMP_MILLIS"),
    "parquet.writeLegacyFormat": ("false", "true"),
    "parquet.datetimeRebaseModeInWrite": ("CORRECTED", "LEGACY"),
    "parquet.int96RebaseModeInWrite": ("CORRECTED", "LEGACY"),
    "parquet.datetimeRebaseModeInRead": ("CORRECTED", "LEGACY"),
    "parquet.int96RebaseModeInRead": ("CORRECTED", "LEGACY"),
    "timeType.enabled": ("true", "true"),
}
COMPARISONS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}
COMPARISONS[">="] = operator.ge
GROUP_ROWS, FILE_ROWS = 4, 12


def draw_settings(rng):
    drawn = {name: rng.choice(others) if rng.random() < 0.25 else usual for name, (usual, *others) in SETTINGS.items()}
    return {f"spark.sql.{name}": value for name, value in drawn.items()}


def draw_values(rng, kind, count):
    """Each row group draws from one, two or three values, so that many are constant but for NaN or NULL."""
    values = []
    for _ in range(count // GROUP_ROWS):
        few = rng.choices([*kind.values, None], k=rng.randint(1, 3))
        values += rng.choices(few, k=GROUP_ROWS)
    return values


def draw_folders(rng):
    """The folder of each file, and the constants of each partition column."""
    levels = {f"p{level}": rng.choice(FOLDERS) for level in range(rng.choice([0, 1, 1, 2]))}
    folders = [
        "/".join(
            f"{name}={rng.choice([*values, '__HIVE_DEFAULT_PARTITION__'])}" for name, (values, _) in levels.items()
        )
        for _ in range(3)
    ]
    return folders, {name: constants for name, (_, constants) in levels.items()}


def write_with_arrow(rng, path, ids, kinds):
    columns = {"id": pa.array(ids, pa.int64())}
    for name, kind in kinds.items():
        columns[name] = pa.array(draw_values(rng, kind, len(ids)), kind.arrow)
    path.parent.mkdir(parents=True, exist_ok=True)
    has_local_times = any(kind.sql == "timestamp_ntz" for kind in kinds.values())
    int96 = not has_local_times and ids[0] % (2 * FILE_ROWS) > 0
    options = {"use_deprecated_int96_timestamps": int96, "store_schema": rng.random() < 0.7}
    pq.write_table(pa.table(columns), path, row_group_size=GROUP_ROWS, **options)


def sql_value(value, kind):
    text = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}.get(str(value), str(value)).replace("'", "\\'")
    literal = "NULL" if value is None else f"'{text}'"
    return f"cast({literal} AS {'timestamp_ltz' if kind.sql == 'timestamp' else kind.sql})"


def write_with_spark(spark, rng, table, folders, kinds):
    """Small files in place of small row groups, moved into folders that Spark would not name so."""
    count = FILE_ROWS * len(folders)
    columns = []
    for name, kind in kinds.items():
        values = ", ".join(sql_value(value, kind) for value in draw_values(rng, kind, count))
        columns.append(f"array({values})[int(id)] AS {name}")
    staged = table.with_name("staged")
    rows = spark.range(0, count, 1, 1).selectExpr("id", *columns)
    rows.write.option("maxRecordsPerFile", GROUP_ROWS).parquet(str(staged))
    for number, file in enumerate(sorted(staged.glob("*.parquet"))):
        folder = table / folders[number % len(folders)]
        folder.mkdir(parents=True, exist_ok=True)
        file.rename(folder / f"{number}.parquet")


def write_table(spark, rng, table):
    """Write a table, and give the constants for each of its columns."""
    by_spark = rng.random() < 0.4
    writable = [kind for kind in KINDS if (kind.sql if by_spark else kind.arrow) is not None]
    kinds = {f"c{number}": kind for number, kind in enumerate(rng.sample(writable, 6))}
    folders, constants = draw_folders(rng)
    if by_spark:
        write_with_spark(spark, rng, table, folders, kinds)
    else:
        for number, folder in enumerate(folders):
            lacking = rng.choice([*kinds, *[None] * 20])
            present = {name: kind for name, kind in kinds.items() if name != lacking}
            ids = range(number * FILE_ROWS, (number + 1) * FILE_ROWS)
            write_with_arrow(rng, table / folder / f"{number}.parquet", ids, present)
    return constants | {name: kind.constants for name, kind in kinds.items()} | {"id": ["5", "17", "30.5"]}


def draw_paths(rng, table):
    """Paths that may overlap, and the base path."""
    file = rng.choice(sorted(table.rglob("*.parquet")))
    inside = [str(table), f"file://{table}", f"{table}/*", f"{table}/{{*,p0=*}}", str(file), str(file.parent)]
    return rng.choice(
        [
            ([str(table)], None),
            ([str(table), f"{table}/"], None),
            ([f"file://{file.parent}"], None),
            (rng.sample(inside, 2), str(table)),
            ([*rng.sample(inside, 2), str(table)], str(table)),
        ]
    )


def draw_tree(rng, draw_test, negate, join, depth=2):
    choice = rng.random()
    if depth == 0 or choice < 0.35:
        return draw_test()
    first, second = (draw_tree(rng, draw_test, negate, join, depth - 1) for _ in range(2))
    return negate(first) if choice < 0.55 else join(rng.choice(["AND", "OR"]), first, second)


def draw_sql_filter(rng, constants, types):
    def draw_test():
        name = rng.choice(list(constants))
        options, maybe_not = constants[name], rng.choice(["", "NOT "])
        choice = rng.random()
        if not options or choice < 0.1:
            return f"{name} IS {maybe_not}NULL"
        if choice < 0.3 and types[name] != "binary":  # Spark compares bytes with text, but not in a list
            # Spark would first bring a list of mixed types to a common one, which may be text.
            alike = [option for option in options if not option.startswith("'") and "e" not in option] or options
            members = rng.choices([*alike, "NULL"], [4] * len(alike) + [1], k=rng.choice([1, 2, 7]))
            return f"{name} {maybe_not}IN ({', '.join(members)})"
        if choice < 0.4:
            return f"{name} {maybe_not}BETWEEN {rng.choice(options)} AND {rng.choice(options)}"
        return f"{name} {rng.choice(list(COMPARISONS))} {rng.choice(options)}"

    return draw_tree(rng, draw_test, "NOT ({})".format, lambda word, first, second: f"({first} {word} {second})")


def draw_arrow_filter(rng, rows):
    """An expression over values that the rows hold."""
    flat = [field.name for field in rows.schema if not (pa.types.is_nested(field.type) or pa.types.is_null(field.type))]

    def draw_test():
        name = rng.choice(flat)
        column, values = pc.field(name), rows[name].combine_chunks()
        some = values.take([rng.randrange(len(values)) for _ in range(2)])
        tests = [compare(column, some[0]) for compare in COMPARISONS.values()]
        tests += [column.isin(some), column.is_null(nan_is_null=True), column.is_valid(), column == column]
        if pa.types.is_floating(values.type):
            tests += [column.is_nan(), ~pc.is_finite(column), column * 2 != 0, pc.coalesce(column, some[1]) < 1]
        return rng.choice(tests)

    def join(word, first, second):
        return rng.choice([first & second, pc.and_not(first, second)] if word == "AND" else [first | second])

    return draw_tree(rng, draw_test, operator.invert, join)


def draw_expression(rng, types):
    numbers = [name for name, kind in types.items() if re.match("tinyint|int$|bigint|float|double|decimal", kind)]
    times = [name for name, kind in types.items() if kind.startswith(("date", "timestamp"))]
    if times and rng.random() < 0.5:
        forms = ["date({})", "hour({})", "date_trunc('day', {})", "date_trunc('month', {})", "timestamp({})"]
        return rng.choice(forms).format(rng.choice(times))
    forms = ["{} / 4", "double({}) * {}", "try_cast({} AS int)", "try_cast({} AS decimal(7,1))", "{} + 0.5"]
    return rng.choice(forms).format(*rng.choices(numbers, k=2))


def read_on_driver(scan, names):
    """Rows as the executors' code reads them, without the time that a job takes."""
    reader = select_columns(scan, names).reader
    batches = [batch for task in range(scan.num_tasks) for batch in reader.read(task)]
    return pa.Table.from_batches(batches).rename_columns(names) if batches else None


def ids_of(rows):
    return [] if rows is None else sorted(rows["id"].to_pylist())


class Trial:
    """One seed's table, as Spark and the scan read it. `tally` counts what was compared and what was refused."""

    def __init__(self, spark, rng, table, tally):
        self.spark, self.rng, self.tally = spark, rng, tally
        self.constants = write_table(spark, rng, table)
        self.paths, self.base = draw_paths(rng, table)
        reader = spark.read if self.base is None else spark.read.option("basePath", self.base)
        self.frame = reader.parquet(*self.paths)

    def scan(self, condition=None):
        return ss.scan_parquet(self.spark, self.paths, condition, base_path=self.base)

    def selected_ids(self, condition):
        return ids_of(read_on_driver(self.scan(condition), ["id"]))

    def unless_refused(self, what, read, *arguments):
        """A list of the result, or an empty one."""
        self.tally[what] += 1
        try:
            return [read(*arguments)]
        except ss.SketchError as error:
            self.tally[f"{what} refused"] += 1
            print(f"refused: {error}")
            return []

    def run(self):
        for scan in self.unless_refused("tables", self.scan):
            assert sorted(scan.columns) == sorted(self.frame.columns)
            sparks = [
                (field.name, field.dataType)
                for field in self.frame.schema
                if field.name not in scan.reader.columns.refused
            ]
            assert [(field.name, field.dataType) for field in scan.schema] == sparks
            names = [name for name in scan.columns if self.unless_refused("columns", read_on_driver, scan, [name])]
            computed, frame = self.with_computed_keys(scan, names)
            keys = [name for name in names if name != "id"] + computed.schema.names[len(scan.schema) :]
            self.check_keys(computed, frame, keys)
            self.check_sql_filters(names)
            self.check_arrow_filters(read_on_driver(scan, names))

    def with_computed_keys(self, scan, names):
        types = {name: kind for name, kind in self.frame.dtypes if name in names}
        rng = random.Random(repr(types))
        texts = {f"e{number}": draw_expression(rng, types) for number in range(EXPRESSIONS)}
        for name, text in texts.items():
            scan = scan.withColumn(name, text)
        return scan, self.frame.withColumns({name: F.expr(text) for name, text in texts.items()})

    def check_keys(self, scan, frame, keys):
        ours = ss.describe(scan, "id", keys).select(*keys, "count", "min", "max")
        sparks = frame.groupBy(*keys).agg(F.count("id"), F.min("id"), F.max("id"))
        assert ours.dtypes[: len(keys)] == sparks.dtypes[: len(keys)]
        assert as_text(ours) == as_text(sparks)

    def check_sql_filters(self, names):
        # A column of folders that were inferred as text has no use for the constants of other types.
        types = dict(self.frame.dtypes)
        texts = {name for name in names if types[name] == "string" and name.startswith("p")}
        constants = {name: ["'1'", "'+49'", "'a=b'"] if name in texts else self.constants[name] for name in names}
        ours = {}
        for text in (draw_sql_filter(self.rng, constants, types) for _ in range(SQL_FILTERS)):
            for ids in self.unless_refused("filters", self.selected_ids, text):
                ours[text] = ids
        # As columns, not as a `where`: Spark's pushdown can lose NaN.
        verdicts = self.frame.selectExpr("id", *ours).collect()
        for position, (text, ids) in enumerate(ours.items(), 1):
            assert ids == sorted(row[0] for row in verdicts if row[position]), text
            self.tally["selective"] += 0 < len(ids) < len(verdicts)

    def check_arrow_filters(self, rows):
        """The rows are known to be Spark's by now. Pruning must not change what an expression selects of them."""
        for condition in (draw_arrow_filter(self.rng, rows) for _ in range(ARROW_FILTERS)):
            for ids in self.unless_refused("filters", self.selected_ids, condition):
                assert ids == ids_of(rows.filter(condition)), str(condition)


def test_the_scan_agrees_with_spark_or_refuses(spark, settings, tmp_path, monkeypatch):
    monkeypatch.setattr(filter_text, "MOST_SPELLED_OUT", 4)  # so that lists take both of their routes
    tally = Counter()
    for seed in SEEDS:
        rng = random.Random(seed)
        drawn = draw_settings(rng)
        print(f"seed {seed}")
        settings(drawn)
        Trial(spark, rng, tmp_path / str(seed) / "t", tally).run()
    print(tally)
    for what in ("tables", "columns", "filters"):
        assert tally[f"{what} refused"] <= 0.15 * tally[what], "refusals have become the rule"
    assert tally["selective"] >= 0.2 * SQL_FILTERS * len(SEEDS)
