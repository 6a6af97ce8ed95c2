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
# Each has a prior value, and a firmness with which it is held there.
_CONSTANT, _RANKS_APART, _RANKS_JOINED, _FIRMNESS = -1.5, (0.6, 0.35), (1.0, 0.0), (0.3, 20, 20)
_TRUST, _FAMILIAR_TRUST, _BARE_TRUST = (5.0, 0.3), (2.0, 1.5), (1.5, 1.0)
_RIVAL_SHARE = 0.7  # Of the belief that the prediction is wrong.
_SHARPNESS = 3.5
_NOISE = 0.7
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
        # On a pool like the validation data, faults are scattered, and likeness says less about them.
        trust, firmness = _BARE_TRUST if not layers else _FAMILIAR_TRUST if hints.is_familiar else _TRUST
        self._prior = np.array([_CONSTANT, *(_RANKS_JOINED if hints.holds_doubt else _RANKS_APART), trust])
        self._hints, self._firmness = hints, np.array([*_FIRMNESS, firmness])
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
        fault, ranks = labels[rows] != hints.prediction[rows], np.insert(hints.suspicion[rows], 0, 1, axis=1)
        # The beliefs take the labels' own fault rate, so that a surprise is about where an input lies.
        wrong = sigmoid(ranks @ fit_logistic(ranks, fault, self._prior[:3], self._firmness[:3])[0])
        correction = self._correction(rows, labels[rows], wrong) if len(rows) else np.zeros(len(labels))
        weights = fit_logistic(np.column_stack([ranks, correction[rows]]), fault, self._prior, self._firmness)[0]
        odds = weights[0] + hints.suspicion @ weights[1:3] + max(weights[3], 0) * correction
        odds[~self._scored] = np.inf
        return odds

    def _surprises(self, rows: Ints, labels: Ints, wrong: Floats, classes: Ints) -> Points:
        """Shape (rows, classes): the true one-hot label, less the belief, given the chance of being ``wrong``."""
        hints, wrong = self._hints, wrong[:, None]
        rival = _RIVAL_SHARE if self._classes > 2 else 1
        beliefs = wrong * np.where(hints.rival[rows, None] == classes, rival, (1 - rival) / max(self._classes - 2, 1))
        beliefs = np.where(hints.prediction[rows, None] == classes, 1 - wrong, beliefs)
        return ((labels[:, None] == classes) - beliefs).astype(np.float32)

    def _correction(self, rows: Ints, labels: Ints, wrong: Floats) -> Floats:
        """How far the labels lower the belief in each input's predicted class. A labelled input's own is left out."""
        correction, known, homes = np.zeros(len(self._points)), self._points[rows], self._homes[rows]
        heard, inverse = np.arange(len(rows)), None
        for number, (cell, classes, slots) in enumerate(self._cells):
            if len(rows) > self._labels_per_cell:
                nearness = known @ self._centres[number] + 2 * (homes == number)
                heard, inverse = np.argpartition(-nearness, self._labels_per_cell)[: self._labels_per_cell], None
            if inverse is None:
                inverse = np.linalg.inv(_kernel(known[heard], known[heard]) + _NOISE * np.eye(len(heard), dtype="f4"))
            surprises = self._surprises(rows[heard], labels[heard], wrong[heard], classes)
            pulls = inverse @ surprises
            likeness = _kernel(self._points[cell], known[heard])
            correction[cell] = -np.einsum("ij,ij->i", likeness, np.ascontiguousarray(pulls.T)[slots])
            own = np.flatnonzero(homes[heard] == number)
            slot = np.searchsorted(classes, self._hints.prediction[rows[heard[own]]])
            correction[rows[heard[own]]] = pulls[own, slot] / inverse[own, own] - surprises[own, slot]
        return correction
