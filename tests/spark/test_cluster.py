"""Real executors, which lack the package, under faults. `cluster_program.py` is the driver."""

import json
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pyspark
import pytest
from conftest import LOCAL

pytestmark = pytest.mark.slow
ROOT, SPARK_HOME = Path(__file__).parents[2], Path(pyspark.__file__).parent


@pytest.fixture(scope="module")
def bare_python(tmp_path_factory):
    """An interpreter with the dependencies but without sparksketch."""
    folder = tmp_path_factory.mktemp("bare")
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/python*/site-packages")
    for entry in Path(site.getsitepackages()[0]).iterdir():
        if "sparksketch" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    python = str(folder / "bin" / "python")
    assert subprocess.run([python, "-I", "-c", "import sparksketch"], capture_output=True).returncode
    return python


def submit(folder, bare_python, driver_python, mode, *options):
    scala = next(SPARK_HOME.glob("jars/spark-core_*")).name.split("_")[1][:4]
    # A local cluster keeps its executors' files under SPARK_HOME, so it gets one of its own.
    home = folder / "home"
    home.mkdir()
    for part in ("bin", "jars", "python"):
        (home / part).symlink_to(SPARK_HOME / part)
    environment = {
        **{name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        "SPARK_HOME": str(home),
        "SPARK_SCALA_VERSION": scala,
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": bare_python,
        "PYSPARK_DRIVER_PYTHON": driver_python,
    }
    settings = [part for name, value in LOCAL.items() for part in ("--conf", f"{name}={value}")]
    program = shutil.copy(ROOT / "tests" / "cluster_program.py", folder)
    command = [home / "bin" / "spark-submit", "--master", "local-cluster[2,1,1024]", *settings, *options, program, mode]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]
    return json.loads((folder / "result.json").read_text())


def test_setup_ships_the_package_and_faults_change_no_byte(tmp_path, bare_python):
    result = submit(tmp_path, bare_python, sys.executable, "faults")
    assert (
        result["before setup"] == "missing"
        and result["n"] == result["sql"] == result["scan"] == result["source"] == 400_000
    )
    assert result["faults"] == ["fail before the shuffle", "kill after the shuffle", "kill before the shuffle"]
    assert result["disturbed"] == [result["bytes"]] * 3


def test_py_files(tmp_path, bare_python):
    archive = shutil.make_archive(str(tmp_path / "sparksketch"), "zip", ROOT, "sparksketch")
    result = submit(tmp_path, bare_python, bare_python, "plain", "--py-files", archive)
    assert (
        result["before setup"] == "present"
        and result["n"] == result["sql"] == result["scan"] == result["source"] == 400_000
    )
