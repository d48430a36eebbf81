"""The reader of CSV and JSON Lines, without Spark."""

import bz2
import csv
import datetime as dt
import gzip
import io
import lzma
import math
import random
import tempfile
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sparksketch import SketchError
from sparksketch.cli import arguments, inputs
from sparksketch.cli.text import stage_text
from sparksketch.readers.text import lines

CLEAN = "city,size,note\nZürich,1.5,a\nNA,-20.25,b\n007,,c\nZürich,1234.5,\n"
ROWS = {"city": ["Zürich", "NA", "007", "Zürich"], "size": [1.5, -20.25, None, 1234.5]}
ASK = ("--by", "city", "--column", "size")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Reads one file, or a dict of them as a folder."""
    monkeypatch.chdir(tmp_path)

    def run(content, *flags, name="data.csv"):
        for path, data in (content if isinstance(content, dict) else {name: content}).items():
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(data.encode() if isinstance(data, str) else data)
        options = arguments.parse(["describe", "all" if isinstance(content, dict) else name, *flags])
        scratch = Path(tempfile.mkdtemp(dir=tmp_path))
        found = inputs.find(options.paths, options.input_format, scratch)
        return pq.ParquetFile(stage_text(found, options, scratch, lambda _: None).path).read()

    return run


@pytest.fixture
def read(table):
    return lambda *args, **named: table(*args, **named).to_pydict()


def column(*values, delimiter=","):
    return f"k{delimiter}x\n" + "".join(f'a{delimiter}"{value}"\n' for value in values)


def zipped(**members):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return sink.getvalue()


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in an unused column": CLEAN.encode().replace(b",a\n", b",\xe9\n").replace(b"note", b"not\xe9"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "semicolons": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "thousands by space": GERMAN.replace("1234", "1\u202f234"),
    "thousands in quotes": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "pipes": CLEAN.replace(",", "|"),
    "title": "Sizes, by city, in 2024\n\n" + CLEAN,
    "title that is a column's name": "Size;;\n;;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "missing": CLEAN.replace("007,,", "007,NA,"),
    "names": CLEAN.replace("city,size", " CITY , Size\u00a0"),
    "spaces": CLEAN.replace(",", " , "),
    "space before a quote": CLEAN.replace(",a", ', "a, ""b"""').replace(",1.5", ', "1.5"'),
    "short rows": CLEAN.replace(",\n", "\n"),
    "long rows": CLEAN.replace("b\n", "b,,\n"),
    "line break in a field": CLEAN.replace(",a", ',"a\n\nb"'),
    "inches": CLEAN.replace(",a", ',5" nail'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "accounting": CLEAN.replace("-20.25", "($20.25)").replace("1.5", "$1.50"),
    "joined files": CLEAN.replace("007", "\ufeffcity,size,note\n007"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(a=CLEAN),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_rows(read, form):
    assert read(SAVED[form], *ASK) == ROWS


@pytest.mark.parametrize("form", SAVED)
def test_the_header_is_found_with_no_names_to_go_by(read, form):
    assert list(read(SAVED[form]).values()) == [ROWS["size"]]


@pytest.mark.parametrize(
    ("content", "message", "flags", "values"),
    [
        (column("5", "1,234"), "line 3, column 'x': '1,234' is ambiguous", ["--decimal", "point"], [5, 1234]),
        (column("5", "1,234"), "--decimal comma if its comma", ["--decimal", "comma"], [5, 1.234]),
        (column("1.234", delimiter=";"), "line 2.*'1.234' is ambiguous", ["--decimal", "comma"], [1234]),
        (column("01/02/2024"), "line 2.*'01/02/2024'.*--date-order", ["--date-order", "mdy"], [dt.date(2024, 1, 2)]),
        (column("01/02/24"), "two digits.*--date-order", ["--date-order", "dmy"], [dt.date(2024, 2, 1)]),
        (column("1", "-"), "line 3.*'-' is not a number.*--null='-'", ["--null=-"], [1, None]),
        (column("b", "007"), "'b' is not a number", ["--type", "x=string"], ["b", "007"]),
        (column(2**63), "does not fit in 64 bits.*x=double", ["--type", "x=double"], [2.0**63]),
        (column(2**53 + 1, 0.5), "line 2.*but line 3 has '0.5'", ["--type", "x=double"], [2.0**53, 0.5]),
        ("k,x\na,1\nTotal,1\n", "line 3.*row of totals.*--footer-rows 1", ["--footer-rows", "1"], [1]),
        ("k,x\na,1\nTotal,2\n", "--footer-rows 0", ["--footer-rows", "0"], [1, 2]),
        ("k,x\na,1\n\nSource: us\n", "line 4.*has one field.*--footer-rows", ["--footer-rows", "1"], [1]),
        ("k x\na 1\n", "no column 'x'", ["--delimiter", "space"], [1]),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, content, message, flags, values):
    with pytest.raises(SketchError, match=message):
        read(content, "-c", "x")
    assert read(content, "-c", "x", *flags) == {"x": values}


def test_a_code_page_is_asked_for_only_where_it_matters(read):
    data = CLEAN.replace("size", "Größe").encode("cp1252")
    assert read(data, "-c", "größe") == {"größe": ROWS["size"]}
    with pytest.raises(SketchError, match=r"data.csv, line 2, column 'city': 'Z\\xfcrich'.*--encoding"):
        read(data, "-c", "Größe", "--by", "city")
    with pytest.raises(SketchError, match=r"column name Gr.*--encoding"):
        read(data)
    assert read(data, "--by", "city", "--encoding", "cp1252") == {"city": ROWS["city"], "Größe": ROWS["size"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('k,x\n"a\nb",1\n\nc,12ms\n', "line 5, column 'x': '12ms' is not a number"),
        (column("1,5", "2.5"), "line 2.*decimal comma, but line 3 has '2.5'"),
        (column("1,23,4"), "is not a number"),
        (column("0x10"), "is not a number"),
        (column("$1", "€1"), "line 3.*unit, but line 2"),
        (column("5%", "0.5"), "line 2.*unit, but line 3"),
        (column("2024-01-01", "2024-02-30"), "line 3.*'2024-02-30' is not a date"),
        (column("13/01/2024", "01/13/2024"), "line 3.*starts with the month"),
        (column("2024-01-01", "7"), "is a date, but line 3 has '7'"),
        (column("2024-01-01T00:00Z", "2024-01-01T00:00"), "line 3.*no time zone"),
        ("k,x\na,1\nb,2,5\n", "line 3: 'b,2,5' has more fields than the 2"),
        ('k,x\n"a,1\nb,2\n', "line 2.*never closed"),
        ('k,x\n"a,1\nb,2\n"c",3\n', "line 2.*opens a quote"),
        ("x,x\n1,2\n", "2 columns that 'x' could mean"),
        ("k,xx\na,1\n", "no column 'x'; its columns are 'k', 'xx'. Did you mean 'xx'"),
        ("\n\n", "is empty"),
        ("", "is empty"),
        (gzip.compress(CLEAN.replace("size", "x").encode())[:-9], "cannot read data.csv"),
        (zipped(a="", b=""), "archive of 2 files"),
        (zipped(mimetype=""), "save it as CSV"),
    ],
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(SketchError, match=message):
        read(content, "-c", "x")


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        ([2**53 + 1, 1 - 2**63, "+7", "007"], [2**53 + 1, 1 - 2**63, 7, 7]),
        (["1.234", "2"], [1.234, 2.0]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234,567", "12,34,567"], [1234, 1234567, 1234567]),
        (["1e3", ".5", "-Inf", "NaN", "#N/A", "1.5E+03"], [1000.0, 0.5, -math.inf, None, None, 1500.0]),
        (["12%", "7.5 %"], [12.0, 7.5]),
        (["01/02/2024", "13/02/2024"], [dt.date(2024, 2, 1), dt.date(2024, 2, 13)]),
        (["01.02.2024", "1 Feb 2024", "February 1, 2024", "2024/2/1", "01-Feb-24"], [dt.date(2024, 2, 1)] * 5),
        (["1/13/2024 12:05 AM", "1969-12-31", ""], [dt.datetime(2024, 1, 13, 0, 5), dt.datetime(1969, 12, 31), None]),
        (["2024-01-01T00:30:00.25+01:00"], [dt.datetime(2023, 12, 31, 23, 30, 0, 250000, dt.timezone.utc)]),
    ],
)
def test_values(read, texts, values):
    found = read(column(*texts), "-c", "x")["x"]
    assert found == values
    assert list(map(type, found)) == list(map(type, values))


@pytest.mark.parametrize(
    ("texts", "keys"),
    [
        (["10", "-2", ""], [10, -2, None]),
        (["7", "007"], ["7", "007"]),
        (["1", "NA", "null"], ["1", "NA", "null"]),
        (["1.10", "1.1"], ["1.10", "1.1"]),
        (["1.2.10", "1.2.11"], ["1.2.10", "1.2.11"]),
        ([2**64], [str(2**64)]),
        (["2024-01-31"], [dt.date(2024, 1, 31)]),
    ],
)
def test_keys(read, texts, keys):
    assert read("k,x\n" + "".join(f"{text},1\n" for text in texts), "-b", "k")["k"] == keys


def test_one_column_and_no_header(read):
    assert read("x\n1,5\n2\n") == read("x\n1,5\n2,0\n", "-c", "x") == {"x": [1.5, 2.0]}
    assert read("Sizes\n\nx\n1\n") == {"x": [1]}
    assert read("k,x\n", "-c", "x") == {"x": []}
    with pytest.raises(SketchError, match="--header-line 0"):
        read("a,1\nb,2\n")
    assert read("a,1\nb,2\n", "--header-line", "0") == {"c2": [1, 2]}
    assert read("note\n2023,2024\n1,2\n", "--header-line", "2") == {"2023": [1], "2024": [2]}


def test_names_are_split_at_commas_unless_a_column_has_one(read):
    assert read('a,b,"c, d"\n1,2,3\n', "-c", "b,a", "-c", "c, d") == {"b": [2], "a": [1], "c, d": [3]}


def test_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n") == {"a": [1234], "b": [0.5]}


def test_a_mostly_numeric_column_is_not_passed_over(read):
    with pytest.raises(SketchError, match="line 4, column 'b'"):
        read("a,b\n1,1\n2,2\n3,oops\n")


def test_a_folder_of_files_saved_in_different_ways(read):
    files = {
        "all/day=2024-01-01/a.csv": "k,x\n7,1\n",
        "all/day=2024-01-02/b.csv.gz": gzip.compress(b"X;K\n2,5;007\n"),
        "all/day=2024-01-03/c.jsonl": '{"x": 3}\n',
        "all/_SUCCESS": "",
    }
    days = [dt.date(2024, 1, day) for day in (1, 2, 3)]
    assert read(files, "-b", "day,k", "-c", "x") == {"day": days, "k": ["7", "007", None], "x": [1, 2.5, 3]}


@pytest.mark.parametrize("seed", range(5))
def test_quoted_fields_across_blocks_agree_with_the_csv_module(read, monkeypatch, seed):
    monkeypatch.setattr(lines, "BLOCK", 200)
    rng, sink = random.Random(seed), io.StringIO()
    keys = ["<" + "".join(rng.choices('a,"\n é', k=rng.randrange(8))) + ">" for _ in range(200)]
    csv.writer(sink).writerows([("k", "x", "note"), *((key, i, key[1:-1]) for i, key in enumerate(keys))])
    assert read(sink.getvalue(), "-b", "k", "-c", "x") == {"k": keys, "x": list(range(200))}
    last = sink.getvalue().count("\n") + 1
    with pytest.raises(SketchError, match=f"line {last}, column 'x': 'bad'"):
        read(sink.getvalue() + "z,bad,\n", "-c", "x")


@pytest.mark.parametrize("odd", ["", '{"z": 1}\n{"z": "mixed"}\n'])
def test_json_lines(read, odd):
    text = (
        '{"k": "007", "x": 9007199254740993, "in": {"y": 1.0}, "at": "2024-01-01T01:00:00+01:00"}\r\n\n'
        '{"k": "NA", "X": 2, "in": {"y": null}, "tags": [1]}\n{"k": ""}\n'
    )
    found = read((text + odd).encode("utf-16"), "-b", "k", "-c", "x,in.y,at", name="data.jsonl")
    assert {name: values[:3] for name, values in found.items()} == {
        "k": ["007", "NA", ""],
        "x": [2**53 + 1, 2, None],
        "in.y": [1.0, None, None],
        "at": [dt.datetime(2024, 1, 1, tzinfo=dt.timezone.utc), None, None],
    }
    assert isinstance(found["in.y"][0], float)


def test_json_numbers_may_be_strings_and_may_start_late(read, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", 20)
    text = '{"k": 1}\n' * 9 + '{"x": "1.5"}\n{"x": 1.234}\n{"x": "NA"}\n'
    assert read(text, "-c", "x", name="log")["x"][-3:] == [1.5, 1.234, None]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"x": "fast"}', "line 3, column 'x': 'fast' is not a number"),
        ('{"x": true}', "line 3.*'true' is not a number"),
        ('{"x": [1]}', "line 3.*is not a number"),
        ('{"x": "1,234"}', "line 3.*is not a number"),
        ('{"x": 9007199254740993}', "line 3.*needs integers"),
        ('{"x": 2', "line 3.*is not valid JSON"),
        ('{"x": 2}{"x": 3}', "line 3.*is not valid JSON"),
        ("null", "line 3.*is not a JSON object"),
    ],
)
def test_a_fault_in_json_is_named_with_its_line(read, line, message):
    with pytest.raises(SketchError, match=message):
        read('{"x": 1.5}\n\n' + line + "\n", "-c", "x", name="data.jsonl")
