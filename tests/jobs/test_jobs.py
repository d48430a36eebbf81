"""The programs in jobs/. Most tests call `main` in the shared session; those with `submit` run the real thing."""

import contextlib
import csv
import datetime as dt
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import accuracy_study
import common
import daily_sketches
import daily_table
import drift_check
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
import rollup_report
import trials
from conftest import LOCAL
from pyspark.sql import functions as F
from streams import stream

import sparksketch as ss

JOBS = Path(__file__).parents[2] / "jobs"
# Names and a key that would break, or change the meaning of, any SQL that they were pasted into.
VALUE, KEY, TIME, ODD = "took.ms `x`", "the service; --", "at (utc)", "x' OR '1'='1"
SKETCHING = ["--columns", VALUE, "--by", KEY, "--time", TIME]
slow = pytest.mark.slow


def write_events(path, values):
    """`values` maps (day of March 2024, key) to that group's values."""
    parts = [
        pa.table({TIME: [dt.datetime(2024, 3, day, 23, 59)] * len(each), KEY: [key] * len(each), VALUE: each})
        for (day, key), each in values.items()
    ]
    pq.write_table(pa.concat_tables(parts, promote_options="default"), path)
    return str(path)


def stored(table):
    """What the table holds, read without Spark, in the form that `write_events` takes."""
    found = {}
    for file in Path(table).glob("day=*/*.parquet"):
        for row in pq.ParquetFile(file).read().to_pylist():
            group = (int(file.parent.name[-2:]), row[KEY])
            assert group not in found
            found[group] = ss.from_bytes(row[VALUE + "_sketch"]).sorted_view()[0].tolist()
    return found


def printed(capsys):
    """The lines of text, and the rows of the table, that a job printed."""
    lines = capsys.readouterr().out.splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|")]
    return [line for line in lines if line[:1] != "|"], [dict(zip(cells[0], row, strict=True)) for row in cells[2:]]


@contextlib.contextmanager
def submitted(job, *arguments, cwd, options=()):
    """Start a job with Spark's default settings. It leaves `out`, `err` and `events/` in `cwd`."""
    home, events = Path(pyspark.__file__).parent, cwd / "events"
    shutil.rmtree(events, ignore_errors=True)
    events.mkdir()
    recording = {"spark.eventLog.enabled": "true", "spark.eventLog.compress": "false", "spark.eventLog.dir": events}
    settings = {**LOCAL, **recording, "spark.local.dir": cwd}
    command = [home / "bin" / "spark-submit", "--master", "local[2]", "--driver-java-options=-XX:TieredStopAtLevel=1"]
    command += [f"--conf={name}={value}" for name, value in settings.items()]
    command += [*options, JOBS / job, *arguments]
    # A Spark Connect session in this process leaves variables that would send the job there.
    env = {name: value for name, value in os.environ.items() if not name.startswith(("SPARK_", "PYSPARK_"))}
    env.update(PYSPARK_PYTHON=sys.executable, SPARK_HOME=str(home), SPARK_LOCAL_IP="127.0.0.1")
    with (
        (cwd / "out").open("w") as out,
        (cwd / "err").open("w") as err,
        subprocess.Popen(command, cwd=cwd, env=env, start_new_session=True, stdout=out, stderr=err) as run,
    ):
        try:
            yield run
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)


class Finished(NamedTuple):
    code: int
    out: str
    err: str
    tasks: int


def submit(job, *arguments, cwd, options=()):
    with submitted(job, *arguments, cwd=cwd, options=options) as run:
        code = run.wait(timeout=300)
    logs = [file for file in (cwd / "events").rglob("[!.]*") if file.is_file()]
    tasks = sum(log.read_bytes().count(b'"SparkListenerTaskEnd"') for log in logs)
    return Finished(code, (cwd / "out").read_text(), (cwd / "err").read_text(), tasks)


def run_as_program(job, *arguments):
    """The exit code of a job that runs here, as `spark-submit` would start it."""
    with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
        common.exit_with(lambda: job.main(list(arguments)))
    return stop.value.code


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """March 1, 2 and 4 hold 1..100 for two keys, except that ODD is 50 higher on the 4th. The 5th has no rows."""
    path, values = tmp_path_factory.mktemp("table"), np.arange(1, 101)
    for day, groups in {
        1: {"api": values, ODD: values},
        2: {"api": values, ODD: values},
        4: {"api": values, ODD: values + 50, None: values},
        5: {},
    }.items():
        sketches = pa.array([ss.KllSketch(1000).update(each).to_bytes() for each in groups.values()], pa.binary())
        (folder := path / f"day=2024-03-0{day}").mkdir()
        pq.write_table(
            pa.table({KEY: pa.array(groups, pa.string()), VALUE + "_sketch": sketches}), folder / "0.parquet"
        )
    return str(path)


def test_days_are_read_and_spelled():
    run = daily_table.days("2024-02-28..2024-03-01")
    assert run == [dt.date(2024, 2, 28), dt.date(2024, 2, 29), dt.date(2024, 3, 1)]
    assert daily_table.spelled(run + daily_table.days("2024-03-03")) == "2024-02-28..2024-03-01 2024-03-03"


@pytest.mark.parametrize(
    ("job", "arguments", "message"),
    [
        (rollup_report, "t 2024-03-02..2024-03-01", "ends before it begins"),
        (rollup_report, "t 2024-02-30", "neither YYYY-MM-DD"),
        (daily_sketches, "s t 2024-03-01.. --columns x", "neither YYYY-MM-DD"),
        (daily_sketches, "s t 2024-03-01 --columns x --scan --format csv", "iceberg, not 'csv'"),
        (daily_sketches, "s t 2024-03-01 --columns x --scan --option version 1", "no option 'version' for parquet"),
        (daily_sketches, "s t 2024-03-01 --columns x --scan --format delta --option version v1", "a whole number"),
        (drift_check, "t 2024-03-01 2024-03-02 --column x --alpha 1", "between 0 and 1"),
        (accuracy_study, "--kind median", "kind must be one of"),
        (accuracy_study, "--trials 0", "above 0"),
    ],
)
def test_bad_usage_exits_with_2(job, arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        job.main(arguments.split())
    assert stop.value.code == 2 and message in capsys.readouterr().err


@slow
def test_redoing_days_replaces_those_and_no_others(spark, tmp_path, capsys):
    first = {(1, "api"): [1, 2], (2, "api"): [3], (2, ODD): [4], (3, None): [5], (4, "api"): [6]}
    table, old = str(tmp_path / "table"), write_events(tmp_path / "old", first)
    assert daily_sketches.main([old, table, "2024-03-01..2024-03-03", "2024-03-02", *SKETCHING]) == 0
    del first[4, "api"]
    assert stored(table) == first

    new = write_events(tmp_path / "new", {(1, "api"): [100], (2, "api"): [7, 8]})
    daily_sketches.main([new, table, "2024-03-02..2024-03-03", *SKETCHING])
    assert stored(table) == {(1, "api"): [1, 2], (2, "api"): [7, 8]}
    assert printed(capsys)[0][-1] == "Wrote 2024-03-02..2024-03-03; no rows on 2024-03-03"
    assert daily_table.Table.open(spark, table).days == set(daily_table.days("2024-03-01..2024-03-03"))


@slow
def test_a_run_that_fails_or_does_not_fit_changes_nothing(spark, table, tmp_path, capsys):
    copy, before = str(shutil.copytree(table, tmp_path / "copy")), stored(table)
    whole, real = (write_events(tmp_path / str(x), {(1, "api"): [x]}) for x in (-1, 0.5))
    for source, arguments, message in [
        (whole, [*SKETCHING, "--kind", "req"], "does not fit.*REQ.*KLL"),
        (real, SKETCHING, "does not fit.*bigint.*double"),
        (whole, ["--columns", VALUE, "--time", TIME], "the table has the columns"),
        (whole, [*SKETCHING, "--weight", VALUE], "weight"),
    ]:
        assert run_as_program(daily_sketches, source, copy, "2024-03-01..2024-03-02", *arguments) == 1
        assert re.match(f"error: .*{message}", capsys.readouterr().err.splitlines()[-1])
    assert stored(copy) == before
    with pytest.raises(ss.SketchError, match="not a table of daily sketches"):
        daily_sketches.main([whole, real, "2024-03-01", *SKETCHING])


@slow
def test_other_formats_weights_and_the_sessions_time_zone(spark, settings, tmp_path):
    settings({"spark.sql.session.timeZone": "Asia/Tokyo"})
    (tmp_path / "rows.csv").write_text("at,x,w\n2024-03-01T14:00:00Z,1,1\n2024-03-01T15:00:00Z,2,3\n")
    reading = "--format csv --option header true --option inferSchema true --time at --weight w --kind req --k 20"
    daily_sketches.main([f"{tmp_path}/rows.csv", f"{tmp_path}/t", "2024-03-02", "--columns", "x", *reading.split()])
    ((day, sketch),) = ss.collect(spark.read.parquet(f"{tmp_path}/t"), "x_sketch", by="day").items()
    assert (day, type(sketch), sketch.k, sketch.n, sketch.min) == (dt.date(2024, 3, 2), ss.ReqSketch, 20, 3, 2)


@slow
def test_a_killed_run_harms_nothing_and_can_be_repeated(spark, tmp_path, capsys):
    old, new = ({(day, "api"): [day, high] for day in range(1, 32)} for high in (100, 200))
    table = tmp_path / "table"
    daily_sketches.main([write_events(tmp_path / "old", old), str(table), "2024-03-01..2024-03-31", *SKETCHING])
    redo = [write_events(tmp_path / "new", new), str(table), "2024-03-02..2024-03-31", *SKETCHING]

    def staged():
        with contextlib.suppress(FileNotFoundError):
            return list(table.glob(".spark-staging-*/**/*.parquet"))

    with submitted("daily_sketches.py", *redo, cwd=tmp_path, options=["--conf=spark.log.level=INFO"]) as run:
        while not staged():
            assert run.poll() is None, (tmp_path / "err").read_text()
            time.sleep(0.005)
    assert run.returncode == -signal.SIGKILL and staged()
    assert "Finished task" in (tmp_path / "err").read_text()  # the chosen log level holds
    left = stored(table)
    assert left[1, "api"] == old[1, "api"] and all(left[group] in (old[group], new[group]) for group in left)

    # The narrowest moment, which no kill can be timed for: the old day is deleted and the new not yet moved in.
    shutil.rmtree(table / "day=2024-03-09")
    assert rollup_report.main([str(table), "2024-03-01..2024-03-31"]) == common.NO_DATA
    assert "MISSING 2024-03-09" in capsys.readouterr().out

    assert daily_sketches.main(redo) == 0
    assert stored(table) == {**new, (1, "api"): old[1, "api"]}
    assert ss.collect(spark.read.parquet(str(table)), VALUE + "_sketch").n == 62


def test_the_report_rolls_up_a_range_and_names_missing_days(spark, table, capsys):
    arguments = [table, "2024-03-02..2024-03-07", "--by", KEY, "--ranks", "0.5"]
    assert rollup_report.main(arguments) == 21
    lines, rows = printed(capsys)
    assert lines[0] == "2024-03-02..2024-03-07: 3 of 6 days; MISSING 2024-03-03 2024-03-06..2024-03-07" and not rows
    assert rollup_report.main([*arguments, "--allow-missing"]) == 0
    assert [[row[name] for name in (KEY, "count", "min", "p50", "max")] for row in printed(capsys)[1]] == [
        ["NULL", "100", "1", "50", "100"],
        ["api", "200", "1", "50", "100"],
        [ODD, "200", "1", "75", "150"],
    ]


@slow
def test_the_report_filters_limits_and_saves(spark, table, tmp_path, capsys):
    options = ["--columns", VALUE, "--by", "day", "--where", KEY, ODD, "--limit", "1", "--output", f"{tmp_path}/csv"]
    assert rollup_report.main([table, "2024-03-01..2024-03-02", *options]) == 0
    lines, rows = printed(capsys)
    assert [(row["day"], row["count"]) for row in rows] == [("2024-03-01", "100")] and "first 1 rows" in lines[-1]
    saved = spark.read.csv(f"{tmp_path}/csv", header=True).select("day", "count", "p99").collect()
    assert sorted(map(tuple, saved)) == [("2024-03-01", "100", "99"), ("2024-03-02", "100", "99")]
    assert rollup_report.main([table, "2024-03-05"]) == rollup_report.main([f"{tmp_path}/no", "2024-03-01"]) == 21


@pytest.mark.parametrize("split", [[], ["a;=1", "b\t=1"]])
def test_a_saved_report_holds_no_formula(spark, tmp_path, split):
    risky = ["=1+1", "+x", "-2+3", "@a", " =1", "\t1", "\r=1", "\u00a0=1", "\uff1d1", "-5\n=1"]
    harmless = ["-5", " a ", 'say "hi",', *split]
    report = spark.createDataFrame([(text, -1.5) for text in risky + harmless], ["=k.`", "p"]).coalesce(1)
    rollup_report.write_csv(report, str(tmp_path / "out"))
    (path,) = (tmp_path / "out").glob("*.csv")
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=k.`", "p"], *([f"'{text}", "-1.5"] for text in risky), *([text, "-1.5"] for text in harmless)]
    assert all(f'"{text}"' in path.read_text(encoding="utf-8") for text in split)


@slow
def test_paths_that_look_like_globs_mean_themselves(spark, tmp_path):
    for name, value in (("1", 100), ("[1]", 7)):
        source = write_events(tmp_path / f"rows{name}", {(1, "=1+1"): [value]})
        assert daily_sketches.main([source, f"{tmp_path}/table{name}", "2024-03-01", *SKETCHING]) == 0
    assert rollup_report.main([f"{tmp_path}/table[1]", "2024-03-01", "--by", KEY, "--output", f"{tmp_path}/csv"]) == 0
    assert [(row[0], row[-1]) for row in spark.read.csv(f"{tmp_path}/csv", header=True).collect()] == [("'=1+1", "7")]
    assert daily_table.Table.open(spark, f"{tmp_path}/table?") is None
    assert daily_sketches.read_source(spark, f"{tmp_path}/rows*", "parquet", {}).count() == 2


def test_drift_is_measured_on_request(spark, table, capsys):
    measured = ["--column", VALUE, "--by", KEY, "--metrics", "psi", "wasserstein"]
    assert drift_check.main([table, "2024-03-01..2024-03-02", "2024-03-04", *measured]) == 20
    moved, steady, _ = printed(capsys)[1]
    assert (float(moved["wasserstein"]), steady["wasserstein"], steady["psi"]) == (50, "0", "0")
    assert float(moved["psi"]) > 1


def test_drift_is_found_in_the_key_that_moved(spark, table, capsys):
    assert drift_check.main([table, "2024-03-01..2024-03-02", "2024-03-04", "--column", VALUE, "--by", KEY]) == 20
    lines, rows = printed(capsys)
    assert [(row[KEY], row["distance"], row["differs"]) for row in rows] == [
        (ODD, "0.5", "True"),
        ("api", "0", "False"),
        ("NULL", "NULL", "NULL"),
    ]
    # Two keys share the 5%.
    assert float(rows[0]["threshold"]) == pytest.approx(np.sqrt(-np.log(0.025 / 2) / 2 * (1 / 200 + 1 / 100)))
    assert lines[-1] == "DRIFT: 1 of 2 differ; 1 more could not be compared."


@slow
@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["2024-03-02"], 0),
        (["2024-03-04", "--where", KEY, "api"], 0),
        (["2024-03-04", "--where", KEY, ODD, "--min-distance", "0.6"], 0),
        (["2024-03-03..2024-03-04", "--where", KEY, ODD, "--allow-missing"], 20),
        (["2024-03-03..2024-03-04"], 21),
        (["2024-03-05"], 21),
        (["2024-03-02", "--by", KEY, "--where", KEY, "nobody"], 21),
    ],
)
def test_drift_exit_codes(spark, table, arguments, code):
    assert drift_check.main([table, "2024-03-01", *arguments, "--column", VALUE]) == code


@slow
def test_small_runs_under_spark_submit_are_small_and_quiet(tmp_path):
    """12,000 rows, on more days than Spark lists without a job."""
    numbers = np.arange(12_000)
    day = np.datetime64("2024-03-01") + numbers % 60
    latency = numbers % 97 + 50 * (numbers % 60 >= 30)
    pq.write_table(pa.table({"day": day, "service": numbers // 4000, "ms": latency}), tmp_path / "rows")
    early, late, both = "2024-03-01..2024-03-30", "2024-03-31..2024-04-29", "2024-03-01..2024-04-29"

    daily = submit("daily_sketches.py", "rows", "table", both, "--columns", "ms", "--by", "service", cwd=tmp_path)
    report = submit("rollup_report.py", "table", both, "--by", "service", "--output", "csv", cwd=tmp_path)
    drift = submit("drift_check.py", "table", early, late, "--column", "ms", "--by", "service", cwd=tmp_path)

    for run, code in [(daily, 0), (report, 0), (drift, 20)]:
        assert run.code == code, run.err
        assert 0 < run.tasks <= 36
        assert len(run.err.splitlines()) <= 20 and "\tat " not in run.err, run.err
    assert daily.out == f"Wrote {both}\n"
    assert [line[0] for line in report.out.splitlines()] == ["2", *"|||||"], report.out
    assert [line[0] for line in drift.out.splitlines()] == ["2", "2", *"|||||", "D"], drift.out
    assert re.search("^warning: .* cannot tell p99 .* req.$", report.err, re.MULTILINE), report.err


@slow
def test_a_mistake_under_spark_submit_is_one_line_in_the_users_own_log(table, tmp_path):
    log4j = """
        rootLogger.level = info
        rootLogger.appenderRef.own.ref = own
        appender.own.type = File
        appender.own.name = own
        appender.own.fileName = own.log
    """
    (tmp_path / "own.properties").write_text(log4j)
    options = ["--driver-java-options=-XX:TieredStopAtLevel=1 -Dlog4j2.configurationFile=own.properties"]
    run = submit("rollup_report.py", table, "2024-03-01", "--where", "typo", "x", cwd=tmp_path, options=options)
    assert (run.code, run.out) == (1, "2024-03-01: 1 of 1 days\n")
    (complaint,) = [line for line in run.err.splitlines() if "typo" in line]
    assert complaint.startswith("error: ") and "Traceback" not in run.err
    assert "Finished task" in (tmp_path / "own.log").read_text()


@slow
def test_bad_usage_under_spark_submit_leaves_standard_output_empty(tmp_path):
    run = submit("drift_check.py", "table", "2024-03-01", "tomorrow", "--column", "x", cwd=tmp_path)
    assert (run.code, run.out) == (2, "") and "'tomorrow' is neither" in run.err


def test_a_coarse_sketch_is_one_line_on_standard_error(spark, table, capsys):
    assert run_as_program(rollup_report, table, "2024-03-01", "--ranks", "0.9999") == 0
    out, err = capsys.readouterr()
    (warning,) = [line for line in err.splitlines() if "p99_99" in line]
    assert re.fullmatch(r"warning: .* cannot tell p99_99 from the maximum.*kind req\)", warning)
    assert "warning" not in out


def test_whole_counts_have_no_point_and_no_exponent(spark, capsys):
    counts = spark.createDataFrame([(200.0,), (3e7,), (2e16,), (0.0,), (2.5,)], ["count"])
    texts = ["200", "30000000", "20000000000000000", "0", "2.5"]
    assert [row[0] for row in counts.select(rollup_report.count_text(counts["count"])).collect()] == texts
    daily_table.show(counts, 5)
    assert [row["count"] for row in printed(capsys)[1]] == texts


def test_a_cached_frame_has_as_many_partitions_as_its_size_calls_for(spark, settings):
    def partitions():
        with daily_table.cached(spark.range(2000).repartition("id")) as frame:
            frame.count()
            return frame.select(F.spark_partition_id()).distinct().count()

    if spark.version.startswith("3.") and not hasattr(spark, "_jsparkSession"):
        pytest.skip("over Spark Connect 3.5 a cached frame keeps every shuffle partition")
    settings({"spark.sql.shuffle.partitions": "8"})
    assert partitions() == 1
    adaptive = "spark.sql.adaptive."
    settings({adaptive + "advisoryPartitionSizeInBytes": "1", adaptive + "coalescePartitions.minPartitionSize": "1"})
    assert partitions() == 8


def test_feeding_loses_nothing():
    parts = trials.fed(ss.KllSketch(), np.arange(100.0), batch=7, parts=3)
    for way in (False, True):
        assert trials.merged(parts, one_by_one=way).sorted_view()[0].tolist() == list(range(100))
    assert [part.n for part in parts] == [34, 33, 33]
    low = trials.seeded("req_low", 20, 5)
    assert (low.high_ranks, low.k, low.seed) == (False, 20, 5)


def test_the_study_measures_each_seed_and_resumes(spark, tmp_path):
    study, values = accuracy_study.Study("req", 4, n=5050, batch=1000), stream("random", 5050)
    accuracy_study.run(spark, study, "random", 2, tmp_path)
    result = accuracy_study.run(spark, study, "random", 3, tmp_path)
    points = np.linspace(0, 5049, 102).astype(int)[1:-1] + 1
    assert np.array_equal(result.ranks, (points - 1) / 5050)
    for seed in range(3):
        sketch = ss.ReqSketch(4, seed=seed)
        for start in range(0, 5050, 1000):
            sketch.update(values[start : start + 1000])
        assert np.array_equal(result.errors[seed], sketch.rank(points, "exclusive") - result.ranks)
        assert (result.items[seed], result.sizes[seed]) == (sketch.num_retained, len(sketch.to_bytes()))
    assert np.allclose(result.bounds[2] + result.ranks, sketch.rank_bounds(result.ranks, 3))
    # Saved trials need no session.
    assert np.array_equal(accuracy_study.run(None, study, "random", 2, tmp_path).errors, result.errors[:2])


def test_the_study_counts_and_draws_its_errors():
    ranks, errors = np.array([0.25, 0.75]), np.linspace(-1, 1, 1001)[:, None] * [1, 0.1] + 0.0005
    bounds = np.array([[[-0.3 * z] * 2, [0.3 * z] * 2] for z in (1, 2, 3)])
    result = accuracy_study.Result(ranks, bounds, *np.ones((3, 1001)), errors)
    assert result.share_outside == 101 / 2002
    pytest.importorskip("matplotlib")
    ax = accuracy_study.draw(accuracy_study.Study(), {"sorted": result}).axes[0]
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections]
    assert tops == pytest.approx([0.6827, 0.9545, 0.9973], abs=0.001)
    assert ax.lines[-1].get_ydata() == pytest.approx([0.0005] * 2) and ax.lines[-2].get_ydata()[0] == pytest.approx(0.9)


@slow
def test_the_study_of_a_digest_under_spark_submit(tmp_path):
    pytest.importorskip("matplotlib")
    options = "--kind hdigest --n 20000 --squared --parts 4 --patterns sqrt --plot errors.png"
    code, output, log, _ = submit("accuracy_study.py", *options.split(), cwd=tmp_path)
    assert code == 0, output + log
    row = [cell.strip() for cell in next(line for line in output.splitlines() if "| sqrt" in line).split("|")]
    assert row[2:4] == ["1", "no bounds"] and 0 < float(row[5][:-1]) < 2 and row[7] == "64"
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


@slow
def test_the_comparisons_with_datasketches(spark, tmp_path, capsys):
    pytest.importorskip("datasketches")
    import accuracy_peers

    # Both libraries hold so few values exactly, so any error would be the job's own.
    accuracy_peers.main(["req", "--n", "120", "--trials", "2", "--patterns", "zoom-in"])
    assert list(printed(capsys)[1][0].values()) == ["zoom-in", "0.0000%", "0.0000%", "-"]
    accuracy_peers.main(["tdigest", "--n", "50000", "--trials", "4"])
    errors = np.array([[float(cell[:-1]) for cell in list(row.values())[1:]] for row in printed(capsys)[1]])
    assert errors.shape == (3, 4) and (errors < 2).all() and (errors[2] < errors[0]).all()
    options = "kll --n 65536 --trials 8 --parts 8"
    code, output, log, _ = submit("accuracy_peers.py", *options.split(), cwd=tmp_path)
    assert code == 0, output + log
    cells = next(line for line in output.splitlines() if "| 65,536" in line).split("|")[3:6]
    theirs, together, apart = (float(cell.split("%")[0]) for cell in cells)
    assert 0 < together == apart < theirs < 1.33  # so few parts wait, and are merged in one step
