"""The short summary that experiment trackers show first: a table of scores, the checks, and what the words mean."""

import html
import re

from PIL import Image, ImageDraw

from lightning_dufp.ranking.curve import budget_count
from lightning_dufp.reporting.canvas import GREY, INK, SIZE, WHITE, font, with_palette
from lightning_dufp.reporting.results import Results

_BUDGETS = (1, 5, 10, 20)  # Percent of the pool.
COLUMNS = ["Ranker", "APFD", *(f"TRC {percent} %" for percent in _BUDGETS)]
_TERMS = (
    "A *fault* is an input that the model gets wrong. *APFD*, the average percentage of fault detection, says how "
    "early the faults come in the order. *TRC 10 %*, the test relative coverage, is the faults in the first 10 % of "
    "the order, as a share of the most that could be there. Higher is better for both."
)
_LINE, _COLUMN = 34, 126  # Pixels.


def score_table(results: Results) -> list[list[str]]:
    """A row under ``COLUMNS`` for each ranker, and for the best and a random order. Empty if no fault is known."""
    if not results.figures:
        return []
    keys = ["apfd", *(f"trc_{percent}pct" for percent in _BUDGETS)]
    rows = [(name, [values[key] for key in keys]) for name, values in results.figures.items()]
    ceiling, rate = next(iter(results.figures.values()))["apfd_ceiling"], results.faults / results.labelled
    budgets = [budget_count(percent / 100, results.labelled) for percent in _BUDGETS]
    rows.append(("Perfect order", [ceiling, *(1.0 for _ in budgets)]))
    rows.append(("Random order", [0.5, *(rate * budget / min(budget, results.faults) for budget in budgets)]))
    return [[name, *(f"{value:.3f}" for value in values)] for name, values in rows]


def _literal(text: str) -> str:
    """Text that Markdown shows as it is."""
    return html.escape(re.sub(r"([\\`*_\[\]|])", r"\\\1", " ".join(text.split())), quote=False)


def _markdown_table(columns: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(map(_literal, row))} |" for row in (columns, ["---"] * len(columns), *rows))


def markdown(results: Results, suspects: str, predicting: bool) -> str:
    """``suspects`` is an indented block, or empty."""
    ranking = results.main
    parts = [f"### {_literal(ranking.ranker)} ranked {len(ranking):,} inputs, with the likeliest faults first"]
    if not results.labelled:
        parts.append("The pool has no labels yet, so only labelling can show how good the order is.")
    parts += map(_literal, results.measured()[:1] + (results.estimate() if predicting else []))
    if rows := score_table(results):
        parts += [_markdown_table(COLUMNS, rows), _TERMS]
    if ranking.checks:
        checks = [[name, check.verdict.value, check.detail] for name, check in ranking.checks.items()]
        parts += ["### Checks", _markdown_table(["Check", "Outcome", "What was seen"], checks)]
    if suspects:
        parts += ["### Top suspects", "Each line has the pool position, the predicted class and its rival.", suspects]
    return "\n\n".join(parts)


def picture(results: Results, predicting: bool) -> Image.Image:
    """The heart of the same, as an image, because TensorBoard's first tab shows no text."""
    ranking, rows = results.main, score_table(results)
    known = f"{results.faults:,} of {results.labelled:,} labelled are faults" if results.labelled else "No labels yet"
    lines = [[f"{len(ranking):,} inputs ranked. {known}."], *([COLUMNS, *rows] if rows else [])]
    if predicting and ranking.fault_probability is not None:
        kind = "Unreliable estimate (the pool has drifted)" if ranking.drifted else "Estimate"
        lines.append([f"{kind}: about {ranking.table.expected_faults():,.0f} faults."])
    for verdict in dict.fromkeys(check.verdict for check in ranking.checks.values()):
        names = ", ".join(name for name, check in ranking.checks.items() if check.verdict is verdict)
        lines.append([f"Checks {verdict.value}: {names}."])
    lines.append(["Higher is better. The Text tab explains each term." if rows else "The Text tab has the details."])

    gap = _LINE // 2  # Above and below the table.
    image = Image.new("L", (SIZE[0], max(SIZE[1], _LINE * len(lines) + 2 * gap)), WHITE)
    draw, top, right = ImageDraw.Draw(image), 0, SIZE[0] - 4
    for number, (first, *cells) in enumerate(lines):
        top += gap if number and len(lines[number - 1]) != len(lines[number]) else 0
        draw.text((4, top), first[:14] if cells else first, INK, font(26))
        for column, cell in enumerate(reversed(cells)):
            draw.text((right - _COLUMN * column, top), cell, INK, font(24 if first == COLUMNS[0] else 26), "ra")
        top += _LINE
        if [first, *cells] == COLUMNS:
            draw.line([4, top - 3, right, top - 3], GREY, 2)
    return with_palette(image)
