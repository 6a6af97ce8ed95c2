"""The two radii that DuFP needs, found without searching the classes that a bound rules out."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_dufp.search.bounds import Screen
from lightning_dufp.search.costs import Costs
from lightning_dufp.search.index import MIN_RADIUS, ClassIndex
from lightning_dufp.search.pivots import Pivots
from lightning_dufp.search.shortlist import kth_of_pairs

_ROUND_SIZES = (1, 1, 2)  # The most promising classes go first: each better rival rules out more of the rest.
_TIE_MARGIN = 1 + 1e-5


class Radii(NamedTuple):
    """``radius`` (float64) and ``nearest`` (bank rows) have two columns: the predicted class, then the rival."""

    rival: Tensor
    radius: Tensor
    nearest: Tensor


def predicted_and_rival(
    index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int], screen: Screen | Pivots | None
) -> Radii:
    """The rival maximises ``log k - width * log r``, so it minimises its *reach*, ``r / k ** (1 / width)``."""
    count, classes, device = len(queries), len(ks), index.device
    scale = torch.tensor(ks, dtype=torch.float64, device=device).pow(-1 / index.width)
    own = torch.zeros(count, classes, dtype=torch.bool, device=device).scatter_(1, predicted[:, None], True)
    reach = torch.full((count, classes), torch.inf, dtype=torch.float64, device=device)
    ends = torch.empty(2, count, classes, dtype=torch.int32, device=device)
    lister = screen.lister if isinstance(screen, Pivots) else screen

    def search(wanted: Tensor) -> None:
        slots, asking = wanted.T.nonzero().unbind(1)
        if len(slots):
            found = kth_of_pairs(index, lister, queries, slots, asking, ks)
            reach[asking, slots] = found.squared.double().clamp_min(MIN_RADIUS**2).sqrt() * scale[slots]
            ends[:, asking, slots] = torch.stack([found.kth, found.nearest]).int()
            reach.scatter_(1, predicted[:, None], torch.inf)

    if screen is None:
        search(torch.ones_like(own))
    else:
        floor = screen.lower_bounds(queries, ks, predicted).mul_(scale.float()).masked_fill_(own, torch.inf)
        for turn, size in enumerate((*_ROUND_SIZES, classes)):
            wanted = floor < reach.amin(1, keepdim=True).float() * _TIE_MARGIN
            if size < classes and (turn == 0 or Costs(index, count, ks).worth_a_round(int(wanted.sum()))):
                wanted &= torch.zeros_like(own).scatter_(1, floor.topk(size, largest=False).indices, True)
            search(wanted | own if turn == 0 else wanted)
            floor.masked_fill_(wanted, torch.inf)

    rival = reach.argmin(1)
    kth, nearest = ends.gather(2, torch.stack([predicted, rival], 1).expand(2, -1, -1)).long()
    squared = torch.stack([index.squared_distance(queries, numbers) for numbers in kth.unbind(1)], 1)
    return Radii(rival, squared.double().sqrt().clamp_min(MIN_RADIUS), nearest)
