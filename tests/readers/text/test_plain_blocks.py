"""Blocks of plain numbers skip most tests, which must change neither a value nor a message."""

import pytest
from reading import staged

from sparksketch import SketchError

ODD = ["", "NA", "nan", "-inf", "1e3", "2.5", "007", "0x10", " 4", "$5", "1,5", "x", str(2**53 + 1)]
ODD += ["+3", "+.5", "+-3", "+inf"]


def outcome(folder, content, name):
    try:
        return repr(staged(folder, content, name=name))
    except SketchError as error:
        return str(error)


@pytest.mark.parametrize("usual", ["7", "1.25", "1.250", "0"])
def test_a_long_column_reads_as_a_short_one_does(tmp_path, monkeypatch, usual):
    files = [("k;v\n" + f"a;{usual}\n" * 9 + f"a;{odd}\n" + f"a;{usual}\n" * 2, "rows.csv") for odd in ODD]
    in_json = ["null", "1e3", *(f'"{odd}"' for odd in ODD)]
    files += [(f'{{"v": {usual}}}\n' * 9 + f'{{"v": {odd}, "none": null}}\n', "rows.jsonl") for odd in in_json]
    thoroughly = [outcome(tmp_path, *file) for file in files]
    monkeypatch.setattr("sparksketch.readers.text.survey._FIRST_LOOK", 4)
    assert [outcome(tmp_path, *file) for file in files] == thoroughly


def test_a_plus_sign_in_json_text_is_read(tmp_path):
    assert staged(tmp_path, '{"v": 1}\n{"v": "+3"}\n', name="rows.jsonl")[0] == {"v": [1, 3]}
