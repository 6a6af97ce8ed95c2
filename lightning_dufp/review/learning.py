"""Picks that learn from the labels."""

from collections.abc import Sequence

import numpy as np

from lightning_dufp.review.hints import Hints
from lightning_dufp.review.logistic import logit
from lightning_dufp.review.records import Floats, Ints


class Learner:
    def __init__(self, hints: Hints, layers: Sequence[np.ndarray]) -> None:
        self._hints = hints

    def odds(self, labels: Ints) -> Floats:
        rows = np.flatnonzero(labels >= 0)
        return logit(self._hints.expected_faults(rows, labels[rows] != self._hints.prediction[rows]))
