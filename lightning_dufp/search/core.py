"""The one entry point of the search."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_dufp.search import neighbours
from lightning_dufp.search.backends import choose_backend
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.plan import choose_screen
from lightning_dufp.search.precision import full_precision
from lightning_dufp.search.rival import Radii, predicted_and_rival


class Neighbours(NamedTuple):
    """Euclidean ``distances`` (float64, ascending, at least 1e-6) and the ``rows`` at them."""

    distances: Tensor
    rows: Tensor


class Index:
    """Rows of length 1 or 0, grouped by class. A class's place among ``counts`` is its *slot*."""

    def __init__(
        self, rows: Tensor, counts: Tensor | None = None, backend: str = "auto", device: torch.device | str = "cpu"
    ) -> None:
        counts = torch.tensor([len(rows)]) if counts is None else counts
        self._index = ClassIndex(rows, counts, choose_backend(backend, torch.device(device)))
        self.device, self.backend, self.width = self._index.device, self._index.backend.name, rows.shape[1]

    def nearest(self, queries: Tensor, k: int, slots: Tensor | None = None) -> Neighbours:
        index, queries = self._index, self._index.as_queries(queries)
        with full_precision(self.device):
            if slots is None:
                squared, rows = index.nearest(queries, k)
                return _padded(squared.cpu().double().clamp_min(1e-12).sqrt(), rows.cpu(), k)
            shape, slots = slots.shape, slots.cpu().reshape(len(queries), -1)
            ordered, pairs = slots.flatten().sort(stable=True)
            present, sizes = ordered.unique_consecutive(return_counts=True)
            search = neighbours.Neighbours(index, queries, slots.to(self.device), k)
            groups = zip(present.tolist(), (pairs // slots.shape[1]).to(self.device).split(sizes.tolist()), strict=True)
            found = [_padded(*search.distances(asking, slot), k) for slot, asking in groups]
            return Neighbours(*(torch.cat(x).cpu()[pairs.argsort()].view(*shape, k) for x in zip(*found, strict=True)))

    def radii(self, queries: Tensor, ks: Tensor) -> Tensor:
        index, queries = self._index, self._index.as_queries(queries)
        with full_precision(self.device):
            radii = [index.distances(queries, int(k.max()), slot)[0].cpu()[:, k - 1].T for slot, k in enumerate(ks.T)]
        return torch.stack(radii, 2)

    def predicted_and_rival(self, queries: Tensor, predicted: Tensor, ks: Sequence[int]) -> Radii:
        index, queries, predicted = self._index, self._index.as_queries(queries), predicted.to(self.device)
        with full_precision(self.device):
            screen = choose_screen(index, queries, predicted, list(ks))
            return Radii(*(part.cpu() for part in predicted_and_rival(index, queries, predicted, list(ks), screen)))


def _padded(distances: Tensor, rows: Tensor, k: int) -> Neighbours:
    pad, short = torch.nn.functional.pad, (0, k - rows.shape[1])
    return Neighbours(pad(distances, short, value=torch.inf), pad(rows, short, value=-1))
