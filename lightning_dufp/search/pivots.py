"""Lower bounds from a few queries that are searched in full.

A k-th radius changes no faster than the query moves. So a pivot's radius, less the way to that pivot, bounds it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_dufp.search.bounds import Screen
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.shortlist import kth_of_pairs
from lightning_dufp.search.torch_backend import TorchBackend

_PIVOTS_ASKED = 4
_SQUARED_SLACK = 1e-4  # Covers float32 sums.


def floors_from(pivots: Tensor, squared_radii: Tensor, queries: Tensor) -> Tensor:
    """``squared_radii`` is (pivots, classes), and the result (queries, classes)."""
    norms, asked = pivots.square().sum(1), min(_PIVOTS_ASKED, len(pivots))
    squared, numbers = TorchBackend(queries.device).nearest(queries, pivots, norms, asked)
    radii, ways = (squared_radii - _SQUARED_SLACK).clamp_min(0).sqrt(), (squared + _SQUARED_SLACK).clamp_min(0).sqrt()
    return (radii[numbers] - ways[:, :, None]).amax(1).clamp_min(0)


@dataclass(frozen=True, eq=False)
class Pivots:
    """Every ``step``-th query is a pivot. ``lister`` may shorten the searches that are left."""

    index: ClassIndex
    step: int
    lister: Screen | None

    def among(self, queries: Tensor) -> Tensor:
        return queries[self.step // 2 :: self.step].contiguous()

    def lower_bounds(self, queries: Tensor, ks: list[int], skip: Tensor) -> Tensor:
        """As ``Screen.lower_bounds``."""
        pivots = self.among(queries)
        slots, asking = torch.ones(len(ks), len(pivots), device=pivots.device).nonzero().unbind(1)
        found = kth_of_pairs(self.index, self.lister, pivots, slots, asking, ks)
        return floors_from(pivots, found.squared.view(len(ks), -1).T, queries)
