"""RTS (Sun et al., 2023): suspicious inputs, then noisy ones, then correct ones, each covering probability bins.

Departures: the five nearest training images are found by pixel distance before SSIM is taken, and an input is noisy
if it is less like its neighbours than 95 % of the validation images are.
"""

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.image import structural_similarity_index_measure

SUSPICIOUS, NOISY, CORRECT = 0, 1, 2
_NEIGHBOURS, _BINS = 5, 100


def nearest(queries: Tensor, rows: Tensor) -> Tensor:
    parts = queries.flatten(1).split(500)
    return torch.cat([torch.cdist(part, rows.flatten(1)).topk(_NEIGHBOURS, largest=False).indices for part in parts])


def likeness(images: Tensor, train_images: Tensor, neighbours: Tensor) -> Tensor:
    options = {"gaussian_kernel": False, "kernel_size": 7, "reduction": "none", "data_range": 1.0}
    each = [structural_similarity_index_measure(images, train_images[rows], **options) for rows in neighbours.T]
    return torch.stack(each).mean(0)


def groups(predicted: Tensor, image_labels: Tensor, output_labels: Tensor, noisy: Tensor) -> Tensor:
    """The labels are those of each input's nearest training images, and of its nearest probability vectors."""
    agree = [(labels == predicted[:, None]).sum(1) >= 0.8 * _NEIGHBOURS for labels in (image_labels, output_labels)]
    return torch.where(noisy, NOISY, torch.where(agree[0] & agree[1], CORRECT, SUSPICIOUS))


def rts_order(probabilities: np.ndarray, group: np.ndarray) -> list[int]:
    count, classes = probabilities.shape
    predicted = probabilities.argmax(1)
    cells = (predicted[:, None] * classes + np.arange(classes)) * _BINS + (probabilities * _BINS).astype(int).clip(
        0, _BINS - 1
    )
    cells = cells[np.arange(classes) != predicted[:, None]].reshape(count, -1)
    by_doubt, order = np.argsort(probabilities.max(1), kind="stable"), []
    for kind in (SUSPICIOUS, NOISY, CORRECT):
        waiting, uncovered = by_doubt[group[by_doubt] == kind], np.ones(classes * classes * _BINS, dtype=bool)
        while len(waiting) and (gains := uncovered[cells[waiting]].sum(1)).max() > 0:
            order.append(int(waiting[gains.argmax()]))
            uncovered[cells[order[-1]]] = False
            waiting = np.delete(waiting, gains.argmax())
        order += waiting.tolist()
    return order
