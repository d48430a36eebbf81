"""What the verbs that answer questions share: what is known of the sketches beforehand, and the way to the answers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Generic

from sparksketch.errors import CoarseWarning, error_context
from sparksketch.families.spec import Spec
from sparksketch.grouped.brackets import Question
from sparksketch.grouped.finishes import Finish
from sparksketch.items.types import DOUBLE, ItemType
from sparksketch.plans.accuracy import Accuracy, too_coarse_for_ranks
from sparksketch.plans.aggregation import Aggregation, Tuning
from sparksketch.plans.engine import Partials, R, Selection
from sparksketch.plans.exact import exact_result
from sparksketch.plans.fields import Output
from sparksketch.sketches.base import Sketch

_NEAR_AN_END = 0.05  # no usual sketch blurs a rank farther in, so for those no job is run to look at one


class ColumnSpecs(Generic[R]):
    """What each column's sketches are. Where neither the plan nor a note tells, the engine reads one of them."""

    def __init__(self, partials: Partials[R]) -> None:
        self._partials, self._plan = partials, partials.plan
        self._sampled: dict[int, Spec | None] = {}

    def known(self, column: int) -> Spec | None:
        """Without reading."""
        if self._plan.specs:
            return self._plan.specs[column]
        with suppress(ValueError):  # the note only serves a warning
            return Sketch.from_bytes(bytes.fromhex(self._plan.inputs.values[column].template or "")).spec
        return self._sampled.get(column)

    def sampled(self, column: int) -> Spec | None:
        if column not in self._sampled:
            stored = self._partials.first_typed_sketch(column)
            with error_context(f"column {self._plan.names[column]!r}"):
                self._sampled[column] = None if stored is None else Sketch.from_bytes(stored).spec
        return self._sampled[column]

    def answer_type(self, column: int) -> ItemType:
        if noted := self._plan.answer_types[column]:
            return noted
        spec = self.sampled(column)
        return DOUBLE if spec is None else spec.kept


class Asking(Generic[R]):
    """Quantiles of values or of stored sketches."""

    def __init__(self, selection: Selection[R], accuracy: Accuracy, tuning: Tuning) -> None:
        plan = Aggregation.of_either(selection.inputs, accuracy, accuracy.spec_for_quantiles(), tuning)
        self.plan = replace(plan, only_asked=True)
        self._selection, self._partials = selection, selection.partials(self.plan)
        self.specs = ColumnSpecs(self._partials)

    def result(self, question: Question, finish: Finish, outputs: Sequence[Output]) -> R:
        if self.plan.is_exact:
            return exact_result(self._selection, self.plan, question, finish, outputs)
        result = self._partials.result(finish, outputs)
        self._warn_if_coarse(question.ranks)
        return result

    def _warn_if_coarse(self, ranks: Sequence[float]) -> None:
        names = self.plan.names
        if self.specs.known(0) is None and any(0 < min(rank, 1 - rank) < _NEAR_AN_END for rank in ranks):
            self.specs.sampled(0)
        for column, spec in enumerate(map(self.specs.known, range(len(names)))):
            problem = spec and too_coarse_for_ranks(spec, ranks, is_stored=not self.plan.specs)
            if problem:
                warnings.warn(f"column {names[column]!r}: {problem}", CoarseWarning, stacklevel=4)
                return
