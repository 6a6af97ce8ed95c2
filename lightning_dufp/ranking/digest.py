"""Hashes that tie other files to a ranking. Saving and loading the ranking does not change them."""

import hashlib
import json

import numpy as np

from lightning_dufp.ranking.table import RankingTable

_FEW = 32


def ranking_digest(ranking: RankingTable) -> str:
    """A hash of the order, the predictions and the ids. Scores are left out, because spreadsheets round them."""
    digest = hashlib.sha256(ranking.order.astype("<i8").tobytes())
    digest.update((predictions_digest(ranking) + (ids_digest(ranking) or "")).encode())
    if len(ranking.order) < _FEW or (np.diff(ranking.order) > 0).all():  # Two pools may share such an order.
        digest.update(" ".join(f"{score + 0.0:.5g}" for score in ranking.score[ranking.order].tolist()).encode())
    return digest.hexdigest()


def predictions_digest(ranking: RankingTable) -> str:
    predictions = np.where(np.isnan(ranking.score), -1, ranking.prediction)
    return hashlib.sha256(predictions.astype("<i8").tobytes()).hexdigest()


def ids_digest(ranking: RankingTable) -> str | None:
    """A hash of the ranked inputs' ids as text, if they have any."""
    if ranking.ids is None:
        return None
    skipped = np.isnan(ranking.score).tolist()
    texts = ["" if skip or name is None else str(name) for name, skip in zip(ranking.ids, skipped, strict=True)]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()
