"""Input past the stated limits is refused soon and in little memory, and input within them is read."""

import bz2
import gzip
import lzma
import subprocess
import sys
from functools import cache
from pathlib import Path

import pyarrow as pa
import pytest
from reading import staged

import sparksketch as ss
from sparksketch.readers.text import limits

# Arrow's own allocator reserves a gigabyte that it does not use, and the cap would count that.
CAPPED = """
import os, resource, sys
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"
resource.setrlimit(resource.RLIMIT_DATA, (1000 << 20, 1000 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from sparksketch.cli import main
sys.exit(main())
"""
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}
WIDE = 200_000
slow = pytest.mark.slow


@pytest.fixture
def refusal(tmp_path):
    """What the command says of a file that it must refuse."""
    pytest.importorskip("resource")

    def run(name, content, *flags):
        (tmp_path / name).write_bytes(content)
        command = [sys.executable, "-c", CAPPED, "describe", str(tmp_path / name), *flags]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=Path(ss.__file__).parents[1])
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1), done.stderr[-2000:]
        return done.stderr

    return run


@cache
def gigabyte_and_a_half(ending, filler):
    """Compressed streams may follow one another in a file."""
    return PACKERS[ending](filler * ((4 << 20) // len(filler))) * 384


@pytest.mark.parametrize(
    "value",
    [
        pytest.param(b"[" * WIDE + b"]" * WIDE, id="arrays"),
        pytest.param(b'{"a":' * WIDE + b"1" + b"}" * WIDE, id="objects", marks=slow),
        pytest.param(b'["]\\"",' * WIDE, id="never closed, among strings", marks=slow),
    ],
)
def test_deep_json_is_refused(refusal, value):
    message = refusal("deep.jsonl", b'{"x": 1}\n{"x": 2, "y": ' + value + b"}\n", "-c", "x")
    assert "line 2" in message and f"limit on depth is {limits.JSON_DEPTH}" in message


@slow
def test_json_that_deepens_line_by_line_is_refused(refusal):
    assert "line 1" in refusal("deep.jsonl", b'{"x": [\n' * WIDE, "-c", "x")


@pytest.mark.parametrize(
    ("name", "start", "filler", "line"),
    [
        ("long.csv.gz", b"k,x\na,1\n", b"a", 3),
        pytest.param("header.csv.zst", b"k", b",x", 1, marks=slow),
        pytest.param("long.jsonl.xz", b'{"x": 1}\n{"y": "', b"a", 2, marks=slow),
        pytest.param("long.csv.bz2", b"k,x\n", "é".encode(), 2, marks=slow),
        pytest.param("quoted.csv.gz", b'k,x\n"', b"a" * 1023 + b"\n", 2, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_long_line_is_refused(refusal, name, start, filler, line):
    ending = name.rsplit(".", 1)[1]
    message = refusal(name, PACKERS[ending](start) + gigabyte_and_a_half(ending, filler), "-c", "x")
    assert f"line {line}:" in message and f"{limits.LINE_LENGTH:,}" in message


def wide_csv(width):
    return ",".join(f"c{i}" for i in range(width)) + "\n" + ",".join(map(str, range(width))) + "\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("wide.csv", lambda: wide_csv(WIDE)),
        pytest.param("row.csv", lambda: "c0,c1\n1,2\n" + "1," * 20_000_000 + "\n", marks=slow),
        pytest.param("wide.jsonl", lambda: "{" + ",".join(f'"c{i}":1' for i in range(WIDE)) + "}\n", marks=slow),
        pytest.param("sparse.jsonl", lambda: "".join(f'{{"c{i}":1}}\n' for i in range(WIDE)), marks=slow),
    ],
)
def test_a_wide_table_is_refused(refusal, name, content):
    assert f"too wide: it has more than the limit of {limits.COLUMNS:,}" in refusal(
        name, content().encode(), "-c", "c1"
    )


def test_input_at_the_limits_is_read(tmp_path):
    last = limits.COLUMNS - 1
    assert staged(tmp_path, wide_csv(limits.COLUMNS), "-c", f"c{last}")[0] == {f"c{last}": [last]}
    with pytest.raises(ss.SketchError, match="name some with --column"):
        staged(tmp_path, wide_csv(limits.PICKED_COLUMNS + 1))
    depth = limits.JSON_DEPTH - 1
    deep = '{"x": 5, "text": "' + "[" * 999 + '\\\\", "y": ' + '{"a":' * depth + "1" + "}" * depth + "}\n"
    for odd in ("", '{"y": 1}\n'):  # Arrow's parser, and Python's
        assert staged(tmp_path, deep + odd, "-c", "x", name="deep.jsonl")[0]["x"][0] == 5
    assert staged(tmp_path, f'note,x\n"{"a, " * 500_000}",5\n')[0] == {"x": [5]}


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    sizes = (limits.LINE_LENGTH, limits.HEADER_LENGTH, limits.JSON_DEPTH, limits.COLUMNS, limits.PICKED_COLUMNS)
    assert [size for size in sizes if f"| {size:,} " not in manual] == []
