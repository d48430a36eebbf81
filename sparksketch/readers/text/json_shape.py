"""What a block of JSON holds, told without a parser: a parser's stack and memory grow with depth and width."""

from __future__ import annotations

import re

import numpy as np

from sparksketch.readers.text import limits

_SLICE = 1 << 20
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n'))
_ARRAY_OF_ROWS = re.compile(rb"\s*\[\s*[][{]")


def is_json(head: bytes) -> bool:
    return head.lstrip()[:1] == b"{" or _ARRAY_OF_ROWS.match(head) is not None


def first_too_deep(block: bytes) -> int | None:
    """The index of the first line in which too many brackets are open, with those that earlier lines left open."""
    skeleton = _without_escapes(block).translate(None, _NOT_STRUCTURE)
    depth = quotes = 0
    for start in range(0, len(skeleton), _SLICE):
        marks = np.frombuffer(skeleton[start : start + _SLICE], np.uint8)
        quotes_so_far = quotes + np.cumsum(marks == ord('"'))
        depths = depth + np.cumsum(np.where(quotes_so_far & 1, 0, _STEPS[marks]))
        too_deep = depths > limits.JSON_DEPTH
        if too_deep.any():
            return skeleton.count(b"\n", 0, start + int(too_deep.argmax()))
        depth, quotes = int(depths[-1]), int(quotes_so_far[-1])
    return None


def count_names(block: bytes) -> int:
    """About how many different names the members have, and never more: each is known by its last 16 bytes."""
    padded = bytes(16) + _without_escapes(block).translate(None, b" \t")
    characters = np.frombuffer(padded, np.uint8)
    quotes = np.flatnonzero(characters == ord('"'))
    is_name = characters[quotes[1:] + 1] == ord(":")
    ends = quotes[1:][is_name]
    lengths = ends - quotes[:-1][is_name] - 1
    words = np.ndarray(len(padded) - 7, ">u8", padded, strides=(1,))  # one starts at every byte
    last_bytes = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)
    tails = words[ends - 8] & last_bytes[np.clip(lengths, 0, 8)]
    middles = words[ends - 16] & last_bytes[np.clip(lengths - 8, 0, 8)]
    digests = np.sort(tails + middles * np.uint64(0x9E3779B97F4A7C15))
    return int(np.count_nonzero(np.diff(digests))) + 1


def _without_escapes(block: bytes) -> bytes:
    """So that every quote that is left opens or closes a string."""
    return block.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in block else block
