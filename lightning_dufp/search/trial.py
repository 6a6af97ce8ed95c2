"""A few queries against a few rows of every class, to estimate what a screen would rule out."""

from functools import cached_property

import torch
from torch import Tensor

from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.pivots import floors_from

_SAMPLE_ROWS, _SAMPLE_QUERIES = 1024, 48
_FLATTERY = 2.0  # Neighbours are further apart in a sample, so a projection's error there seems to matter less.


class Trial:
    def __init__(self, index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int]) -> None:
        self._k = min(sorted(ks)[len(ks) // 2], 32)
        each = max(_SAMPLE_ROWS // len(ks), 4 * self._k - 2)
        counts, starts = (torch.tensor(x, device=index.device)[:, None] for x in (index.counts, index.starts[:-1]))
        rows = index.gather((starts + torch.arange(each, device=index.device) * counts // each).flatten())
        asked = slice(0, None, len(queries) // _SAMPLE_QUERIES + 1)
        self.centre = rows.mean(0)
        self._asked, self._own = queries[asked].contiguous(), predicted[asked, None]
        self._queries, self._rows = self._asked - self.centre, rows.sub_(self.centre)
        self._norms = [torch.linalg.vector_norm(x, dim=1, keepdim=True).square() for x in (self._queries, self._rows)]
        self._shares = counts[:, 0] / counts.sum()
        self._products = self._queries @ self._rows.T

    @cached_property
    def directions(self) -> float:
        """In about how many directions the features vary: the participation ratio of their covariance."""
        return float(self._norms[0].mean() * self._norms[1].mean() / self._products.square().mean().clamp_min(1e-30))

    def principal_directions(self, count: int) -> Tensor:
        """Subspace iteration. Its first columns converge first, so any prefix serves as a basis."""
        rows = self._rows
        start = torch.randn(len(rows), count, generator=torch.Generator().manual_seed(0), dtype=rows.dtype)
        basis = torch.linalg.qr(rows.T @ start.to(rows.device)).Q
        return torch.linalg.qr((rows.T @ (rows @ basis)).double()).Q.float()

    def share_after_screen(self, basis: Tensor | None, deep: bool) -> float:
        """The share of the bank that is left to search."""
        products = self._products
        if basis is not None:
            along = [x @ basis for x in (self._queries, self._rows)]
            left = [(n - a.square().sum(1, True)).clamp_min(0).sqrt() for n, a in zip(self._norms, along, strict=True)]
            products = products.lerp(along[0] @ along[1].T + left[0] * left[1].T, _FLATTERY)
        return self._share(self._rival_radii(products, self._k if deep else 1) <= 1.01 * self._to_beat + 1e-3)

    def share_after_pivots(self, pivots: Tensor) -> float:
        squared = torch.cdist(pivots - self.centre, self._rows).square().view(len(pivots), len(self._shares), -1)
        floors = floors_from(pivots, squared.topk(self._k, largest=False).values[:, :, -1], self._asked)
        return self._share(floors.square() <= self._to_beat)

    @cached_property
    def _to_beat(self) -> Tensor:
        return self._rival_radii(self._products, self._k).amin(1, keepdim=True)

    def _rival_radii(self, products: Tensor, k: int) -> Tensor:
        squared = (self._norms[0] + self._norms[1].T - 2 * products).view(len(products), len(self._shares), -1)
        return (squared.amin(2) if k == 1 else squared.kthvalue(k).values).scatter_(1, self._own, torch.inf)

    def _share(self, still_open: Tensor) -> float:
        return float((still_open.scatter_(1, self._own, True) * self._shares).sum(1).mean())
