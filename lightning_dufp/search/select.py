"""The k smallest values of each row, faster than ``topk`` on long rows."""

import math

import torch
from torch import Tensor


def smallest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the ``k`` smallest of each row, ascending, and their columns.

    Columns are dealt into lanes. The k smallest values lie in the k lanes with the smallest minima, and a minimum
    costs a tenth of what ``topk`` does, so ``topk`` sees only those lanes.
    """
    rows, columns = values.shape
    if values.device.type != "cpu" or columns < max(512, 32 * k):
        return values.topk(k, largest=False)
    lanes = 32 * math.ceil(math.sqrt(columns * k) / 32)
    depth = columns // lanes
    best_lanes = values[:, : depth * lanes].view(rows, depth, lanes).amin(1)
    best_lanes = best_lanes.topk(k, largest=False, sorted=False).indices
    candidates = (best_lanes[:, :, None] + torch.arange(0, depth * lanes, lanes)).flatten(1)
    if depth * lanes < columns:
        rest = values[:, depth * lanes :]
        rest_columns = rest.topk(min(k, rest.shape[1]), largest=False, sorted=False).indices
        candidates = torch.cat([candidates, rest_columns + depth * lanes], 1)
    found, places = values.gather(1, candidates).topk(k, largest=False)
    return found, candidates.gather(1, places)
