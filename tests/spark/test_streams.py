"""`build` and `merge` on streaming DataFrames, beside Spark's own aggregates."""

import json
import os
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from frames import fails
from helpers import KINDS, assert_within_bound, make
from pyspark.sql import functions as F

import sparksketch as ss
from sparksketch.grouped.column import batch_of
from sparksketch.grouped.packed import unpack_table
from sparksketch.grouped.parcels import GUARD, PackParcels, merged_in
from sparksketch.plans.aggregation import Aggregation, Inputs, Tuning
from sparksketch.plans.fields import Field
from sparksketch.spark import streams
from sparksketch.spark.packing import fetch_table

SCHEMA = "ts timestamp, k bigint, v double"
START = 1_730_613_000  # ten minutes before New York's clocks go back
BIG = 2**53 + 1


class Feed:
    """A folder of files, each of which becomes one batch."""

    def __init__(self, spark, folder):
        self.spark, self.folder, self.files = spark, folder, 0
        (folder / "in").mkdir()

    def add(self, seconds, keys, values=None):
        times = pa.array(((START + np.array(seconds)) * 10**6).astype(np.int64)).view(pa.timestamp("us", "UTC"))
        values = pa.array(seconds if values is None else values, pa.float64())
        path = self.folder / "in" / f"{self.files}.parquet"
        pq.write_table(pa.table({"ts": times, "k": pa.array(keys, pa.int64()), "v": values}), path)
        self.files += 1
        os.utime(path, (START + self.files,) * 2)

    def stream(self):
        rows = self.spark.readStream.schema(SCHEMA).option("maxFilesPerTrigger", 1).parquet(str(self.folder / "in"))
        return rows.withWatermark("ts", "10 seconds")

    def run(self, result, mode, name):
        """The rows that the query gives, and its last progress."""
        query = result.writeStream.outputMode(mode).format("memory").queryName(name).trigger(availableNow=True).start()
        query.awaitTermination()
        return fetch_table(self.spark.table(name)).to_pylist(), query.lastProgress

    def resume(self, result):
        """All updates that queries have given from one checkpoint, each with the number of its batch."""
        out = str(self.folder / "out")

        def write(batch, number):
            batch.write.parquet(f"{out}/batch={number}", mode="overwrite")

        writer = result.writeStream.outputMode("update").option("checkpointLocation", f"{out}-checkpoint")
        writer.foreachBatch(write).trigger(availableNow=True).start().awaitTermination()
        return pq.read_table(out).to_pylist()


@pytest.fixture
def feed(spark, tmp_path, settings):
    settings({"spark.sql.shuffle.partitions": "1", "spark.sql.session.timeZone": "America/New_York"})
    return Feed(spark, tmp_path)


@pytest.mark.parametrize("mode", ["append", "update"])
def test_late_rows_fare_as_in_sparks_own_aggregates(feed, mode):
    feed.add([0, 59, 60, 70], [BIG, None, BIG, 1])  # the watermark reaches the first window's end exactly
    feed.add([30, 61], [BIG, BIG])  # late, but still taken
    feed.add([31, 62, 4000], [BIG, 1, 1])  # the first is dropped
    by = [F.window("ts", "1 minute"), "k"]
    ours, progress = feed.run(ss.build(feed.stream(), "v", by, output_mode=mode), mode, "ours")
    theirs, _ = feed.run(
        feed.stream().groupBy(*by).agg(F.count("v").alias("n"), F.max("v").alias("max")), mode, "theirs"
    )
    for row in ours:
        sketch = ss.from_bytes(row.pop("v_sketch"))
        row.update(n=sketch.n, max=sketch.max)
    assert sorted(json.dumps(row, default=str, sort_keys=True) for row in ours) == sorted(
        json.dumps(row, default=str, sort_keys=True) for row in theirs
    )
    assert len(ours) >= 4 and progress["stateOperators"][0]["numRowsTotal"] == 2  # the last window, and the guard


def test_a_batch_that_fails_after_its_state_is_written_counts_once(feed, jvm):
    """It merges sketches, and has no event time among its keys. Connect starts `foreachBatch` too slowly."""
    feed.add([1, 2, 3], [1, 1, 2])
    feed.add([4, 5], [1, 1])
    sketched = feed.stream().select("k", F.expr("sketch_of(array(v), 'req')").alias("s"))
    feed.resume(ss.merge(sketched, "s", "k"))
    for commit in (feed.folder / "out-checkpoint" / "commits").glob("*1*"):
        commit.unlink()
    feed.add([6], [2])
    rows = feed.resume(ss.merge(sketched, "s", "k"))
    assert sorted((row["batch"], row["k"], ss.from_bytes(row["s"]).n) for row in rows) == [
        (0, 1, 2),
        (0, 2, 1),
        (1, 1, 4),
        (2, 2, 2),
    ]
    feed.add([7], [2])
    with fails("the checkpoint holds (k bigint, s sketches)", "k bigint, v KLL of double"):
        feed.resume(ss.build(feed.stream(), "v", "k"))


def test_a_changed_query_fails_its_first_batch_and_the_old_one_goes_on(feed, jvm):
    """The new row is in a new window, so it meets none of the old state."""

    def query(length="1 minute", keys=(), weight=None):
        return ss.build(feed.stream(), "v", [F.window("ts", length), *keys], weight=weight, output_mode="update")

    feed.add([1, 2], [1, 1])
    feed.resume(query())
    feed.add([61], [1])
    for changed, message in [
        (query(keys=["k"]), "k bigint, v KLL of double"),
        (query(weight="k"), "v KLL of double, weighted by k, in windows of 60000000 microseconds)"),
        (query("5 minutes"), "v KLL of double, in windows of 300000000 microseconds)"),
    ]:
        with fails("v KLL of double, in windows of 60000000 microseconds), but this query has", message):
            feed.resume(changed)
    assert sorted(ss.from_bytes(row["v_sketch"]).n for row in feed.resume(query())) == [1, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: ss.quantiles(s, "v", 0.5), "only build and merge"),
        (lambda s: ss.with_rank(s, "v"), "only build and merge"),
        (lambda s: ss.build(s, "v", "k", output_mode="append"), "watermarked time"),
        (lambda s: ss.build(s, "v", "ts", output_mode="complete"), "'append' or 'update'"),
        (lambda s: ss.build(s, "v", F.session_window("ts", "1 minute")), "session window"),
        (lambda s: ss.build(s.sparkSession.range(1), "id", output_mode="update"), "for a streaming DataFrame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_fail_on_the_driver(feed, call, message):
    with pytest.raises(ss.SketchError, match=message):
        call(feed.stream())


def plan_of(kind, keys):
    return Aggregation.of_values(Inputs(keys, [Field("v", "double")], None), make(kind).spec, Tuning())


def one_batch(plan, state, columns, event_key=None):
    """What a stream does with a batch, on a dict of parcels by address."""
    count, fresh = len(columns) - 1, defaultdict(list)
    for parcels in PackParcels(count, event_key)(plan.map_stage()([batch_of(columns)])):
        for closes, bucket, parcel in zip(*(parcels[i].to_pylist() for i in (0, 1, 3)), strict=True):
            if bucket != GUARD:
                fresh[closes, bucket].append(parcel)
    for address, parcels in fresh.items():
        state[address], _ = merged_in(plan.merge_stage(count, plan.as_sketches), state.get(address), parcels)


@pytest.mark.parametrize("kind", KINDS)
def test_state_does_not_grow_with_the_batches(kind):
    values, state, sizes = np.random.default_rng(0).lognormal(size=(200, 2000)), {}, []
    for batch in values:
        one_batch(plan_of(kind, []), state, [pa.array(batch)])
        sizes.append(sum(map(len, state.values())))
    assert max(sizes[100:]) < 1.6 * max(sizes[:25])  # REQ and classic sketches gain a level as n doubles
    ((stored,),) = (unpack_table(parcel)["c0"].to_pylist() for parcel in state.values())
    assert_within_bound(ss.from_bytes(stored), values.ravel())


def test_event_times_beyond_the_range_of_pandas():
    def passed_on(year):
        times = pa.array([np.datetime64(year, "us").astype(np.int64), None]).view(pa.timestamp("us", "UTC"))
        partials = plan_of("kll", [Field("ts", "timestamp")]).map_stage()([batch_of([times, pa.array([1.0, 2.0])])])
        return pa.Table.from_batches(PackParcels(1, 0)(partials))[2].cast(pa.timestamp("ns", "UTC")).drop_null()

    assert [time.year < 1970 for time in passed_on("1000").to_pylist()] == [True]
    with pytest.raises(ss.SketchError, match="the event time 9999-01-01"):
        passed_on("9999")


PINNED_KEYS = [
    Field("window", "struct<start:timestamp,end:timestamp>"),
    Field("service", "string"),
    Field("mix", "struct<n:bigint,x:double,a:array<date>>"),
]


def pinned_batch():
    """The input from which stream_state_v1.jsonl was made."""
    starts = pa.array((START + np.arange(12) % 2 * 60) * 10**6).view(pa.timestamp("us", "UTC"))
    ends = pa.array((START + np.arange(12) % 2 * 60 + 60) * 10**6).view(starts.type)
    kind = pa.struct({"n": pa.int64(), "x": pa.float64(), "a": pa.list_(pa.date32())}.items())
    mixed = pa.array([{"n": BIG, "x": 0.5, "a": [1, 2]}, None, {"n": None, "x": float("nan"), "a": []}] * 4, kind)
    services = pa.array(["api", "a rather long name, é", None] * 4)
    return [pa.StructArray.from_arrays([starts, ends], ["start", "end"]), services, mixed, pa.array(np.arange(12.0))]


def test_pinned_state_is_found_and_continued():
    """Checkpoints depend on every line of the file. Never regenerate it; add to it."""
    header, *lines = map(json.loads, (Path(__file__).parents[1] / "stream_state_v1.jsonl").read_text().splitlines())
    assert header == {"key": list(streams.ADDRESS), "state": streams.STATE.simpleString()}
    for kind in {line["kind"] for line in lines}:
        plan, rows = plan_of(kind, PINNED_KEYS), [line for line in lines if line["kind"] == kind]
        assert {(row["version"], row["layout"]) for row in rows} == {(1, streams.layout_of(plan))}
        state = {(row["closes"], row["bucket"]): bytes.fromhex(row["parcel"]) for row in rows}
        one_batch(plan, state, pinned_batch(), 0)
        sketches = [
            ss.from_bytes(stored) for parcel in state.values() for stored in unpack_table(parcel)["c3"].to_pylist()
        ]
        assert sorted((sketch.n, sketch.min, sketch.max) for sketch in sketches) == [(4, i, i + 6) for i in range(6)]
