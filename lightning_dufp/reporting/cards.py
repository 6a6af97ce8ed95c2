"""The report's card for one suspect. All of the user's text is escaped."""

import base64
from html import escape

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.ranking.core import Ranking
from lightning_dufp.reporting.contents import Content, compress, shrink
from lightning_dufp.reporting.previews import THUMBNAIL, Previews

_MAX_TEXT = 400
LEGEND = """<p class="note"><span class="tag ambiguous">ambiguous</span> The rival class fits about as well as the
predicted one, or better. <span class="tag atypical">atypical</span> Among the tenth of the pool that is least like its
predicted class.</p>"""


def image(kind: str, file: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:{kind};base64,{base64.b64encode(file).decode()}">'


def _top_tenth(values: Tensor | None) -> float:
    finite = torch.empty(0) if values is None else values[values.isfinite()]
    return float(finite.kthvalue(int(0.9 * len(finite)) + 1).values) if len(finite) else torch.inf


class Cards:
    def __init__(self, ranking: Ranking, labels: Tensor | None, pool: Previews, reference: Previews) -> None:
        self._ranking, self._labels, self._pool, self._reference = ranking, labels, pool, reference
        self._thresholds = {
            "ambiguous": (ranking.ambiguity, min(0.0, _top_tenth(ranking.ambiguity))),
            "atypical": (ranking.atypicality, _top_tenth(ranking.atypicality)),
        }

    def section(self, heading: str, positions: list[int]) -> str:
        cards = "".join(self._card(rank, position) for rank, position in enumerate(positions, 1))
        legend = LEGEND if self._ranking.ambiguity is not None else ""
        return f'<h2>{heading}</h2>{legend}<div class="cards">{cards}</div>' if positions else ""

    def _card(self, rank: int, position: int) -> str:
        ranking = self._ranking
        predicted, rival = (ranking.class_name(int(side[position])) for side in (ranking.prediction, ranking.rival))
        place = f"index {position}" + (f" · {ranking.ids[position]}" if ranking.ids else "")
        confidence = (
            "" if ranking.confidence is None or not predicted else f" ({float(ranking.confidence[position]):.0%})"
        )
        views, notes = [_view(self._pool.content(position), "this input", "own")], []
        for name, nearest in ((predicted, ranking.nearest_predicted), (rival, ranking.nearest_rival)):
            if nearest is not None and (row := int(nearest[position])) >= 0:
                if view := _view(self._reference.content(row), f"nearest {name}", "near"):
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
            tags.append(("right", "right") if correct else ("wrong", f"wrong: it is {ranking.class_name(label)}"))
        return "".join(f'<span class="tag {style}">{escape(text)}</span>' for style, text in tags)


def _view(content: Content | None, caption: str, style: str) -> str:
    if content is None:
        return ""
    label = f"<figcaption>{escape(caption)}</figcaption>"
    if isinstance(content, np.ndarray):
        return f'<figure class="{style}">{image(*compress(shrink(content, THUMBNAIL)), caption)}{label}</figure>'
    if isinstance(content, dict):
        content = ", ".join(value if name.isdigit() else f"{name}: {value}" for name, value in content.items())
    text = content if len(content) <= _MAX_TEXT else content[:_MAX_TEXT] + "…"
    return f'<figure class="{style} text">{label}<blockquote dir="auto">{escape(text)}</blockquote></figure>'
