"""Exact answers in a few passes, after Cao, Saloni and Harrison's GK Select (arXiv:2511.12025).

The first pass outlines each group, which brackets every target and settles small groups. Each later one counts the
rows below and at a bracket's ends, and outlines only what is inside. The counts alone prove an answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparksketch.bank import Bank
from sparksketch.errors import SketchError, error_context
from sparksketch.families import storage
from sparksketch.families.family import Shelf
from sparksketch.families.spec import Spec
from sparksketch.grouped.brackets import FAMILY, GroupExcerpts, Question, WindowExcerpts
from sparksketch.grouped.column import SketchColumn, batch_of
from sparksketch.grouped.finishes import Finish
from sparksketch.grouped.merge import Merged
from sparksketch.grouped.sieve import ColumnWindows, Sifting
from sparksketch.items.values import as_arrow
from sparksketch.kernels.arrays import Array, offsets_of
from sparksketch.kernels.ragged import Ragged
from sparksketch.plans.aggregation import Aggregation
from sparksketch.plans.engine import R, Selection
from sparksketch.plans.fields import Output, ResultType
from sparksketch.plans.targets import OpenWindows, Targets

INSIDE_K = 1 << 18  # a task keeps so many values of a window exactly, and a reducer eight times as many
DRIVER_BYTES = 64 << 20  # of excerpts. Groups past that are answered on the executors
MOST_SORTED_WHOLE = 1 << 22  # values in one of those groups
_EXCERPT_BYTES, _SLOT_BYTES = 128, 32
_MOST_PASSES = 20
_SKETCHES, _SIZE = Output("", ResultType(pa.binary())), Output("", ResultType(pa.int64()))


def exact_result(
    selection: Selection[R], plan: Aggregation, question: Question, finish: Finish, outputs: Sequence[Output]
) -> R:
    """What `finish` gives when the sketches are exact. It must ask them nothing but `question` and their ends."""
    first_pass, key_count, columns = selection.partials(plan), len(plan.inputs.keys), len(plan.names)
    most = max(DRIVER_BYTES // (columns * (_EXCERPT_BYTES + _SLOT_BYTES * question.slots)), 2)
    table = first_pass.fetched(GroupExcerpts(question, columns), [*[_SKETCHES] * columns, _SIZE], most)
    if table is None:
        return first_pass.given([], outputs)
    *fetched, sizes = map(as_arrow, table.columns)
    keys, has_more_groups = fetched[:key_count], len(sizes) == most
    if has_more_groups and sizes.to_numpy().min() > MOST_SORTED_WHOLE:
        raise SketchError(
            f"more than {most:,} groups have over {MOST_SORTED_WHOLE:,} values each, too many for exact answers: "
            "ask for fewer groups, columns or ranks at a time, or pass error= a number above 0"
        )
    targets = [
        Targets(question, _bank(spec, column)) for spec, column in zip(plan.specs, fetched[key_count:], strict=True)
    ]
    selection = selection.spelled_like(keys)
    for _ in range(_MOST_PASSES):
        if all(column.is_settled for column in targets):
            break
        _another_pass(selection, plan, question, keys, targets)
    else:
        raise SketchError(f"{_MOST_PASSES} passes did not settle the exact answers: ask for fewer ranks at a time")

    groups = np.arange(len(sizes))
    shelves = [Shelf(groups + i * len(groups), FAMILY, column.answers()) for i, column in enumerate(targets)]
    answers = batch_of(finish(Merged(keys, SketchColumn(columns * len(groups), shelves))))
    if not has_more_groups:
        return first_pass.given([answers], outputs)
    others = replace(plan.with_k(FAMILY.largest_k), sifting=Sifting(keys))
    return first_pass.given([answers], outputs, (selection.partials(others), finish))


def _another_pass(
    selection: Selection[R], plan: Aggregation, question: Question, keys: list[pa.Array], targets: list[Targets]
) -> None:
    plan, windows = plan.with_k(INSIDE_K), [column.windows() for column in targets]
    groups = np.flatnonzero(np.any([found.edges.counts for found in windows], axis=0))
    first_numbers = offsets_of(np.array([len(found.targets) for found in windows])).tolist()
    to_sieve = [
        ColumnWindows(spec, found.edges.take(groups), column.unit_exponents[groups], first)
        for spec, found, column, first in zip(plan.specs, windows, targets, first_numbers, strict=False)
    ]
    plan = replace(plan, sifting=Sifting([key.take(groups) for key in keys], to_sieve))
    finish = _window_excerpts(question, targets, windows)
    table = selection.partials(plan).fetched(finish, [_SKETCHES] * len(targets))
    for i, (column, found) in enumerate(zip(targets, windows, strict=True)):
        if len(found.targets):
            excerpts = _in_order(table, i + 1, np.arange(first_numbers[i], first_numbers[i + 1]))
            with error_context(f"column {plan.names[i]!r}"):
                column.learn(found, _bank(plan.specs[i], excerpts))


def _window_excerpts(question: Question, targets: list[Targets], windows: list[OpenWindows]) -> WindowExcerpts:
    columns = list(zip(targets, windows, strict=True))
    slots = [found.targets.like(column.slots(found.targets.values)) for column, found in columns]
    is_fractional = [column.is_fractional(found.groups) for column, found in columns]
    return WindowExcerpts(question, len(columns), Ragged.stack(slots), np.concatenate(is_fractional))


def _in_order(table: pa.Table | None, column: int, numbers: Array) -> pa.Array:
    """The excerpts of some windows, with NULL for one whose group has vanished."""
    if table is None:
        return pa.nulls(len(numbers), pa.binary())
    return as_arrow(table.column(column).take(pc.index_in(pa.array(numbers), as_arrow(table.column(0)))))


def _bank(spec: Spec, outlines: pa.Array) -> Bank:
    """With an empty outline for NULL."""
    filled = outlines.fill_null(storage.encode_one(spec.family, spec.empty())) if outlines.null_count else outlines
    (shelf,) = SketchColumn.decode(filled, with_outlines=True).shelves
    return shelf.bank
