"""Text that invites a wrong reading: lined-up columns, split numbers, units, and columns that only look numeric."""

import pyarrow as pa
import pytest
from reading import staged

from sparksketch import SketchError


@pytest.fixture
def read(tmp_path):
    return lambda *args, **named: staged(tmp_path, *args, **named)[0]


def column(*values):
    return "k,x\n" + "".join(f'a,"{value}"\n' for value in values)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("city  amount  n\nA  1.5  10\nB 12.5 20\n", ["--delimiter", "space"]),
        ("city amount n\nA     1.5 10\nB    12.5 20\n", ["--delimiter", "space"]),
        ("  city  amount   n \n     A     1.5  10\n     B    12.5  20  \n", ["--delimiter", "space"]),
        ('city\tamount n\n"A" \t1.5\t\t10\nB\t12.5 20\n', ["--delimiter", "space"]),
        ("city\t\tamount\tn\nA\t\t1.5\t10\nB\t12.5\t20\n", []),
        ("city\tamount\tn\nA\t\t1.5\t\t10\nB\t12.5\t20\n", ["--delimiter", "tab"]),
    ],
)
def test_lined_up_columns(read, content, flags):
    assert read(content, "-b", "city", *flags) == {"city": ["A", "B"], "amount": [1.5, 12.5], "n": [10, 20]}


def test_empty_cells_between_blanks_or_tabs(read):
    assert read("k x y\na  1\nb 2 3\n", "--delimiter", "space", "--ragged-rows") == {"x": [None, 2], "y": [1, 3]}
    assert read("k\tx\ty\na\t\t1\nb\t2\n") == {"x": [None, 2], "y": [1, None]}
    assert read("\tx\ty\n0\t\t1\n1\t2\t\n") == {"x": [None, 2], "y": [1, None]}
    assert read('x   k\n1   "a  b"\n', "-b", "k", "--delimiter", "space") == {"k": ["a  b"], "x": [1]}
    assert read(" 1  2\n30 40\n", "--delimiter", "space", "--header-line", "0") == {"c1": [1, 30], "c2": [2, 40]}
    for header in ("k    x  y", "k x y"):
        with pytest.raises(SketchError, match=r"line 3.*do not tell which is missing"):
            read(f"{header}\na    1  2\nb       3\n", "--delimiter", "space")


@pytest.mark.parametrize(
    "rows",
    [
        "A,1,234,\nB,900,",
        "A,1,234,\nB,900,paid",
        "A,1,234,,\nB,900,,",
        "A,$1,234.50,\nB,$900.00,",
        "A,(1,234),\nB,900,",
        "A,1,234\nB,900",
        "A,1,234,\nB,2,500,",
        "A,EUR 1,234,\nB,EUR 900,",
        "A,12,5,\nB,900,",
        "A,1,234,567,\nB,900,",
    ],
)
def test_a_number_split_at_its_comma_is_refused(read, rows):
    with pytest.raises(SketchError, match=r"line 2: .* more fields.*quotes"):
        read(f"city,amount,note\n{rows}\n", "-c", "amount")


@pytest.mark.parametrize(
    "content",
    ["k,x,\nA,1,234\nB,900,\n", "k,x,note,\nA,1,234,,\nB,900,,\n", "k,x,note,z\nA,1,234,paid,\nB,2,500,late,\n"],
)
def test_a_split_number_is_refused_under_other_headers(read, content):
    with pytest.raises(SketchError, match=r"line 2: .*--ragged-rows"):
        read(content, "-c", "x")


def test_uneven_rows_with_no_split_number_are_read(read):
    assert read("k,x,y\na,1,234,\nb,900,\n", "--ragged-rows") == {"x": [1, 900], "y": [234, None]}
    assert read("k,x,y\na,1,234,\nb,2,5,\n") == {"x": [1, 2], "y": [234, 5]}
    assert read("k,x,y\na,1,234\nb,2,5\nc,7\n") == {"x": [1, 2, 7], "y": [234, 5, None]}
    assert read('k,x,y\n"1,234",1,,\nb,2,\n', "-c", "x") == {"x": [1, 2]}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((zero, 0) for zero in (" $-   ", " $ -   ", " -   € ", "£-", "$ -??", "€ \u2013", "\u2014 €")),
        (" $ (1,234.50) ", -1234.5),
        ("(1,234.50) €", -1234.5),
        ("( 12.50 )", -12.5),
        ("$-12.50", -12.5),
        ("- $12.50", -12.5),
        ("12.50- €", -12.5),
        ("12.50 €-", -12.5),
        ("1 234.50-", -1234.5),
        ("12.-", 12),
        ("1'234.\u2013", 1234),
        ("12,--", 12),
    ],
)
def test_accounting_forms(read, text, value):
    assert read(column("0.25", text), "-c", "x") == {"x": [0.25, value]}


@pytest.mark.parametrize(
    ("texts", "unit", "values"),
    [
        (["12ms", "0", "7.5 ms"], "ms", [12, 0, 7.5]),
        (["USD 12", "USD -3"], "USD", [12, -3]),
        (["R$ 1.234,50", "R$ -"], "R$", [1234.5, 0]),
        (["12 km/h"], "km/h", [12]),
        (["-3°C"], "°C", [-3]),
        (["40 m2"], "m2", [40]),
    ],
)
def test_a_unit_is_dropped_on_request(read, texts, unit, values):
    with pytest.raises(SketchError) as refusal:
        read(column(*texts), "-c", "x")
    assert f"--unit='{unit}'" in str(refusal.value)
    assert read(column(*texts), "-c", "x", "--unit", unit) == {"x": values}


@pytest.mark.parametrize("texts", [["12ms", "3s"], ["900", "1.2k"], ["1", "<5"], ["1", "1,23,4"], ["5 CR", "7 DR"]])
def test_no_advice_drops_a_number_or_mixes_units(read, texts):
    with pytest.raises(SketchError, match="plain numbers, all in one unit") as refusal:
        read(column(*texts), "-c", "x")
    assert "--null" not in str(refusal.value)
    with pytest.raises(SketchError, match=r"unit"):
        read(column(*texts), "-c", "x", *(f"--unit={unit}" for unit in ("ms", "s", "k", "CR", "DR")))


def test_files_in_different_currencies_are_refused(tmp_path):
    (tmp_path / "more.csv").write_text("x\n$5\n")
    with pytest.raises(SketchError, match=r"two units: '€4' in .* and '\$5' in"):
        staged(tmp_path, "x\n€4\n", str(tmp_path / "more.csv"))


def test_a_bare_dash_is_zero_or_missing_on_request(read):
    with pytest.raises(SketchError, match=r"--null='-'.*--zero='-'"):
        read(column("1", " -   "), "-c", "x")
    assert read(column("1", " -   "), "-c", "x", "--zero=-") == {"x": [1, 0]}


@pytest.mark.parametrize(
    ("text", "page", "value"),
    [
        ("£12.50", "cp1252", 12.5),
        ("12,50 €", "cp1252", 12.5),
        ("1\xa0234,5", "cp1250", 1234.5),
        ("£12.50", "cp850", 12.5),
        ("€12.50", "mac_roman", 12.5),
        ("\uffe512", "gbk", 12),
        ("\uff11\uff12", "cp932", 12),
    ],
)
def test_numbers_in_a_code_page_ask_for_it(read, text, page, value):
    content = f'city,n,x\nZ{text[0]}rich and more,1,"{text}"\n'.encode(page)
    with pytest.raises(SketchError, match=r"line 2, column 'x'.*--encoding"):
        read(content)
    assert read(content, "--encoding", page) == {"n": [1], "x": [value]}


@pytest.mark.parametrize(
    ("texts", "reason"),
    [
        (["12ms", "7ms"], "--unit='ms'"),
        (["12 kr", "7 kr"], "--unit='kr'"),
        (["CHF 12.50", "CHF 7.00"], "--unit='CHF'"),
        (["12円", "7円"], "--unit='円'"),
        (["1.5 GB", "700 MB"], "in one unit"),
        (["Â£12.50", "Â£7.00"], "is not a number"),
        (["<5", ">100"], "is not a number"),
        (["007", "12"], "looks like a code"),
        (["-", "-", "5"], "only 1 of its 3 values"),
    ],
)
def test_a_column_that_looks_numeric_is_named(tmp_path, texts, reason):
    content = "host,day,n,x\n" + "".join(f"web{i},2024-01-02,7,{text}\n" for i, text in enumerate(texts))
    columns, (note,) = staged(tmp_path, content)
    assert list(columns) == ["n"]
    assert note.startswith("column 'x' is left out: ") and reason in note


def test_numbers_with_no_name_or_in_lists_are_named(tmp_path):
    assert "column number 1 of" in staged(tmp_path, ",x,\n0,5,\n1,7,\n")[1][0]
    for odd in ("", '{"z": "a"}\n{"z": false}\n'):
        content = '{"n": 1, "x": "$5", "runs": [{"ms": 2}], "tags": ["a"]}\n' + odd
        columns, notes = staged(tmp_path, content, name="data.jsonl")
        assert list(columns) == ["n"]
        assert [note.split("'")[1] for note in notes] == ["x", "runs"]
    assert staged(tmp_path, '{"x": "5ms"}\n', "--unit", "ms", name="data.jsonl") == ({"x": [5]}, [])


@pytest.mark.parametrize("name", ["data.json", "data"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"x": 1}, {"x": 2}]', "line 1.*a JSON array"),
        ('\n[\n  {\n    "x": 1\n  }\n]\n', "line 2.*a JSON array"),
        ('{\n  "x": 1\n}\n{\n  "x": 2\n}\n', "line 1.*pretty-printed"),
        ('{"x": 1,\n "y": 2}\n', "line 1.*pretty-printed"),
    ],
)
def test_json_that_is_not_json_lines_is_refused_as_what_it_is(read, name, content, message):
    with pytest.raises(SketchError, match=message):
        read(content, "-c", "x", name=name)


def test_lz4(read):
    assert read(pa.compress(b"x\n5\n", "lz4", asbytes=True)) == {"x": [5]}
