"""Whether some rows look unlike the rest of a short table, as a row of totals in any language tends to."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array

_LETTER = r"[A-Za-z\x80-\xff]"


def stand_apart(chosen: Array, rows: pa.Array, mark: str) -> bool:
    """Whether each chosen row has more empty cells than any other, or far more letters. `mark` is a pattern."""
    if chosen.all() or not chosen.any():
        return False
    filled = pc.count_substring_regex(rows, rf'[^ "\n{mark}][^{mark}]*').to_numpy()
    letters = pc.count_substring_regex(rows, _LETTER).to_numpy()
    return bool(np.all((filled[chosen] < filled[~chosen].min()) | (letters[chosen] > 3 * letters[~chosen].max())))
