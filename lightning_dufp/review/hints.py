"""What a ranking says of each input's chance to be a fault, before any label."""

from functools import cached_property

import numpy as np

from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review.logistic import fit_logistic, logit, sigmoid
from lightning_dufp.review.records import Floats, Ints, Mask

_CLASSES = 20  # The most often predicted ones get a fault rate of their own.


def _ranks(values: Floats) -> Floats:
    """From near 0 for the highest value to near 1 for the lowest. Equal values share a rank."""
    _, groups, counts = np.unique(-values, return_inverse=True, return_counts=True)
    return ((counts.cumsum() - counts / 2) / max(len(values), 1))[groups]


class Hints:
    """Every array but ``order`` is by pool position."""

    def __init__(self, ranking: RankingTable) -> None:
        self._ranking = ranking
        self.order: Ints = ranking.order
        self.prediction: Ints = ranking.prediction
        self.rival: Ints = ranking.rival
        self.score: Floats = ranking.score
        self.ranked: Mask = ~np.isnan(self.score)
        self.holds_doubt = ranking.ranker == "FusedDuFP"  # Its score has weighed the model's doubt already.
        self.is_familiar = ranking.fault_probability is not None and not ranking.drifted

    @cached_property
    def ranks(self) -> Floats:
        """Shape (positions, 2): the rank by the ranker's score, and by the model's own doubt where that is known."""
        confidence = self._ranking.confidence
        doubt = self.score if confidence is None else -np.nan_to_num(np.asarray(confidence, np.float64))
        ranks = np.full((len(self.score), 2), 0.5)
        ranks[self.ranked] = np.stack([_ranks(values[self.ranked]) for values in (self.score, doubt)], 1)
        return ranks

    @cached_property
    def suspicion(self) -> Floats:
        """The ranks on the scale of log odds."""
        return -logit(self.ranks, 1e-3)

    def expected_faults(self, rows: Ints, fault: Mask) -> Floats:
        """Each input's chance to be a fault, as fitted on ``rows``. A row's own label has no part in its chance."""
        classes, counts = np.unique(self.prediction[self.ranked], return_counts=True)
        common = classes[np.argsort(-counts, kind="stable")[:_CLASSES]]
        columns = np.column_stack([np.ones(len(rows)), self.suspicion[rows], self.prediction[rows, None] == common])
        prior = np.array([-1.5, 0.3, 0.3, *[0] * len(common)])
        weights, left_out = fit_logistic(columns, fault, prior, np.array([0.2, 6, 6, *[2] * len(common)]))
        by_class = np.zeros(classes.max() + 2)
        by_class[common] = weights[3:]
        odds = weights[0] + self.suspicion @ weights[1:3] + by_class[self.prediction]
        odds[rows] = left_out
        return sigmoid(odds) * self.ranked
