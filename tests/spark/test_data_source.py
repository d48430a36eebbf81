"""The data source `sketch_partials`, against the verbs on `spark.read.parquet`."""

import pytest
from frames import as_text, fails, of_items, rows
from helpers import ITEMS, KINDS, make
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.plans.options import PartialsOptions
from sparksketch.spark import compat

needs_data_sources = pytest.mark.skipif(not compat.HAS_DATA_SOURCES, reason="needs Spark 4.0")


@pytest.fixture(scope="module")
def table(spark, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("source") / "events")
    columns = ["id % 3 AS day", "nullif(id % 4, 0) AS k", "id AS v", "id / 8 AS `a, b`", "id % 2 AS w"]
    events = spark.range(0, 120, 1, 2).selectExpr(*columns, "timestamp_seconds(id * 600) AS ts", "array(id) AS list")
    events.write.partitionBy("day").parquet(path)
    return path


def partials(spark, path, **options):
    return spark.read.format("sketch_partials").options(**options).load(path)


def merged(frame, by):
    sketches = [name for name in frame.columns if name.endswith("_sketch")]
    return frame.groupBy(*by).agg(*(SF.sketch_merge(F.collect_list(f"`{name}`")) for name in sketches))


@needs_data_sources
def test_a_view_gives_what_build_gives(spark, table):
    options = f"""path '{table}', COLUMNS 'V, `a, b`', by 'day,k', kind 'req', k 50, weight 'w', filter 'v >= 10'"""
    spark.sql(f"CREATE OR REPLACE TEMP VIEW parts USING sketch_partials OPTIONS ({options}, format 'parquet')")
    view = spark.table("parts")
    built = ss.build(spark.read.parquet(table).where("v >= 10"), ["V", "a, b"], ["day", "k"], ss.ReqSketch(50), "w")
    assert view.schema == built.schema
    assert rows(merged(view, ["day", "k"])) == rows(built)
    assert rows(spark.sql("SELECT sketch_n(sketch_merge(collect_list(v_sketch))) FROM parts WHERE day = 1")) == [(18,)]


@needs_data_sources
def test_every_family_and_no_keys_and_no_rows(spark, table):
    for kind in KINDS[1:]:
        found = rows(merged(partials(spark, table, columns="v", kind=kind), []))
        assert found == [(make(kind, range(120)).to_bytes(),)]
    assert rows(partials(spark, table, columns="v", by="k", filter="day > 7")) == []
    some = partials(spark, [f"{table}/day=0", f"{table}/day=2"], columns="v", by="day", basePath=table)
    assert rows(ss.describe(some, by="day").select("day", "count")) == [(0, 40), (2, 40)]


@needs_data_sources
def test_keys_and_values_of_every_type(spark, tmp_path):
    """There are more columns than one pass takes."""
    dtypes = [dtype for dtype in ITEMS if dtype != "time" or compat.HAS_TIME]
    frames = [of_items(spark, dtype, ITEMS[dtype]).withColumnRenamed("v", f"v{i}") for i, dtype in enumerate(dtypes)]
    wide = frames[0]
    for frame in frames[1:]:
        wide = wide.join(frame, "i")
    wide.withColumn("flag", F.col("i") > 2).withColumn("bytes", F.lit(b"\0")).write.parquet(str(tmp_path / "t"))
    names = wide.columns[1:]
    keys = [*names[:-1], "flag", "bytes", "i"]
    found = partials(spark, str(tmp_path / "t"), columns=",".join(names), by=",".join(keys))
    built = ss.build(spark.read.parquet(str(tmp_path / "t")), names, keys)
    assert found.dtypes == built.dtypes
    assert as_text(merged(found, keys)) == as_text(built)
    with fails("cannot hand Spark the interval year to month key"):
        partials(spark, str(tmp_path / "t"), columns="i", by=names[-1]).collect()


@needs_data_sources
def test_times_are_read_in_the_zone_of_the_session_or_refused(spark, table, settings):
    def count(condition):
        return ss.collect(partials(spark, table, columns="v", filter=condition), "v_sketch").n

    local, zoned = "ts < '1970-01-01 08:00'", "ts < TIMESTAMP '1970-01-01T08:00:00.5+01:00'"
    assert (count(local), count(zoned)) == (48, 43)
    settings({"spark.sql.session.timeZone": "Asia/Kolkata"})
    assert count(zoned) == 43
    with fails("spark.sql.session.timeZone has changed", "call setup again"):
        count(local)
    try:
        ss.setup(spark)
        assert count(local) == spark.read.parquet(table).where(local).count() == 15
        if not compat.is_connect(spark):
            assert partials(spark, table, columns="v", filter=local).rdd.count() > 0
    finally:
        settings({"spark.sql.session.timeZone": "UTC"})
        ss.setup(spark)


@needs_data_sources
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "nope"}, "there is no column 'nope'"),
        ({"columns": "list"}, "array<bigint> cannot be sketched"),
        ({"columns": "v, v"}, "two columns named 'v_sketch'"),
        ({"columns": "ts", "kind": "tdigest"}, "numbers only"),
    ],
)
def test_mistakes_are_named_before_any_job(spark, table, options, message):
    with fails("sketch_partials: ", message):
        partials(spark, table, **options).schema  # noqa: B018


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colums": "v"}, "no option 'colums'; the options are path, columns"),
        ({"columns": " "}, "path and columns are needed"),
        ({"by": "a,,b"}, "by must be names between commas"),
        ({"by": "a,"}, "by must be names between commas"),
        ({"by": "`a"}, "by must be names between commas"),
        ({"k": "2.5"}, "k must be a whole number"),
        ({"kind": "kl"}, "kind must be one of"),
        ({"weight": "a, b"}, "one column"),
        ({"format": "csv"}, "format must be parquet"),
        ({"version": "1"}, "the format parquet has no option version"),
        ({"storage_options.region": "x"}, "the format parquet has no option storage_options"),
        ({"format": "delta", "paths": '["q"]'}, "takes one path"),
        ({"format": "delta", "versionAsOf": "last"}, "version must be a whole number"),
        ({"format": "iceberg", "storage_options": "a=b"}, "must be a JSON object"),
        ({"with_columns": "cast(v AS int)"}, "with_columns must be a list"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(ss.SketchError, match=message):
        PartialsOptions.of({"path": "p", "columns": "v", **options})


def test_options_of_tables_and_computed_columns():
    storage = {"storage_options": '{"a": "1"}', "storage_options.s3.region": "2"}
    computed = "date_trunc('hour', ts) as `a, ``b`, cast(`(` AS decimal(9,2))AS c"
    given = {"path": "p", "columns": "v", "format": "Iceberg", "snapshot-id": str(2**63 - 1), "with_columns": computed}
    options = PartialsOptions.of(given | storage)
    assert options.with_columns == [("a, `b", "date_trunc('hour', ts) "), ("c", " cast(`(` AS decimal(9,2))")]
    assert (options.snapshot_id, options.storage_options) == (2**63 - 1, {"a": "1", "s3.region": "2"})


def test_names_stay_text():
    options = PartialsOptions.of({"path": "p", "columns": " a b ,`c,``d`, e.f;'"})
    assert options.columns == ["a b", "c,`d", "e.f;'"]
    with pytest.raises(ss.SketchError, match="CREATE TEMP VIEW"):
        PartialsOptions.of({})
