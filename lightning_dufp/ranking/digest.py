"""Hashes that tie other files to a ranking. Saving and loading the ranking does not change them."""

import hashlib
import json

import numpy as np

from lightning_dufp.ranking.core import Ranking


def ranking_digest(ranking: Ranking) -> str:
    """A hash of the scores, the predictions and the ids."""
    score = np.asarray(ranking.score)
    with np.errstate(over="ignore"):
        rounded = np.where(np.isnan(score), -np.inf, score).astype("<f4") + np.float32(0)  # -0 becomes 0.
    parts = (rounded.tobytes(), predictions_digest(ranking).encode(), (ids_digest(ranking) or "").encode())
    return hashlib.sha256(b"".join(parts)).hexdigest()


def predictions_digest(ranking: Ranking) -> str:
    predictions = np.where(np.isnan(np.asarray(ranking.score)), -1, np.asarray(ranking.prediction))
    return hashlib.sha256(predictions.astype("<i8").tobytes()).hexdigest()


def ids_digest(ranking: Ranking) -> str | None:
    """A hash of the ranked inputs' ids as text, if they have any."""
    if ranking.ids is None:
        return None
    skipped = np.isnan(np.asarray(ranking.score)).tolist()
    texts = ["" if skip or name is None else str(name) for name, skip in zip(ranking.ids, skipped, strict=True)]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()
