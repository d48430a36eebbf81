"""The first step of a merge: the levels of many parts, pooled into the levels of their sketch.

Sorting the pooled items is what a merge costs. But each level of a part is a sorted run already, so keeping every s-th
item from a random start, at s times the weight, thins it for nothing. Ranks stay unbiased, and as each run has a coin
of its own, the noise of m runs grows only with the square root of m. A run takes the largest stride whose noise is
small beside the family's own error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from sparksketch.kernels import coins
from sparksketch.kernels.arrays import Array, any_of, floor_log2, gather
from sparksketch.kernels.ragged import Ragged
from sparksketch.kernels.thinning import Tail

WORTH_THINNING = 1 << 15  # items in a merge; fewer are sorted whole
_LONG_RUN = 32
# The weight of a thinned item, times the square root of the runs: as shares of n / k, and of the distance from the
# tail / k. A run adds a standard deviation of 0.41 of that weight.
_EVEN_STRIDE, _TAIL_STRIDE = 0.1, 0.04


@dataclass(frozen=True)
class Runs:
    """Sorted runs within `values`: `counts` items, `steps` apart, from `starts`."""

    values: Array
    starts: Array
    counts: Array
    owners: Array  # the sketch that each run goes to
    levels: Array
    numbers: Array  # of the runs that they came from, among all levels of all parts
    steps: Array | None = None  # None if every run is a plain stretch

    @classmethod
    def of(cls, items: Ragged, sizes: Array, owners: Array, shifts: Array) -> Runs:
        """The levels of parts, each moved up by its shift. What sinks under level 0 weighs less than a count."""
        counts = sizes.ravel()
        levels = (np.arange(sizes.shape[1]) + shifts[:, None]).ravel()
        kept = np.flatnonzero((counts > 0) & (levels >= 0))
        starts = counts.cumsum() - counts
        return cls(items.values, starts[kept], counts[kept], owners[kept // sizes.shape[1]], levels[kept], kept)


def pool(runs: Runs, sketches: int) -> tuple[list[Ragged], Array]:
    """The levels, each with a row a sketch and not yet sorted; and the number of runs in each level and row."""
    height = int(runs.levels.max(initial=0)) + 1
    cells = runs.levels * sketches + runs.owners
    order = cells.argsort()
    values = gather(runs.values, runs.starts[order], runs.counts[order], 1 if runs.steps is None else runs.steps[order])
    counts = np.bincount(cells, runs.counts, height * sketches).astype(np.int64)
    runs_in_cell = np.bincount(cells, minlength=height * sketches)
    pooled = Ragged(values, counts)
    levels = [pooled.take(slice(h * sketches, (h + 1) * sketches)) for h in range(height)]
    return levels, runs_in_cell.reshape(height, sketches)


def strides(runs: Runs, n: Array, k: Array, tail: Tail) -> Array:
    """For each run, the halvings that thinning may spare it. `n` and `k` are those of the sketches."""
    by_owner = Ragged(runs.counts, np.bincount(runs.owners, minlength=len(n)))
    long = (runs.counts >= _LONG_RUN) & (by_owner.sums() >= WORTH_THINNING)[runs.owners]
    if not any_of(long):
        return np.zeros(len(long), np.int64)
    if tail is None:
        overlapping = by_owner.like(long).sums()[runs.owners]
        allowed = _EVEN_STRIDE * (n / k)[runs.owners]
    else:  # toward the tail strides shrink fast, so the runs of one level make nearly all of the noise at a rank
        cells = runs.owners * 64 + runs.levels
        overlapping = np.bincount(cells, long, 64 * len(n)).reshape(-1, 64).max(axis=1)[runs.owners]
        allowed = _TAIL_STRIDE * _weight_beyond(runs, by_owner, high=tail == "high") / k[runs.owners]
    halvings = floor_log2(allowed / np.sqrt(np.maximum(overlapping, 1))) - runs.levels
    return np.clip(halvings, 0, floor_log2(runs.counts)) * long


def _weight_beyond(runs: Runs, by_owner: Ragged, *, high: bool) -> Array:
    """For each run, at least this weight lies between it and the tail: half of each run whose middle does."""
    middles = by_owner.like(runs.values[runs.starts + runs.counts // 2])
    order = middles.argsort(stable=False)
    upto = by_owner.like((runs.counts // 2 << runs.levels)[order]).cumsum()
    nearest = runs.values[runs.starts + (runs.counts - 1 if high else 0)]
    after = middles.like(middles.values[order]).search(runs.owners, nearest, right=high)
    below = upto[after - 1] * (after > by_owner.starts[runs.owners])
    return upto[by_owner.offsets[1:][runs.owners] - 1] - below if high else below


def thinned(runs: Runs, halvings: Array, checksums: Array, entropy: Array) -> Runs:
    """The runs with each stride on its higher level. What fills no stride stays where it was.

    There are `checksums` of the runs, and `entropy` of the sketches.
    """
    chosen = np.flatnonzero(halvings)
    starts, counts, owners, halvings = runs.starts[chosen], runs.counts[chosen], runs.owners[chosen], halvings[chosen]
    # Seen as wanted and unwanted rows in turn, the chosen runs need no copy.
    cuts = np.stack([starts, starts + counts], axis=1).ravel()
    in_turn = Ragged(runs.values[cuts[0] : cuts[-1]], np.diff(cuts))
    checksum = checksums[chosen] + coins.mix(counts * 64 + runs.levels[chosen])
    places = coins.places_by_content(in_turn, np.arange(0, len(in_turn), 2), checksum, owners)
    steps = 1 << halvings
    firsts = starts + (coins.mix(entropy[owners] + places.astype(np.uint64)).view(np.int64) & (steps - 1))
    whole = counts >> halvings << halvings
    rest_starts, rest_counts = runs.starts.copy(), runs.counts.copy()
    rest_starts[chosen] += whole
    rest_counts[chosen] -= whole
    rest = np.flatnonzero(rest_counts)
    return replace(
        runs,
        starts=np.append(rest_starts[rest], firsts),
        counts=np.append(rest_counts[rest], counts >> halvings),
        owners=np.append(runs.owners[rest], owners),
        levels=np.append(runs.levels[rest], runs.levels[chosen] + halvings),
        numbers=np.append(runs.numbers[rest], runs.numbers[chosen]),
        steps=np.append(np.ones(len(rest), np.int64), steps),
    )
