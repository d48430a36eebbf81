import os
import signal
import sys
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[2] / "shared" / "datasketches"
LOCAL = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}


def pytest_addoption(parser):
    parser.addoption("--connect", action="store_true", help="run the Spark tests over Spark Connect")


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("spark"):
            item.add_marker(pytest.mark.xdist_group("spark"))  # one process runs them all, so one JVM starts


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    from pyspark.sql import SparkSession

    import sparksketch as ss

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    builder = SparkSession.builder
    settings = {
        **LOCAL,
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.timeType.enabled": "true",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # short queries never repay full compilation
    }
    if request.config.getoption("--connect"):
        builder = builder.remote("local[2]").config("spark.connect.grpc.binding.address", "127.0.0.1")
    else:
        builder = builder.master("local[2]")
    for name, value in settings.items():
        builder = builder.config(name, value)
    session = ss.setup(builder.getOrCreate())
    yield session
    session.stop()


@pytest.fixture(params=[pytest.param("on_spark", marks=pytest.mark.spark), "in_process"])
def engine(request, tmp_path_factory):
    """Runs a test on each engine."""
    from engines import InProcess, OnSpark

    folder = tmp_path_factory.mktemp("tables")
    return InProcess(folder) if request.param == "in_process" else OnSpark(folder, request.getfixturevalue("spark"))


@pytest.fixture
def jvm(spark, request):
    if request.config.getoption("--connect"):
        pytest.skip("Spark Connect gives no access to the JVM")
    return spark._jvm


@pytest.fixture
def settings(spark):
    """Sets Spark settings for one test."""
    before = {}

    def change(values):
        for name, value in values.items():
            before.setdefault(name, spark.conf.get(name, None))
            spark.conf.set(name, value)

    yield change
    for name, value in before.items():
        if value is None:
            spark.conf.unset(name)
        else:
            spark.conf.set(name, value)


@pytest.fixture
def ctrl_c():
    """A shell ignores SIGINT for a job in the background, and so would this process and its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def samples():
    if not SAMPLES.is_dir():
        pytest.skip("Apache DataSketches' serialized test files are not here")
    return SAMPLES
