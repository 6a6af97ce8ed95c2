"""Tiled brute-force search on any torch device."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.search.select import smallest

_CPU_TILE_VALUES = 1 << 21  # Stays in the last-level cache.
_GPU_TILE_VALUES = 1 << 26
_ONEDNN_MIN_WORK = 1 << 27  # Below this, oneDNN's set-up for a new shape costs more than it saves.
_ONEDNN_MIN_WIDTH = 128


def queries_per_tile(rows: int, device: torch.device) -> int:
    return max(256, (_CPU_TILE_VALUES if device.type == "cpu" else _GPU_TILE_VALUES) // rows)


def _affine(queries: Tensor, rows: Tensor, bias: Tensor) -> Tensor:
    """``queries @ rows.T + bias``. As a 1x1 convolution it runs in oneDNN, which beats MKL on AMD processors."""
    count, width = queries.shape
    large = width >= _ONEDNN_MIN_WIDTH and count * rows.numel() >= _ONEDNN_MIN_WORK
    if large and queries.is_cpu and queries.dtype == torch.float32 and torch.backends.mkldnn.is_available():
        image = queries.view(1, count, 1, width).permute(0, 3, 1, 2)
        return F.conv2d(image, rows.view(-1, width, 1, 1), bias).permute(0, 2, 3, 1).reshape(count, -1)
    return torch.addmm(bias, queries, rows.T)


class TorchBackend:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.name = f"torch on {device}"

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        step = queries_per_tile(len(rows), queries.device)
        if len(queries) > step:
            found = [self.nearest(part, rows, row_norms, k) for part in queries.split(step)]
            return torch.cat([part[0] for part in found]), torch.cat([part[1] for part in found])
        squared, numbers = smallest(_affine(-2 * queries, rows, row_norms), k)
        return squared.add_(torch.linalg.vecdot(queries, queries)[:, None]), numbers
