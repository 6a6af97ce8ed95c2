"""What the page is told about one input."""

import base64
import math
import threading

import numpy as np

from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.reporting.contents import SMALL_PICTURE, Content, compress
from lightning_dufp.reporting.previews import Previews

Json = dict[str, object]


def _as_json(content: Content | None) -> Json | None:
    if isinstance(content, np.ndarray):
        kind, file = compress(content)
        small = content.shape[0] * content.shape[1] <= SMALL_PICTURE
        return {"picture": f"data:{kind};base64,{base64.b64encode(file).decode()}", "small": small}
    if isinstance(content, dict):
        return {"values": list(content.items())}
    return None if content is None else {"text": content}


class Cards:
    def __init__(self, ranking: RankingTable, pool: Previews, reference: Previews) -> None:
        self._ranking, self._pool, self._reference = ranking, pool, reference
        self._reading = threading.Lock()  # A user's data set need not bear two readers.

    def card(self, position: int, blind: bool) -> Json:
        """A ``blind`` card says nothing of the model's opinion."""
        ranking = self._ranking
        name = ranking.ids[position] if ranking.ids else None
        card: Json = {"position": position, "id": None if name is None else str(name)}
        card["content"], card["error"] = self._read(self._pool, position)
        if blind:
            return card
        sides = {
            "predicted": (ranking.prediction, ranking.nearest_predicted),
            "rival": (ranking.rival, ranking.nearest_rival),
        }
        for role, (classes, nearest) in sides.items():
            side: Json = {"label": int(classes[position])}
            if nearest is not None and (row := int(nearest[position])) >= 0:
                side |= {"row": row, "nearest": self._read(self._reference, row)[0]}
            if role == "predicted" and ranking.confidence is not None:
                confidence = float(ranking.confidence[position])
                side |= {"confidence": confidence} if math.isfinite(confidence) else {}
            card[role] = side if classes[position] >= 0 else None
        return card

    def _read(self, previews: Previews, position: int) -> tuple[Json | None, str | None]:
        try:
            with self._reading:
                return _as_json(previews.content(position)), None
        except Exception as error:  # One unreadable input must not end the labelling.
            return None, f"Reading it failed with {type(error).__name__}: {error}"
