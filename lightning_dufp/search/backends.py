"""What a backend does, and which one serves a device."""

import importlib.util
import sys
from typing import Protocol

import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError
from lightning_dufp.search.faiss_backend import FaissBackend, faiss_has_gpu
from lightning_dufp.search.torch_backend import TorchBackend

BACKENDS = ("auto", "faiss", "torch")


class Backend(Protocol):
    name: str
    device: torch.device

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the ``k`` smallest squared distances from each query to ``rows``, ascending, and the rows' numbers.

        The vectors are contiguous float32 on ``device``, of length 1 or 0. ``row_norms`` are squared.
        """


def require_backend(name: str) -> None:
    if name not in BACKENDS:
        raise DuFPError(f"`backend` must be one of {', '.join(map(repr, BACKENDS))}, not {name!r}.")
    if name == "faiss" and importlib.util.find_spec("faiss") is None:
        raise DuFPError(
            "backend='faiss' needs faiss. Install lightning-dufp with its [cpu] or its [gpu] extra (not both), "
            "or use backend='torch'."
        )


def choose_backend(name: str, device: torch.device) -> Backend:
    """On a CPU "auto" is torch: it measures faster than faiss, and cannot clash with faiss's OpenMP on macOS."""
    if name == "faiss":
        return FaissBackend(device if device.type == "cuda" and faiss_has_gpu() else torch.device("cpu"))
    if name == "auto" and device.type == "cuda" and sys.platform == "linux" and faiss_has_gpu():
        return FaissBackend(device)
    return TorchBackend(device)
