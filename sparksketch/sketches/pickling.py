"""A sketch's pickled state: stored bytes and plain lists, not internals, so that it opens in later releases too."""

from __future__ import annotations

from dataclasses import replace
from typing import TypedDict

import numpy as np

from sparksketch.families import storage
from sparksketch.families.spec import Spec
from sparksketch.sketches.backlog import Backlog, Batch


class State(TypedDict):
    empty: bytes  # an empty sketch, which tells the family, k and item type
    seed: int
    tiers: list[list[bytes]]
    batches: list[tuple[list[object], list[float] | None]]
    singles: list[object]
    has_merged: bool


PlainState = tuple[bytes, int, list[object]]  # of release 0.1: one sketch, the seed, and single values


def state_of(spec: Spec, backlog: Backlog) -> State:
    return State(
        empty=storage.encode_one(spec.family, spec.empty()),
        seed=spec.seed,
        tiers=[[storage.encode_one(spec.family, bank) for bank in tier.sketches] for tier in backlog.tiers],
        batches=[(items.tolist(), None if weights is None else weights.tolist()) for items, weights in backlog.batches],
        singles=np.array(backlog.singles, spec.dtype.storage).tolist(),
        has_merged=backlog.has_merged,
    )


def restored(state: State | PlainState) -> tuple[Spec, Backlog]:
    if isinstance(state, tuple):
        stored, seed, singles = state
        state = State(empty=stored, seed=seed, tiers=[[stored]], batches=[], singles=singles, has_merged=False)
    (first,) = storage.decode(state["empty"])
    spec, backlog = replace(Spec.of(first.family, first.bank), seed=state["seed"]), Backlog()
    for number, tier in enumerate(state["tiers"]):
        banks = [storage.decode(stored)[0].bank for stored in tier]
        backlog.place([bank for bank in banks if bank.n[0]], number)
    for items, weights in state["batches"]:
        backlog.keep(Batch(np.array(items, spec.dtype.storage), None if weights is None else np.array(weights)))
    backlog.singles, backlog.has_merged = list(state["singles"]), state["has_merged"]
    return spec, backlog
