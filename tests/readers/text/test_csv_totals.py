"""Rows of totals in CSV files: never counted unasked, and not seen where there are none."""

import re

import numpy as np
import pytest
from reading import staged

from sparksketch import SketchError
from sparksketch.readers.text import lines
from sparksketch.readers.text.totals import ledger


def table(rows):
    """From rows such as `A 1`, with an asterisk before each that sums up others."""
    pairs = [row.strip().lstrip("*").rpartition(" ") for row in rows.split("|")]
    return "city,amount\n" + "".join(f'{label},"{value}"\n' for label, _, value in pairs)


def amounts(folder, content, *flags):
    return staged(folder, content, "-c", "amount", *flags)[0]["amount"]


WITH_TOTALS = [
    "A 1 | B 2 | *Total 3 | *Average 1.5",
    "A 1 | B 2 | *Average 1.5 | *Total 3 | *Count 2 | *Max 2",
    "A 14 | B 9 | C 22 | D 40 | *Gesamtergebnis 85",
    "A 14 | B 9 | C 22 | D 40 | *Jumla 85",
    "A 14 | B 9 | C 22 | D 40 | * 85",
    "A 14 | B 9 | C 22 | D 40 | *Jumla 85 | *Wastani 21.25",
    "A 14 | B 9 | C 22 | D 40 | *Wastani 21.3 | *Jumla 85",
    "A 14 | B 9 | C 22 | D 40 | *Wastani 21.25",
    "A 1 | B 2 | *Jumla 3 | *Wastani 1.5",
    "A 1 | B 2 | *合計 3",
    "A 1 | B 2 | *ИТОГО: 3",
    "A 121 | B 135 | *Jumla 256",
    "A 0.1 | B 0.2 | C 0.4 | *Jumla 0.7",
    "A 333.33 | B 333.33 | C 333.33 | *Jumla 1000.00",
    "A -14 | B -9 | C -22 | *Jumla -45",
    "A 1401 | B -922 | C 35 | *Jumla 514",
    "*Total 3 | A 1 | B 2",
    "*Jumla 85 | A 14 | B 9 | C 22 | D 40",
    "A 1 | B 2 | *Subtotal 3 | C 4 | D 5 | *Subtotal 9 | *Grand Total 12",
    "A 1 | B 2 | *Total 3 | C 4 | D 5 | *Total 9",
    "A 1 | B 2 | *North Total 3 | C 4 | *South Total 4",
    "A 1 | B 2 | *Total 3 | C 4 | D 6",
    "*Total North 3 | A 1 | B 2 | *Total South 9 | C 4 | D 5",
    "A 1 | B 2 | A 4 | B 8 | *Total A 5 | *Total B 10",
    "A 1 | B 3 | *Mean 2 | C 4 | D 8 | *Mean 6",
    "A 1 | B 2 | *Ndogo 3 | C 4 | D 5 | *Ndogo 9 | *Jumla 12",
    "A 14 | B 9 | *Ndogo 23 | C 22 | D 40 | *Ndogo 62",
    "A 14 | B 9 | C 22 | D 40 | *Total 85 | *Wastani 21.25",
    "A 1 | B 2 | *Subtotal 3 | C 4 | D 5 | *Subtotal 9 | *Jumla 12",
    "A 14 | B 9 | *Jumla 23",
    "North 14 | South 9 | * 23",
    "A 10 | B 20 | C 30 | *Wastani 20",
    "A 10 | B 20 | C 60 | *Median 20",
    "A 1 | B 2 | * 3 | C 4 | D 7 | * 11",
    "*North 23 | A 14 | B 9 | *South 62 | C 22 | D 40",
]


@pytest.mark.parametrize("rows", WITH_TOTALS)
def test_totals_are_refused_with_a_flag_for_either_reading(tmp_path, rows):
    is_total = [row.strip().startswith("*") for row in rows.split("|")]
    values = [float(row.split()[-1]) for row in rows.split("|")]
    data = [value for value, total in zip(values, is_total, strict=True) if not total]
    with pytest.raises(SketchError, match=f"line {is_total.index(True) + 2}: .* looks like a row of totals") as refusal:
        amounts(tmp_path, table(rows))
    leaving, counting = re.findall(r"pass (--\S+) (\S+)", str(refusal.value))
    assert amounts(tmp_path, table(rows), *leaving) == data
    assert amounts(tmp_path, table(rows), "--totals", "skip") == data
    assert amounts(tmp_path, table(rows), *counting) == values


@pytest.mark.parametrize(
    "rows",
    [
        "A 1 | B 2 | C 3",
        "A 3 | B 2 | C 1",
        "A 1 | B 2 |  3",
        "A 1 | B 2 | Christine 3",
        "A 14 | B 9 | C 23",
        "A 1 | B 3 | C 2",
        "A 100 | B 200 | C 300",
        "A 1.25 | B 2.5 | C 3.75",
        "A 1 | B 2 | C 3 | D 4 | E 5",
        "A 1 | B 2 | C 3 | D 6 | E 7",
        "A 1 | A 2 | A 3 | B 10 | B 20 | B 30",
        "A 5 | B 5 | C 5 | D 5 | E 5 | F 5",
        "A 0 | B 0 | C 0 | D 0",
        "A 0 | B 0 | C 5 | D 5",
        "A 1 | B 1 | C 2 | D 3 | E 5 | F 8",
        "A -1 | B 1 | C -1 | D 1 | E 1 | F 1",
        "Shell 7 | Total 5 | BP 9",
        "Good 3 | Average 2 | Poor 1",
        "errors 1 | total 7 | errors 2 | total 9",
        "Ann 31 | Bob 45 | Max 28",
        "Sumatra 4 | Summit 7 | Total Wine 5",
    ],
)
def test_ordinary_rows_are_read(tmp_path, rows):
    assert amounts(tmp_path, table(rows)) == [float(row.split()[-1]) for row in rows.split("|")]


def test_a_row_that_adds_up_by_chance_above_a_total_is_kept(tmp_path):
    assert amounts(tmp_path, table("A 1 | B 2 | C 3 | D 6 | Total 12"), "--totals", "skip") == [1, 2, 3, 6]


def test_totals_are_found_however_the_numbers_are_written(tmp_path):
    german = "Ort;amount\nA;1.234,50 €\nB;900,00 €\nC;-12,25 €\nAlles;2.122,25 €\n"
    with pytest.raises(SketchError, match="line 5"):
        amounts(tmp_path, german)
    assert amounts(tmp_path, german, "--totals", "skip") == [1234.5, 900, -12.25]


def test_one_column_that_adds_up_is_enough(tmp_path):
    with pytest.raises(SketchError, match="line 5"):
        staged(tmp_path, "city,amount,rate,year\nOslo,14,3,2020\nRome,9,1,2020\nBern,22,8,2020\nJumla,45,5,2020\n")


def test_skipped_rows_are_named_and_do_not_change_a_type(tmp_path):
    content = "year,amount\n2023,1\n2024,2\nTotal,3\nAverage,1.5\n"
    columns, notes = staged(tmp_path, content, "--totals", "skip")
    assert repr(columns) == "{'year': [2023, 2024], 'amount': [1, 2]}"
    assert notes[0].endswith("left out the totals on lines 4, 5")
    with pytest.raises(SketchError, match=r"line 4.*--footer-rows 2.*--totals keep"):
        staged(tmp_path, content, "--footer-rows", "1")


@pytest.mark.parametrize("seed", range(3))
def test_a_long_file_is_read_and_its_total_found(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(lines, "BLOCK", 4000)
    monkeypatch.setattr(ledger, "_ROWS", 200)
    rng = np.random.default_rng(seed)
    values = rng.integers(-3, 50, 3000).tolist()
    keys = rng.choice(["total", "mean", "errors", "max"], len(values))
    content = "key,amount\n" + "".join(f"{key},{value}\n" for key, value in zip(keys, values, strict=True))
    assert amounts(tmp_path, content) == values
    with pytest.raises(SketchError, match="line 3002: 'Jumla"):
        amounts(tmp_path, f"{content}Jumla,{sum(values)}\n")


def test_subtotals_that_cannot_all_be_found_are_never_skipped(tmp_path):
    nested = table("A 1401 | B 922 | x 2323 | C 35 | D 7 | x 42 | y 2365 | E 11 | F 6 | x 17 | y 17 | z 2382")
    with pytest.raises(SketchError, match=r"line 13.*cannot all be found"):
        amounts(tmp_path, nested, "--totals", "skip")
