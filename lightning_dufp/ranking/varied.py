"""Picks that do not spend the budget on near-duplicates."""

import torch
from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.search import full_precision

_NEAR = 0.15  # Of the median distance between suspects.
_BLOCK = 1024


def pick_varied(order: Tensor, features: Tensor, count: int, done: Tensor | None = None) -> Tensor:
    """Walk down ``order``, and pass over an input that is near one already picked, or one in ``done``.

    If the pool runs out first, the best of those passed over fill the budget.
    """
    if count == 0 or len(order) < 2:
        return order[:count].clone()

    def rows(positions: Tensor) -> Tensor:
        return unit_rows(features[positions.to(features.device)].cpu().nan_to_num(0, 0, 0))

    with full_precision(torch.device("cpu")):
        suspects = order[: max(_BLOCK, len(order) // 10)]
        radius = max(_NEAR * float(torch.pdist(rows(suspects[:: len(suspects) // _BLOCK + 1])).median()), 2e-3)
        picked: list[int] = []
        picked_rows = [] if done is None else [rows(part) for part in done.split(_BLOCK)]
        for block in order.split(_BLOCK):
            vectors = rows(block)
            free = torch.ones(len(block), dtype=torch.bool)
            for earlier in picked_rows:
                free &= (torch.cdist(vectors, earlier) > radius).all(1)
            apart, open_rows, taken = (torch.cdist(vectors, vectors) > radius).numpy(), free.numpy(), []
            for row in range(len(block)):
                if open_rows[row]:
                    taken.append(row)
                    open_rows &= apart[row]
            picked += block[taken].tolist()
            picked_rows.append(vectors[taken])
            if len(picked) >= count:
                break
    chosen = torch.tensor(picked[:count], dtype=torch.int64)
    return torch.cat([chosen, order[~torch.isin(order, chosen)][: count - len(chosen)]])
