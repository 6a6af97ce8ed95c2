"""FAST (Chen et al., 2024): Gini after zeroing the features that matter least to the predicted class.

Departure: at most 200 training inputs of each class judge the features, and only the penultimate layer is masked.
"""

import torch
from torch import Tensor, nn

from lightning_dufp.rankers.softmax import gini

_MAX_PER_CLASS = 200


@torch.no_grad()
def fit_masks(head: nn.Linear, features: Tensor, labels: Tensor, share: float = 0.05) -> Tensor:
    """Return (classes, width), with 0 at the features to drop."""
    logits = head(features)
    confidence, predicted = logits.softmax(1).max(1)
    masks = torch.ones_like(head.weight)
    for label, mask in enumerate(masks):
        rows = ((labels == label) & (predicted == label) & (confidence > 0.9)).nonzero()[:_MAX_PER_CLASS, 0]
        if len(rows):
            without_each = logits[rows, None] - features[rows, :, None] * head.weight.T
            kept_confidence = without_each.softmax(2)[..., label].mean(0)
            mask[kept_confidence.topk(max(1, round(share * len(mask)))).indices] = 0
    return masks


@torch.no_grad()
def fast(head: nn.Linear, masks: Tensor, features: Tensor) -> Tensor:
    return gini(head(features * masks[head(features).argmax(1)]).double().softmax(1))
