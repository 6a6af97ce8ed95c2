"""Brute force on any torch device."""

import torch
from torch import Tensor

from lightning_dufp.search.rows import squared_norms


class TorchBackend:
    def __init__(self, device: torch.device) -> None:
        self.device, self.name = device, f"torch on {device}"

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        squared, numbers = torch.addmm(row_norms, queries, rows.T, alpha=-2).topk(k, largest=False)
        return squared.add_(squared_norms(queries)[:, None]), numbers
