"""How a sketch shows itself in a notebook: a small table, and an SVG that needs no plotting library."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape

import numpy as np

from sparksketch.families.answers import Answers
from sparksketch.items.types import UNTYPED
from sparksketch.items.values import Placed
from sparksketch.kernels.arrays import Array

_RANKS = {"min": 0.0, "p1": 0.01, "p25": 0.25, "p50": 0.5, "p75": 0.75, "p99": 0.99, "max": 1.0}
_WIDTH, _HEIGHT, _BARS = 320, 120, 32
_USUAL_DIGITS = 6


def html(name: str, settings: Mapping[str, object], answers: Answers) -> str:
    bank = answers.bank
    title = f"{name}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
    facts = {
        "item type": "not set" if bank.dtype == UNTYPED else str(bank.dtype),
        "n": f"{bank.total[0]:,.10g}" if bank.total[0] else f"{bank.n[0]:,}",
        "retained": f"{bank.retained[0]:,}" + (" (exact)" if bank.exact[0] else ""),
    }
    picture = ""
    if bank.n[0]:
        items = _quantiles(answers, np.array(list(_RANKS.values())))
        facts |= dict(zip(_RANKS, _texts(answers, items), strict=True))
        picture = _svg(answers)
    rows = "".join(f"<tr><th>{label}</th><td>{escape(text)}</td></tr>" for label, text in facts.items())
    return (
        f"<div><strong>{escape(title)}</strong>"
        '<div style="display:flex;flex-wrap:wrap;gap:1.5em;align-items:center">'
        f"<table>{rows}</table>{picture}</div></div>"
    )


def _quantiles(answers: Answers, ranks: Array) -> Array:
    return answers.quantiles(np.zeros(len(ranks), np.int64), ranks, "inclusive")


def _texts(answers: Answers, items: Array, most: int = 60) -> list[str]:
    """Floating-point numbers get six digits, or as many more as their whole parts and their differences need."""
    if items.dtype.kind != "f":
        return [_shortened(str(answers.kept.to_python(items[i : i + 1])), most) for i in range(len(items))]
    numbers = items.tolist()
    whole_digits = max(len(f"{abs(number):.0f}") if abs(number) < 1e15 else 0 for number in numbers)
    for digits in range(max(whole_digits, _USUAL_DIGITS), 18):
        texts = [f"{number:.{digits}g}" for number in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def _shortened(text: str, most: int) -> str:
    text = "".join(c if c.isprintable() else "\ufffd" for c in text[: most + 1])
    return text if len(text) <= most else text[: most - 1] + "…"


def _edges(answers: Answers) -> tuple[Array, str]:
    """The bars' edges, as items, and what they span."""
    distinct = np.unique(answers.view.items.values)
    if distinct.dtype == object:  # strings have an order but no distance
        return distinct[np.unique(np.linspace(0, len(distinct) - 1, _BARS + 1).astype(int))], "by retained item"
    finite = distinct[np.isfinite(distinct)] if np.isfinite(distinct).any() else distinct[:1]
    low, high = _quantiles(answers, np.array([0.01, 0.99])).clip(finite[0], finite[-1])
    low, high, span = (low, high, "p1 to p99") if low < high else (finite[0], finite[-1], "min to max")
    if low == high:
        return np.array([low]), span
    if distinct.dtype.kind == "f":
        edges = (2 * np.linspace(float(low) / 2, float(high) / 2, _BARS + 1)).astype(distinct.dtype)
        return np.unique(edges), span
    # Whole steps, or bars would cover unequal numbers of possible items and look ragged.
    step = (int(high) - int(low)) // _BARS + 1
    starts = range(int(low), int(high) + 1, step)
    return np.array([*starts, min(starts[-1] + step - 1, answers.kept.limits[1])]), span


def _svg(answers: Answers) -> str:
    edges, span = _edges(answers)
    rows, no = np.zeros(len(edges), np.int64), np.zeros(len(edges), bool)
    below, upto = (answers.ranks(rows, Placed(edges, ~no, no, no), side) for side in ("exclusive", "inclusive"))
    starts = below if edges.dtype == object or len(edges) == 1 else below[:-1]
    shares = np.diff(starts, append=upto[-1])
    is_constant = len(edges) == 1
    if is_constant:  # one bar in the middle
        shares = np.pad(shares, _BARS // 2)
    width, tallest = _WIDTH / len(shares), shares.max() or 1.0
    bars = "".join(
        f'<rect x="{i * width:.1f}" y="{_HEIGHT * (1 - share / tallest):.1f}" width="{width * 0.92:.1f}" '
        f'height="{_HEIGHT * share / tallest:.1f}"><title>{share:.1%}</title></rect>'
        for i, share in enumerate(shares)
        if share or not is_constant
    )
    first, last = _texts(answers, edges[[0, -1]], 24)
    ends = [(_WIDTH // 2, 14, "middle", first)] if is_constant else [(0, 14, "start", first), (_WIDTH, 14, "end", last)]
    labels = "".join(
        f'<text x="{x}" y="{_HEIGHT + y}" text-anchor="{anchor}">{escape(text)}</text>'
        for x, y, anchor, text in [*ends, (_WIDTH // 2, 28, "middle", f"distribution, {span}")]
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{_WIDTH}" height="{_HEIGHT + 32}">'
        f'<g fill="#2f6fb0">{bars}</g><g fill="currentColor" font-size="11" font-family="sans-serif">{labels}</g></svg>'
    )
