"""Nearest neighbour smoothing (Bao et al., 2023)."""

import torch
from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.rankers.base import Ranker
from lightning_dufp.rankers.evidence import Evidence
from lightning_dufp.rankers.impurity import gini
from lightning_dufp.search import Index

_NEIGHBOURS = 10
_OWN_WEIGHT = 0.5


class NNS(Ranker):
    """The Gini impurity of an input's probabilities, mixed equally with the mean of its 10 nearest in the pool.

    Neighbours are found by the cosine of the features, and are not weighted. It needs no bank, but holds the whole
    pool's features and probabilities in memory.
    """

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        assert logits is not None
        return {"features": unit_rows(layers[0]), "probabilities": logits.softmax(1)}

    def score(self, evidence: Evidence) -> Tensor:
        features, probabilities = evidence["features"], evidence["probabilities"]
        if (k := min(_NEIGHBOURS, len(features) - 1)) == 0:
            return gini(probabilities)
        index = Index(features, backend="torch")
        scores = []
        for rows in torch.arange(len(features)).split(4096):
            found = index.nearest(features[rows], k + 1).rows
            # Among duplicates an input need not be its own nearest, so it is moved last by number.
            others = found.gather(1, (found == rows[:, None]).int().argsort(stable=True))[:, :k]
            scores.append(gini(_OWN_WEIGHT * probabilities[rows] + (1 - _OWN_WEIGHT) * probabilities[others].mean(1)))
        return torch.cat(scores)
