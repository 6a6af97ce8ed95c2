"""A short summary of each pool input's features. ``docs/formats.md`` describes it."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.ranking.sketch_file import write_sketch

__all__ = ["sketch_rows", "write_sketch"]

_VALUES = 240
_MAX_BLOCKS = 8


@lru_cache(maxsize=32)
def _shuffle(width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """An order and a sign for each column. They come from a hash, so no seed or library version changes them."""
    noise = np.frombuffer(hashlib.shake_128(b"lightning_dufp sketch").digest(8 * width), "<u8")
    signs = (noise & np.uint64(1)).astype(np.float32) * 2 - 1
    return torch.from_numpy(noise.argsort(kind="stable")).to(device), torch.from_numpy(signs).to(device)


def _fold(layer: Tensor, width: int) -> Tensor:
    """A count sketch: columns are added up in groups, with random signs, which keeps distances on average."""
    rows = layer.detach().flatten(1).float()
    if rows.shape[1] > width:
        order, signs = _shuffle(rows.shape[1], rows.device)
        rows = rows.index_select(1, order).mul_(signs)
    groups = -(-rows.shape[1] // width)
    folded = F.pad(rows, (0, groups * width - rows.shape[1])).view(len(rows), groups, width).sum(1)
    return (folded / folded.abs().amax(1, keepdim=True) * 127).nan_to_num_(0, 0, 0).round_().to(torch.int8)


def sketch_rows(layers: Sequence[Tensor]) -> Tensor:
    """Summarise a chunk of inputs in at most 241 bytes each. A row depends on its own input alone.

    Args:
        layers: Features of shape (inputs, width) for each layer, the penultimate first.

    Returns:
        int8 rows on the layers' device: the number of layers, and then a block of equal width for each.
    """
    layers = layers[:_MAX_BLOCKS]
    width = min(_VALUES // len(layers), max(layer.shape[1:].numel() for layer in layers))
    blocks = [_fold(layer, width) for layer in layers]
    return torch.cat([torch.full_like(blocks[0][:, :1], len(blocks)), *blocks], 1)
