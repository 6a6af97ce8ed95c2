"""Gini impurity without 1 - p, so that confident inputs do not tie."""

from torch import Tensor


def split_top(probabilities: Tensor) -> tuple[Tensor, Tensor]:
    """Return the top probability, and all of them with the top one zeroed."""
    top, place = probabilities.max(1, keepdim=True)
    return top[:, 0], probabilities.scatter(1, place, 0)


def gini(probabilities: Tensor) -> Tensor:
    top, others = split_top(probabilities)
    return others.sum(1) * (1 + top) - others.square().sum(1)
