"""Picks that learn from the labels. ``docs/review.md`` explains the method.

The constants were chosen on the study's validation pools.
"""

from collections.abc import Sequence

import numpy as np

from lightning_dufp.review import space
from lightning_dufp.review.hints import Hints
from lightning_dufp.review.logistic import fit_logistic, sigmoid
from lightning_dufp.review.records import Floats, Ints
from lightning_dufp.review.space import Points

# Log odds of a fault: a constant, and weights for the ranker's rank, the model's doubt and the labels' correction.
_PRIOR = np.array([-1.5, 0.4, 0.15, 3.0])
_FIRMNESS = np.array([0.3, 20, 20, 0.15])
_BARE_TRUST = 1.0  # The last weight's prior where there are no features.
_RIVAL_SHARE = 0.7  # Of the belief that the prediction is wrong.
_SHARPNESS = 2.5
_NOISE = 0.4
_CELL = 2048
_PAIRS = 12_800_000  # How many pairs of an input and a label one update may compare.
_LABELS_PER_CELL = (96, 768)


def _kernel(left: Points, right: Points) -> Points:
    """A Gaussian in the distance between unit vectors."""
    values = left @ (_SHARPNESS * right).T
    values -= _SHARPNESS
    return np.exp(values, out=values)


class Learner:
    """A Gaussian process corrects the beliefs about each input's class, and the labels decide how far to trust it.

    Each cell of the pool hears only the labels nearest to it, so time and memory grow in step with the pool. The
    result depends on the labels alone, not on the order in which they came.
    """

    def __init__(self, hints: Hints, layers: Sequence[np.ndarray], classes: int | None) -> None:
        self._hints, self._prior = hints, _PRIOR if layers else np.append(_PRIOR[:3], _BARE_TRUST)
        self._scored = np.isfinite(hints.score) | (hints.score < 0)
        self._classes = classes or int(max(hints.prediction.max(), hints.rival.max())) + 1
        rows = np.flatnonzero(hints.ranked)
        self._points = space.from_features(layers, rows) if layers else space.from_classes(hints)
        self._cells = [
            (cell, *np.unique(hints.prediction[cell], return_inverse=True))
            for cell in space.cells(self._points, rows, _CELL)
        ]
        self._centres = np.stack([self._points[cell].mean(0) for cell, *_ in self._cells])
        self._homes = np.zeros(len(hints.score), np.int32)
        for number, (cell, *_) in enumerate(self._cells):
            self._homes[cell] = number
        self._labels_per_cell = int(np.clip(_PAIRS // len(rows), *_LABELS_PER_CELL))

    def odds(self, labels: Ints) -> Floats:
        """Each input's log odds of being a fault. One that could not be scored stays first."""
        hints, rows = self._hints, np.flatnonzero((labels >= 0) & self._scored)
        correction = self._correction(rows, labels[rows]) if len(rows) else np.zeros(len(labels))
        columns = np.column_stack([np.ones(len(rows)), hints.suspicion[rows], correction[rows]])
        weights = fit_logistic(columns, labels[rows] != hints.prediction[rows], self._prior, _FIRMNESS)[0]
        odds = weights[0] + hints.suspicion @ weights[1:3] + max(weights[3], 0) * correction
        odds[~self._scored] = np.inf
        return odds

    def _surprises(self, rows: Ints, labels: Ints, classes: Ints) -> Points:
        """Shape (rows, classes): the true one-hot label, less what was believed before any label."""
        hints = self._hints
        wrong = sigmoid(_PRIOR[0] + hints.suspicion[rows] @ _PRIOR[1:3])[:, None]
        rival = _RIVAL_SHARE if self._classes > 2 else 1
        beliefs = wrong * np.where(hints.rival[rows, None] == classes, rival, (1 - rival) / max(self._classes - 2, 1))
        beliefs = np.where(hints.prediction[rows, None] == classes, 1 - wrong, beliefs)
        return ((labels[:, None] == classes) - beliefs).astype(np.float32)

    def _correction(self, rows: Ints, labels: Ints) -> Floats:
        """How far the labels lower the belief in each input's predicted class. A labelled input's own is left out."""
        correction, known, homes = np.zeros(len(self._points)), self._points[rows], self._homes[rows]
        heard, inverse = np.arange(len(rows)), None
        for number, (cell, classes, slots) in enumerate(self._cells):
            if len(rows) > self._labels_per_cell:
                nearness = known @ self._centres[number] + 2 * (homes == number)
                heard, inverse = np.argpartition(-nearness, self._labels_per_cell)[: self._labels_per_cell], None
            if inverse is None:
                inverse = np.linalg.inv(_kernel(known[heard], known[heard]) + _NOISE * np.eye(len(heard), dtype="f4"))
            surprises = self._surprises(rows[heard], labels[heard], classes)
            pulls = inverse @ surprises
            likeness = _kernel(self._points[cell], known[heard])
            correction[cell] = -np.einsum("ij,ij->i", likeness, np.ascontiguousarray(pulls.T)[slots])
            own = np.flatnonzero(homes[heard] == number)
            slot = np.searchsorted(classes, self._hints.prediction[rows[heard[own]]])
            correction[rows[heard[own]]] = pulls[own, slot] / inverse[own, own] - surprises[own, slot]
        return correction
