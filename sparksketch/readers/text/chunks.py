"""Rows of text as Arrow arrays, each with the number of its line so that a message can point to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.kernels.arrays import Array


class Chunk(NamedTuple):
    """Some rows: the line on which each starts, and the cells of each column, as bytes."""

    lines: Array
    cells: dict[str, pa.Array]


class Witness(NamedTuple):
    """A value or a row for a message to show."""

    line: int
    value: str | bytes


def split_lines(block: bytes) -> pa.Array:
    """The lines of a block, with their line feeds."""
    line_feeds = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    return cut_at(block, line_feeds + 1)


def cut_at(block: bytes, ends: Array) -> pa.Array:
    offsets = np.concatenate([[0], ends]).astype(np.int32)
    return pa.Array.from_buffers(pa.binary(), len(ends), [None, pa.py_buffer(offsets), pa.py_buffer(block)])


def buffer_of(lines: pa.Array) -> pa.Buffer:
    """The lines end to end, with no copy."""
    offsets = np.frombuffer(lines.buffers()[1], np.int32)[lines.offset : lines.offset + len(lines) + 1]
    return lines.buffers()[2][int(offsets[0]) : int(offsets[-1])]


def bytes_of(cells: pa.Array) -> Array:
    return np.frombuffer(buffer_of(cells), np.uint8) if cells.buffers()[2] else np.empty(0, np.uint8)


def offsets_in(cells: pa.Array) -> Array:
    """Where each cell begins among `bytes_of(cells)`, and the last one ends."""
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[cells.offset : cells.offset + len(cells) + 1]
    return offsets - offsets[0]


def as_mask(flags: pa.Array) -> Array:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matching(values: pa.Array, pattern: str) -> Array:
    return as_mask(pc.match_substring_regex(values, pattern))


def first_witness(flags: Array, lines: Array, values: pa.Array) -> Witness | None:
    if not flags.any():
        return None
    at = int(flags.argmax())
    return Witness(int(lines[at]), values[at].as_py())


def excerpt(value: str | bytes) -> str:
    """A value or a line, short enough for a message."""
    text = (value[:1000].decode(errors="backslashreplace") if isinstance(value, bytes) else value).rstrip("\n")
    text = text.replace("\n", "\\n")
    return f"'{text}'" if len(text) <= 70 else f"'{text[:70]}'..."
