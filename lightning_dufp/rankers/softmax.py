"""Rankers that need only the logits. All work in float64 and avoid 1 - p, so confident inputs do not tie."""

from abc import abstractmethod

import torch
from torch import Tensor

from lightning_dufp.rankers.base import Ranker
from lightning_dufp.rankers.evidence import Evidence
from lightning_dufp.rankers.impurity import gini, split_top


class _SoftmaxRanker(Ranker):
    needs_features = False

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        assert logits is not None
        return {"score": self._uncertainty(logits.softmax(1))}

    @abstractmethod
    def _uncertainty(self, probabilities: Tensor) -> Tensor: ...


class DeepGini(_SoftmaxRanker):
    """The Gini impurity, 1 - sum(p ** 2) (Feng et al., 2020). ``features`` may be ``None``.

    >>> DeepGini().rank(None, torch.tensor([[9.0, 0.0], [-1.0, -1.0]])).order
    tensor([1, 0])
    """

    def _uncertainty(self, probabilities: Tensor) -> Tensor:
        return gini(probabilities)


class MaxP(_SoftmaxRanker):
    """1 - max(p). ``features`` may be ``None``."""

    def _uncertainty(self, probabilities: Tensor) -> Tensor:
        return split_top(probabilities)[1].sum(1)


class Margin(_SoftmaxRanker):
    """The second probability less the first, plus 1: near -1, floats would tie. ``features`` may be ``None``."""

    def _uncertainty(self, probabilities: Tensor) -> Tensor:
        others = split_top(probabilities)[1]
        return others.sum(1) + others.amax(1)


class Entropy(_SoftmaxRanker):
    """-sum(p * log(p)). ``features`` may be ``None``."""

    def _uncertainty(self, probabilities: Tensor) -> Tensor:
        top, others = split_top(probabilities)
        return torch.special.entr(others).sum(1) - top * torch.log1p(-others.sum(1))
