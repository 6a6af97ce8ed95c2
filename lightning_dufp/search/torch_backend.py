"""Tiled brute-force search on any torch device."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.search.select import smallest

_CPU_TILE_VALUES = 6 << 20  # Below the 32 MB from which the allocator maps fresh pages for every tile.
_GPU_TILE_VALUES = 1 << 26
_ONEDNN_MIN_WORK = 1 << 25  # Below this, oneDNN's set-up for a new shape costs more than it saves.
_LIFT = 1.01  # At least any query's squared norm.


def queries_per_tile(queries: Tensor, rows: int, cpu_values: int = _CPU_TILE_VALUES) -> int:
    """An even split, which leaves no sliver at the end."""
    most = max(256, (cpu_values if queries.is_cpu else _GPU_TILE_VALUES) // rows)
    return math.ceil(len(queries) / math.ceil(len(queries) / most))


def product(queries: Tensor, rows: Tensor, bias: Tensor | None = None) -> Tensor:
    """``queries @ rows.T + bias``. As a 1x1 convolution it runs in oneDNN, which beats MKL on AMD processors."""
    count, width = queries.shape
    large = count * rows.numel() >= _ONEDNN_MIN_WORK
    if large and queries.is_cpu and queries.dtype == torch.float32 and torch.backends.mkldnn.is_available():
        image = queries.view(1, count, 1, width).permute(0, 3, 1, 2)
        return F.conv2d(image, rows.view(-1, width, 1, 1), bias).permute(0, 2, 3, 1).reshape(count, -1)
    return F.linear(queries, rows, bias)


def as_bits(values: Tensor) -> Tensor:
    """Floats of one sign order in size as their bits do, and integers compare several times faster."""
    return values.view({2: torch.int16, 4: torch.int32, 8: torch.int64}[values.element_size()])


def least_products(queries: Tensor, rows: Tensor, k: int, bias: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """For each query, the ``k`` products that are least as bits, ascending, and their rows."""
    # Made beforehand: results that lay between the tiles would keep the allocator from reusing a tile's memory.
    values, numbers = queries.new_empty(len(queries), k), queries.new_empty(len(queries), k, dtype=torch.int64)
    step = queries_per_tile(queries, len(rows))
    for part in (slice(at, at + step) for at in range(0, len(queries), step)):
        as_bits(values)[part], numbers[part] = smallest(as_bits(product(queries[part], rows, bias)), k)
    return values, numbers


def bias_of(row_norms: Tensor) -> Tensor:
    """Added to a query's products, this makes them all negative, and nearer to zero for nearer rows."""
    return (row_norms + _LIFT).div_(-2)


def as_squared(biased: Tensor, query_norms: Tensor) -> Tensor:
    return torch.sub(query_norms - _LIFT, biased, alpha=2)


class TorchBackend:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.name = f"torch on {device}"

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        values, numbers = least_products(queries, rows, k, bias_of(row_norms))
        return as_squared(values, torch.linalg.vector_norm(queries, dim=1, keepdim=True).square_()), numbers
