"""Copies of an input are no new evidence about its pool."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_dufp.rankers.evidence import Evidence

_SIGNALS = ("log_odds", "ambiguity", "atypicality", "mean_gap")
_STEP = 1e-3  # Far above the rounding that differs between batches.
_CROWDING = 4  # So many times its even part of a class may gather at one bank row.
_MIXER = 0x2545F4914F6CDD1D


def group_copies(columns: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Group the rows whose ``columns`` round to the same integers. Return each row's group, and the groups' sizes."""
    key = torch.zeros((), dtype=torch.int64)
    for column in columns:
        key = (key + column.double().nan_to_num().clamp_(-1e18, 1e18).round_().long()).mul_(_MIXER)  # It wraps round.
    _, groups, sizes = key.unique(return_inverse=True, return_counts=True)
    return groups, sizes


def votes(pool: Evidence, bank_counts: Tensor) -> tuple[Tensor, Tensor]:
    """How much each of FusedDuFP's inputs counts in the pool's statistics: alone, and together with its copies.

    Copies share one vote. Near-copies, such as video frames, have the same nearest bank row, so the votes at each row
    are capped. ``bank_counts`` are the rows searched in each class.
    """
    groups, sizes = group_copies(pool[name] / _STEP for name in _SIGNALS if name in pool)
    alone, slots = sizes.double().reciprocal_()[groups], pool["slot"]
    most = _CROWDING * (slots.bincount(alone, len(bank_counts)) / bank_counts + 0.5)
    rows = pool["nearest_predicted"].unique(return_inverse=True)[1]
    together = most[slots].div_(rows.bincount(alone)[rows]).clamp_max_(1)
    return alone.mul_(together), together
