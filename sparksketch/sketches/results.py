"""What a comparison of two sketches returns."""

from typing import NamedTuple


class KsResult(NamedTuple):
    distance: float  # the largest gap between the two CDFs
    threshold: float  # the gap that chance and the sketches' error can explain
    differs: bool
