"""Pickles of release 0.1 name their classes' modules, and must load in every later one. Never regenerate the file."""

import base64
import json
import pickle
from pathlib import Path

import pytest

import sparksketch as ss

PINNED = [json.loads(line) for line in (Path(__file__).parents[1] / "pickles_v1.jsonl").read_text().splitlines()]
A_RESULT_AND_AN_ERROR = (
    "gASVdgAAAAAAAABdlCiMHXNwYXJrc2tldGNoLnNrZXRjaGVzLnJlZ2lzdHJ5lIwIS3NSZXN1bHSUk5RHP/AAAAAAAABHP/669tzK"
    "UduJh5SBlIwSc3Bhcmtza2V0Y2guZXJyb3JzlIwKTWVyZ2VFcnJvcpSTlIwCbm+UhZRSlGUu"
)


@pytest.mark.parametrize("case", PINNED, ids=lambda case: case["name"])
def test_pinned_pickles_load_whole_and_go_on(case):
    sketch = pickle.loads(base64.b64decode(case["pickle"]))
    facts = [type(sketch).__name__, sketch.k, sketch.seed, sketch.dtype, sketch.n, sketch.min, sketch.max]
    assert facts == case["facts"]
    assert pickle.loads(pickle.dumps(sketch)) == sketch == ss.from_bytes(sketch.to_bytes())
    assert sketch.merge(sketch).update(sketch.max).n == 2 * facts[4] + bool(facts[4])


def test_results_and_errors_load():
    result, error = pickle.loads(base64.b64decode(A_RESULT_AND_AN_ERROR))
    assert (type(result), result.distance, type(error)) == (ss.KsResult, 1, ss.MergeError)
