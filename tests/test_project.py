"""Promises about the project's shape: its public names, its imports, and its docs' examples."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

import sparksketch as ss
from sparksketch import functions as SF
from sparksketch.spark import compat, udfs

ROOT = Path(__file__).parents[1]
LAYERS = ["errors", "kernels", "items", "bank", "formats", "families", "sketches", "grouped", "readers", "plans"]
LAYERS += ["local", "spark", "verbs", "functions", "plot", "cli", "__main__"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_interface():
    for module in (ss, SF):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(thing):
                yield path + signature(thing)
                continue
            made_by_users = issubclass(thing, ss.Sketch) and thing is not ss.Sketch
            yield path + (signature(thing) if made_by_users else "")
            for member, value in sorted(vars(thing).items()):
                if not member.startswith("_"):
                    yield f"{path}.{member}" + (signature(value) if inspect.isfunction(value) else "")
    yield from (f"SQL {name}" for name, _ in udfs.for_sql())


def test_the_public_interface_is_pinned():
    """Programs depend on every line of the file. Only add lines, or optional arguments at a line's end."""
    pinned = (ROOT / "tests" / "public_interface.txt").read_text().splitlines()
    assert sorted(public_interface()) == [line for line in pinned if compat.HAS_TIME or not line.endswith("_time")]


def test_imports_point_one_way():
    sources = [path for path in (ROOT / "sparksketch").rglob("*.py") if path != ROOT / "sparksketch" / "__init__.py"]
    assert len(sources) > 40
    for path in sources:
        layer = LAYERS.index(path.relative_to(ROOT / "sparksketch").parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, path
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for top, second, *_ in (f"{name}.".split(".") for name in names):
                if top == "sparksketch":  # only the layers above Spark may use the package's public names
                    assert (LAYERS.index(second) if second in LAYERS else LAYERS.index("functions")) <= layer, path
                assert top != "pyspark" or LAYERS[layer] in ("spark", "verbs", "functions", "cli"), path
                assert top != "datasketches" and (top != "matplotlib" or LAYERS[layer] == "plot"), path


def test_no_two_classes_share_a_name():
    """A leading underscore does not tell two names apart."""
    places = defaultdict(list)
    for path in (ROOT / "sparksketch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert len(places) > 40
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_text_is_read_without_the_command_line_or_pyspark(tmp_path):
    (tmp_path / "data.csv").write_text("k;v\na;1,5\n")
    code = """
import pathlib, sys, pyarrow.parquet as pq
from sparksketch.readers.files import find_files
from sparksketch.readers.text.options import TextOptions, Wanted
from sparksketch.readers.text.stage import stage
folder = pathlib.Path(sys.argv[1])
staged = stage(find_files([str(folder / "data.csv")]), Wanted(keys=["k"]), TextOptions(), folder)
print(pq.ParquetFile(staged.path).read().to_pydict())
print([name for name in ("pyspark", "sparksketch.cli") if name in sys.modules])
"""
    output = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True).stdout
    assert output.splitlines() == ["{'k': ['a'], 'v': [1.5]}", "[]"]


def test_private_members_are_touched_by_their_own_classes_alone():
    """Only compat.py reaches into PySpark, and named tuples have a public `_replace`."""
    for path in (ROOT / "sparksketch").rglob("*.py"):
        tree = ast.parse(path.read_text())
        classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
        in_classes = {inner for node in classes for inner in ast.walk(node)}
        own = {node.attr for node in in_classes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in in_classes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in in_classes if isinstance(node, ast.Name)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match("_(?!_|replace)", node.attr) and path.name != "compat.py":
                is_self = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
                assert node in in_classes and (is_self or node.attr in own), f"{path}:{node.lineno}"


def test_sketches_load_neither_pyspark_nor_matplotlib():
    code = """
import sys, sparksketch as ss
ss.from_bytes(ss.KllSketch().update([1.0]).to_bytes())._repr_html_()
print([name for name in ("pyspark", "matplotlib") if name in sys.modules])
sys.modules["pyspark"] = None
try:
    ss.setup
except ss.SketchError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert output.splitlines() == ["[]", "this needs PySpark 3.5 or newer: pip install pyspark"]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize("target", ["demo", "test"])
def test_make_says_what_to_install_without_java(target, tmp_path):
    command = ["make", "-C", ROOT, target, f"VENV={tmp_path / 'venv'}"]
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "JAVA_HOME": str(tmp_path)})
    assert done.returncode and "openjdk-17" in done.stderr and not (tmp_path / "venv").exists()


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(python|sql)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda page: page.name)
def test_examples_run(spark, page, tmp_path, monkeypatch):
    """A line that ends in `# -> value` must give that value, and every SQL statement must give rows."""
    text = page.read_text()
    if "sparksketch.plot" in text or "import plot" in text:
        pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"spark": spark}
    for language, code in EXAMPLE.findall(text):
        if "Spark 4.0" in code and not compat.HAS_DATA_SOURCES:
            continue
        if "Spark 4.1" in code and not compat.HAS_ARROW_UDFS:
            continue
        # Spark reads a relative path against the folder in which its JVM started.
        code = code.replace('"sketches/', f'"{tmp_path}/sketches/')
        if language == "python":
            code = re.sub(r"^(\S.*?)  +# -> (.*)$", r"assert str(\1) == '''\2''', \1", code, flags=re.MULTILINE)
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for statement in filter(str.strip, code.split(";")):
            assert spark.sql(statement).collect() or "CREATE" in statement


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-").lower() for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), f"{file}#{anchor}"
