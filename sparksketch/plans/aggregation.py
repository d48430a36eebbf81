"""The plan behind every verb: sketch each partition's rows by key, then merge each key's sketches and finish them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sparksketch.errors import SketchError, error_context
from sparksketch.families import storage
from sparksketch.families.outline import Outline
from sparksketch.families.spec import Spec
from sparksketch.grouped.finishes import Encode, EncodeFitted, Finish
from sparksketch.grouped.rolling import RollingStage
from sparksketch.grouped.roomy import NO_ROOM, ROOM_TO_ASK, ROOM_TO_STORE, Room
from sparksketch.grouped.sieve import Sifting
from sparksketch.grouped.stages import BranchStage, BuildStage, CombineStage, MapStage, MergeStage
from sparksketch.items.types import UNTYPED, ItemType, item_type
from sparksketch.items.values import check_comparable
from sparksketch.plans.accuracy import Accuracy
from sparksketch.plans.arguments import memory_budget, spec_for
from sparksketch.plans.fields import ANSWER_TYPE, TEMPLATE, Field, roomy_name
from sparksketch.plans.windows import RollingWindow

_LONGEST_NOTE = 1024  # only an h-digest with many targets of its own has a longer template


@dataclass(frozen=True)
class Inputs:
    """The columns that a verb reads."""

    keys: Sequence[Field]
    values: Sequence[Field]
    weight: Field | None

    @classmethod
    def of(cls, fields: Sequence[Field], start: int, end: int) -> Inputs:
        """The values are the fields from `start` to `end`; the keys come before them, and any weight after."""
        return cls(fields[:start], fields[start:end], fields[end] if len(fields) > end else None)

    def with_wide_decimals_as_doubles(self) -> tuple[Inputs, list[int]]:
        """And the positions of those columns, among all."""
        values = [Field(field.name, "double") if field.is_wide_decimal else field for field in self.values]
        positions = [i for i, field in enumerate(self.values, len(self.keys)) if field.is_wide_decimal]
        return replace(self, values=values), positions

    @property
    def hold_sketches(self) -> bool:
        return all(field.is_binary for field in self.values)


@dataclass(frozen=True)
class Tuning:
    memory: int | str | None = None
    tree: bool | None = None  # whether to merge in two stages; None leaves it to the engine


@dataclass(frozen=True)
class Aggregation:
    inputs: Inputs
    template: Spec | None  # None where the values are sketches already
    specs: Sequence[Spec]  # `template` for each column of values
    memory: int
    tree: bool | None
    has_finer_keys: bool = True  # false where few stored sketches are likely to share a key
    only_asked: bool = False  # the merged sketches are not given out, so they may stay larger than their k
    sifting: Sifting | None = None  # which makes the map stage for a later pass

    @classmethod
    def of_values(cls, inputs: Inputs, template: Spec, tuning: Tuning) -> Aggregation:
        memory = memory_budget(tuning.memory)
        specs = [_spec_of_column(template, field) for field in inputs.values]
        weight = inputs.weight
        if weight is not None and not (weight.is_numeric or weight.type_name == "void"):
            raise SketchError(f"weight column {weight.name!r} must be numeric, not {weight.type_name}")
        return cls(inputs, template, specs, memory, tuning.tree)

    @classmethod
    def of_sketches(cls, inputs: Inputs, tuning: Tuning) -> Aggregation:
        for field in inputs.values:
            if not field.is_binary:
                problem = f"column {field.name!r} is {field.type_name}, not binary sketches"
                raise SketchError(f"{problem}: sketch it with build")
        return cls(inputs, None, [], memory_budget(tuning.memory), tuning.tree)

    @classmethod
    def of_either(cls, inputs: Inputs, accuracy: Accuracy, template: Spec, tuning: Tuning) -> Aggregation:
        """`template` is for values."""
        if not inputs.hold_sketches:
            return cls.of_values(inputs, template, tuning)
        stored = f"column {inputs.values[0].name!r} holds sketches already"
        if inputs.weight is not None or accuracy.using is not None:
            raise SketchError(f"{stored}, so it takes no weight or using")
        if accuracy.error is not None:
            raise SketchError(f"{stored}, whose error was settled when they were built: error is for raw values")
        return cls.of_sketches(inputs, tuning)

    def with_k(self, k: int) -> Aggregation:
        assert self.template is not None
        return replace(self, template=replace(self.template, k=k), specs=[replace(spec, k=k) for spec in self.specs])

    def with_memory(self, memory: int) -> Aggregation:
        return replace(self, memory=memory)

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.inputs.values]

    @property
    def weight_name(self) -> str | None:
        return None if self.inputs.weight is None else self.inputs.weight.name

    @property
    def is_exact(self) -> bool:
        return self.template is not None and self.template.family.gives_exact_answers

    @property
    def shuffles_by_number(self) -> bool:
        """Whether the map stage gives one bigint in place of the keys."""
        return self.sifting is not None and self.sifting.windows is not None

    @property
    def has_whole_weights(self) -> bool:
        """Whether they are known to be."""
        weight = self.inputs.weight
        return self.template is not None and (weight is None or weight.is_integer)

    @property
    def declared(self) -> list[str]:
        """For each column, the name of the type that its items had; empty if that is not known."""
        return [field.type_name if self.specs else field.note or "" for field in self.inputs.values]

    @property
    def answer_types(self) -> Sequence[ItemType | None]:
        """None where only the sketches can tell."""
        if self.specs:
            return [spec.kept for spec in self.specs]
        return [item_type(name) if name else None for name in self.declared]

    @property
    def notes(self) -> list[dict[str, str]]:
        """For each column of merged sketches, the type of its answers and its template, as far as they are known."""
        templates = [blank.hex() for blank in self._blanks] if self.specs else [f.template for f in self.inputs.values]
        every = []
        for dtype, declared, template in zip(self.answer_types, self.declared, templates, strict=True):
            notes = {} if dtype is None or dtype == UNTYPED else {ANSWER_TYPE: roomy_name(dtype, declared)}
            every.append(notes if template is None or len(template) > _LONGEST_NOTE else notes | {TEMPLATE: template})
        return every

    @property
    def as_sketches(self) -> Encode:
        """The finish that gives the merged sketches, and an empty one for no rows."""
        is_outline = self.template is not None and isinstance(self.template.family, Outline)
        return EncodeFitted(self._blanks) if is_outline else Encode(self._blanks)

    @property
    def _blanks(self) -> list[bytes]:
        specs = self.specs or [spec_for(None)] * len(self.names)
        blanks = {spec: storage.encode_one(spec.family, spec.empty()) for spec in set(specs)}
        return [blanks[spec] for spec in specs]

    def map_stage(self) -> MapStage:
        if self.sifting is not None:
            return self.sifting.stage(self.build_stage(bare=True))
        if self.template is None:
            return CombineStage(len(self.inputs.keys), self.names, self.memory, self._room)
        return self.build_stage(bare=True)

    def build_stage(self, *, bare: bool) -> BuildStage:
        assert self.template is not None
        return BuildStage(self.template, len(self.inputs.keys), self.names, self.weight_name, self.memory, bare)

    def rolling_stage(self, window: RollingWindow) -> RollingStage:
        """The last key is the position, and the engine puts each row's reach after it."""
        by_position = self.branch_stage(len(self.inputs.keys) + 1)
        return RollingStage(by_position, window.dtype, window.longest_reach, self.as_sketches.blanks)

    def branch_stage(self, keys: int) -> BranchStage:
        return BranchStage(keys, self.names, self.memory, self.specs, self._room)

    def merge_stage(self, keys: int, finish: Finish) -> MergeStage:
        room = Room(ROOM_TO_ASK, only_kept=True) if self.only_asked else NO_ROOM
        return MergeStage(keys, self.names, self.memory, finish, self.specs, room)

    @property
    def _room(self) -> int:
        return ROOM_TO_ASK if self.only_asked else ROOM_TO_STORE


def _spec_of_column(template: Spec, field: Field) -> Spec:
    with error_context(f"column {field.name!r}"):
        if field.is_binary:
            raise SketchError("it is binary. If it holds sketches, roll them up with merge; otherwise cast it")
        spec = template.for_values(field.item_type())
        check_comparable(field.item_type(), spec.dtype)
    return spec
