"""The report's findings, charts and tables. All of the user's text is escaped."""

from collections import Counter
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from lightning_dufp.ranking.checks import Verdict
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting import figures
from lightning_dufp.reporting.cards import image
from lightning_dufp.reporting.console import counted
from lightning_dufp.reporting.results import Results

if TYPE_CHECKING:
    from lightning_dufp.review.progress import Progress

_PAIRS, _CURVE_POINTS = 10, 200
_VERDICT_STYLES = {Verdict.PASSED: "right", Verdict.REPAIRED: "atypical", Verdict.UNVERIFIED: "ambiguous"}
_MEASURE_IT = "To measure the faults, label a random sample on the labelling page."


def _tile(name: str, figure: str, note: str, doubtful: bool = False) -> str:
    mark = ' <span class="tag wrong">unreliable</span>' if doubtful else ""
    return f'<div class="panel"><dt>{name}{mark}</dt><dd>{figure}</dd><dd class="note">{escape(note)}</dd></div>'


def _panel(body: str, caption: str) -> str:
    return f'<figure class="panel">{body}<figcaption>{caption}</figcaption></figure>'


def headline(results: Results, progress: "Progress | None") -> str:
    """The figures at the top. A measured number of faults takes the place of one guessed from validation data."""
    ranking, tiles = results.main, []
    if results.labelled:
        tiles.append(_tile("Labels spent", f"{results.labelled:,}", f"Of {len(ranking):,} inputs."))
        tiles.append(_tile("Faults found", f"{results.faults:,}", "Inputs that the model got wrong."))
    if progress is not None and progress.recent_hit_rate is not None:
        note = f"The share of faults in the last {counted(progress.recent, 'suspect')}."
        tiles.append(_tile("Hit rate", f"{progress.recent_hit_rate:.0%}", note))
    if results.labelled and results.labelled == len(ranking):
        tiles.append(_tile("Accuracy", f"{1 - results.faults / len(ranking):.1%}", "Every input has a label."))
    elif progress is not None and (estimate := progress.estimate):
        note = (
            f"The 95% interval is {estimate.accuracy_low:.1%} to {estimate.accuracy_high:.1%}, from {estimate.draws:,} "
            f"random draws. That is about {estimate.faults:,.0f} faults ({estimate.low:,.0f} to {estimate.high:,.0f})."
        )
        waiting = [f"Drawn inputs that have no label yet: {progress.pending:,}."] if progress.pending else []
        tiles.append(_tile("Accuracy", f"{estimate.accuracy:.1%}", " ".join([note, *waiting, *progress.caveats])))
    elif guess := results.estimate():
        note = " ".join([*guess, _MEASURE_IT])
        tiles.append(_tile("Expected faults", f"about {ranking.table.expected_faults():,.0f}", note, ranking.drifted))
    return f'<dl class="panels headline">{"".join(tiles)}</dl>' if tiles else ""


def checks(ranking: Ranking) -> str:
    rows = "".join(
        f'<dt>{escape(name.capitalize())}</dt><dd><span class="tag {_VERDICT_STYLES[check.verdict]}">'
        f"{check.verdict.value}</span></dd><dd>{escape(check.detail)}</dd>"
        for name, check in ranking.checks.items()
    )
    return f'<h2>What was checked</h2><dl class="panel checks">{rows}</dl>' if rows else ""


def charts(results: Results, progress: "Progress | None") -> str:
    drawn = {"Ambiguity against atypicality": figures.scatter(results)}
    if results.labelled == len(results.main) and results.faults:  # A part's curves would say nothing about the pool.
        drawn["Fault detection"] = figures.curves(results, relative=False)
        drawn["TRC: faults found, of those that the budget could find"] = figures.curves(results, relative=True)
    panels = [_panel(image("image/png", figures.png(chart), title), title) for title, chart in drawn.items() if chart]
    spent = [_found_against_spent(progress)] if progress is not None and progress.labelled else []
    return f'<div class="panels charts">{"".join([*spent, _confused_pairs(results), *panels])}</div>'


def _found_against_spent(progress: "Progress") -> str:
    title, left, right, top, bottom = "Faults found against labels spent", 50, 390, 12, 186
    spent = np.unique(np.linspace(0, progress.labelled, _CURVE_POINTS).round().astype(int))
    across = np.interp(spent, (0, progress.labelled), (left, right))
    up = np.interp(np.array([0, *progress.found])[spent], (0, max(progress.faults, 1)), (bottom, top))
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, up, strict=True))
    levels = "".join(
        f'<path d="M{left} {y}H{right}"/><text x="{left - 6}" y="{y + 4}">{faults:,}</text>'
        for y, faults in ((bottom, 0), (top, max(progress.faults, 1)))
    )
    chart = (
        f'<svg viewBox="0 0 400 210" role="img" aria-label="{title}">{levels}'
        f'<polygon points="{points} {right},{bottom}"/>'
        f'<polyline points="{points}"/><text x="{right}" y="205">{counted(progress.labelled, "label")}</text></svg>'
    )
    return _panel(chart, f"{title}. Where it flattens, labels have stopped paying.")


def _confused_pairs(results: Results) -> str:
    ranking = results.main
    if results.labels is not None and results.faults:
        rows = ranking.order[((results.labels >= 0) & (results.labels != ranking.prediction))[ranking.order]]
        other, heading, scope = results.labels, "True", "the known faults"
    else:
        rows, other, heading, scope = ranking.top(0.1), ranking.rival, "Rival", "the top 10 %"
    pairs = Counter(zip(ranking.prediction[rows].tolist(), other[rows].tolist(), strict=True)).most_common(_PAIRS)

    def cell(number: int) -> str:
        return f"<td>{escape(ranking.class_name(number)).replace('_', '_<wbr>')}</td>"

    body = "".join(f"<tr>{cell(a)}{cell(b)}<td>{count:,}</td></tr>" for (a, b), count in pairs)
    table = f"<table><tr><th>Predicted</th><th>{heading}</th><th>Inputs</th></tr>{body}</table>"
    return _panel(table, f"The most confused pairs, among {scope}")
