"""The k smallest values of each row, faster than ``topk`` on long rows."""

import numpy as np
import torch
from torch import Tensor

_MAX_DEPTH = 32
_FEW, _SHORT_ROWS = 4, range(32, 4096)


def smallest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the ``k`` smallest of each row, ascending, and their columns. ``values`` may be overwritten.

    Columns are dealt into lanes. The k smallest values lie in the k lanes with the smallest minima, and a minimum
    costs a tenth of what ``topk`` does, so ``topk`` sees only those lanes.
    """
    rows, columns = values.shape
    if values.is_cpu and k <= _FEW and columns in _SHORT_ROWS and not values.is_floating_point():
        return _one_by_one(values.numpy(), k)
    # From 64 values for each one wanted, torch's ``topk`` uses a heap, which is its faster way.
    depth = min(columns // (64 * k), _MAX_DEPTH) if columns >= 256 * k else columns // (16 * k)
    if values.device.type != "cpu" or depth < 4:
        return values.topk(k, largest=False)
    lanes = columns // depth
    best_lanes = values[:, : depth * lanes].view(rows, depth, lanes).amin(1)
    best_lanes = best_lanes.topk(k, largest=False, sorted=False).indices
    candidates = (best_lanes[:, :, None] + torch.arange(0, depth * lanes, lanes)).flatten(1)
    if depth * lanes < columns:
        candidates = torch.cat([candidates, torch.arange(depth * lanes, columns).expand(rows, -1)], 1)
    found, places = values.gather(1, candidates).topk(k, largest=False)
    return found, candidates.gather(1, places)


def _one_by_one(values: np.ndarray, k: int) -> tuple[Tensor, Tensor]:
    """NumPy's ``argmin`` is vectorised and torch's is not. Each value found is hidden from the next turn."""
    flat, starts = values.reshape(-1), np.arange(0, values.size, values.shape[1])
    places, found = [], []
    for turn in range(k):
        places.append(flat.reshape(values.shape).argmin(1))
        found.append(flat[starts + places[-1]])
        if turn < k - 1:
            flat[starts + places[-1]] = np.iinfo(values.dtype).max
    return torch.from_numpy(np.stack(found, 1)), torch.from_numpy(np.stack(places, 1))
