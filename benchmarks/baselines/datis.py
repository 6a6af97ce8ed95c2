"""The second stage of DATIS (Li et al., 2024): among the top suspects, prefer those far from their fellows."""

import torch
import torch.nn.functional as F
from torch import Tensor


def datis_select(order: Tensor, features: Tensor, budget: int) -> Tensor:
    """``order`` is that of ``lightning_dufp.rankers.DATIS``."""
    multiple, weight = (3, 0.3) if budget <= 0.01 * len(order) else (2, 0.2)
    kept = order[: multiple * budget]
    points = F.normalize(features[kept])
    k = min(budget, 100, len(kept) - 1)
    apart = torch.cdist(points, points).topk(k + 1, largest=False).values[:, 1:].mean(1)
    mixed = (1 - weight) * torch.arange(len(kept)) + weight * apart.argsort(descending=True, stable=True).argsort()
    return kept[mixed.argsort(stable=True)[:budget]]
