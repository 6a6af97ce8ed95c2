"""The report: one HTML file with no script and no network use. All of the user's text is escaped."""

import base64
from collections import Counter
from collections.abc import Callable
from html import escape
from importlib.resources import files
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting import figures
from lightning_dufp.reporting.loggers import png
from lightning_dufp.reporting.previews import Preview, Previews, checked_previews
from lightning_dufp.reporting.results import Results

_SUSPECTS = 48
_PAIRS = 10
_MAX_TEXT = 400


def write_report(
    ranking: Ranking,
    path: PathLike,
    *,
    pool: Any = None,
    reference: Any = None,
    labels: Any = None,
    preview: Callable[[Any], Any] | None = None,
    n: float = _SUSPECTS,
) -> None:
    """Write a self-contained HTML page of the top suspects.

    Args:
        ranking: From the callback, a ranker or a file.
        path: The page's file.
        pool: The pool's inputs by position: a data set, an array of images, or a list of texts or image paths.
        reference: The same for the data that the bank was built from, to show the nearest examples.
        labels: True labels in pool order, with -1 for unknown.
        preview: A function from an item of ``pool`` or ``reference`` to an image or a text.
        n: How many suspects to show.
    """
    previews = checked_previews(ranking, pool, reference, preview)
    results = Results({ranking.ranker: ranking}, None if labels is None else ranking._known(labels)[0])
    write_page(results, path, *previews, n)


def write_page(results: Results, path: PathLike, pool: Previews, reference: Previews, n: float = _SUSPECTS) -> None:
    ranking = results.main
    cards = _Cards(results, pool, reference)
    top = ranking.top(n).tolist()
    whole = results.labelled == len(ranking)
    partly = (
        [f"{results.labelled:,} are labelled, and {results.faults:,} of those are faults."] if results.labelled else []
    )
    findings = results.findings() if whole else partly + results.estimate()
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Likeliest faults</title>
<style>{files(__package__).joinpath("page.css").read_text(encoding="utf-8")}</style></head>
<body><h1>Likeliest faults</h1>
<p>{len(ranking):,} inputs, ranked by {escape(ranking.ranker)}. {escape(" ".join(findings))}</p>
<div class="panels">{"".join(_panels(results, whole))}</div>
<h2>The top {len(top):,} suspects</h2>
{_LEGEND if ranking.ambiguity is not None else ""}
<div class="cards">{"".join(cards.card(rank, position) for rank, position in enumerate(top, 1))}</div>
</body></html>
"""
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


_LEGEND = """<p class="note"><span class="tag ambiguous">ambiguous</span> The rival class fits about as well as the
predicted one, or better. <span class="tag atypical">atypical</span> Among the tenth of the pool that is least like its
predicted class.</p>"""


def _image(image: Image.Image, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png(image)).decode()}">'


def _panels(results: Results, whole: bool) -> list[str]:
    drawn = {"Ambiguity against atypicality": figures.scatter(results)}
    if whole and results.faults:  # A labelled part would give curves that say nothing about the pool.
        drawn["Fault detection"] = figures.curves(results, relative=False)
        drawn["TRC: faults found, of those that the budget could find"] = figures.curves(results, relative=True)
    panels = [
        f'<figure class="panel">{_image(image, title)}<figcaption>{title}</figcaption></figure>'
        for title, image in drawn.items()
        if image is not None
    ]
    return [*panels, _confused_pairs(results)]


def _confused_pairs(results: Results) -> str:
    ranking = results.main
    if results.labels is not None and results.faults:
        rows = ranking.order[
            (results.labels >= 0)[ranking.order] & (results.labels != ranking.prediction)[ranking.order]
        ]
        other, heading, scope = results.labels, "True", "the known faults"
    else:
        rows, other, heading, scope = ranking.top(0.1), ranking.rival, "Rival", "the top 10 %"
    pairs = Counter(zip(ranking.prediction[rows].tolist(), other[rows].tolist(), strict=True)).most_common(_PAIRS)
    body = "".join(
        f"<tr><td>{escape(ranking._class_name(a))}</td><td>{escape(ranking._class_name(b))}</td><td>{count:,}</td></tr>"
        for (a, b), count in pairs
    )
    return (
        f'<figure class="panel"><table><tr><th>Predicted</th><th>{heading}</th><th>Inputs</th></tr>{body}</table>'
        f"<figcaption>The most confused pairs, among {scope}</figcaption></figure>"
    )


def _top_tenth(values: Tensor | None) -> float:
    finite = torch.empty(0) if values is None else values[values.isfinite()]
    return float(finite.kthvalue(int(0.9 * len(finite)) + 1).values) if len(finite) else torch.inf


class _Cards:
    def __init__(self, results: Results, pool: Previews, reference: Previews) -> None:
        self._ranking, self._labels, self._pool, self._reference = results.main, results.labels, pool, reference
        self._thresholds = {
            "ambiguous": (results.main.ambiguity, min(0.0, _top_tenth(results.main.ambiguity))),
            "atypical": (results.main.atypicality, _top_tenth(results.main.atypicality)),
        }

    def card(self, rank: int, position: int) -> str:
        ranking = self._ranking
        predicted, rival = (ranking._class_name(int(side[position])) for side in (ranking.prediction, ranking.rival))
        place = f"index {position}" + (f" · {ranking.ids[position]}" if ranking.ids else "")
        confidence = (
            "" if ranking.confidence is None or not predicted else f" ({float(ranking.confidence[position]):.0%})"
        )
        views, notes = [_view(self._pool[position], "this input")], []
        for name, nearest in ((predicted, ranking.nearest_predicted), (rival, ranking.nearest_rival)):
            if nearest is not None and (row := int(nearest[position])) >= 0:
                if view := _view(self._reference[row], f"nearest {name}"):
                    views.append(view)
                else:
                    notes.append(f"nearest {name}: reference {row}")
        return (
            f'<article class="card"><header><b>{rank}</b><span class="place">{escape(place[:_MAX_TEXT])}</span>'
            f"{self._tags(position)}</header><p>Predicted <b>{escape(predicted or 'nothing')}</b>{confidence}"
            + (f", rival <b>{escape(rival)}</b>" if rival else "")
            + f'</p><div class="views">{"".join(views)}</div><p class="note">{escape("; ".join(notes))}</p></article>'
        )

    def _tags(self, position: int) -> str:
        ranking = self._ranking
        tags = [(name, name) for name, (x, least) in self._thresholds.items() if x is not None and x[position] >= least]
        if ranking.score[position].isinf():
            tags.append(("", "not scored"))
        if self._labels is not None and (label := int(self._labels[position])) >= 0:
            correct = label == ranking.prediction[position]
            tags.append(("right", "right") if correct else ("wrong", f"wrong: {ranking._class_name(label)}"))
        return "".join(f'<span class="tag {style}">{escape(text)}</span>' for style, text in tags)


def _view(preview: Preview, caption: str) -> str:
    if preview is None:
        return ""
    if isinstance(preview, str):
        text = preview if len(preview) <= _MAX_TEXT else preview[:_MAX_TEXT] + "…"
        quote = f"<blockquote>{escape(text)}</blockquote>"
        return f'<figure class="text"><figcaption>{escape(caption)}</figcaption>{quote}</figure>'
    return f"<figure>{_image(preview, caption)}<figcaption>{escape(caption)}</figcaption></figure>"
