"""NSS (Huang et al., 2023): how much the most sensitive neurons move under a mild change of the image.

Departure: the change is always a shift by one pixel, where the paper draws one of several.
"""

import torch.nn.functional as F
from torch import Tensor


def mild_change(images: Tensor) -> Tensor:
    return F.pad(images, (1, 0, 0, 0), mode="replicate")[..., :-1]


def nss(features: Tensor, changed_features: Tensor, share: float = 0.1) -> Tensor:
    """The pool is in random order, so its first tenth is the sample."""
    movement = (features - changed_features).abs()
    sample = movement[: max(1, round(share * len(movement)))]
    return movement[:, sample.sum(0).topk(max(1, round(share * movement.shape[1]))).indices].sum(1)
