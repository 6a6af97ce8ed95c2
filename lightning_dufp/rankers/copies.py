"""Copies of an input are no new evidence about its pool."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_dufp.rankers.evidence import Evidence

_SIGNALS = ("log_odds", "ambiguity", "atypicality", "mean_gap")
_STEP = 1e-3  # Far above the rounding that differs between batches.
_CROWDING = 2  # So many times its even part of a class may huddle at one bank row.
_TIGHT = 0.4  # Of an input's distance to the bank.
_SLICE = 1 << 14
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

    Copies share one vote. Near-copies, such as video frames, huddle at one nearest bank row, and the votes of each
    huddle are capped. ``bank_counts`` are the rows searched in each class.
    """
    groups, sizes = group_copies(pool[name] / _STEP for name in _SIGNALS if name in pool)
    alone, slots = sizes.double().reciprocal_()[groups], pool["slot"]
    most = _CROWDING * (slots.bincount(alone, len(bank_counts)) / bank_counts + 0.5)
    rows = pool["nearest_predicted"].unique(return_inverse=True)[1]
    huddled = _huddled(pool, rows, alone)
    together = most[slots].div_(rows.bincount(alone * huddled)[rows]).clamp_max_(1).masked_fill_(~huddled, 1)
    return alone.mul_(together), together


def _huddled(pool: Evidence, rows: Tensor, votes: Tensor) -> Tensor:
    """Which inputs lie much nearer to the mean of those with the same bank row than to the bank.

    Distinct inputs that a shift pours onto one row lie further apart, and are real evidence.
    """
    parts = list(zip(*(column.split(_SLICE) for column in (pool["code"], rows, votes)), strict=True))
    totals = rows.bincount(votes)
    means = totals.new_zeros(len(totals), pool["code"].shape[1])
    for codes, own, vote in parts:
        means.index_add_(0, own, codes * (vote / totals[own])[:, None])
    apart = torch.cat([(codes - means[own]).norm(dim=1) for codes, own, _ in parts])
    return apart < _TIGHT * pool["atypicality"].exp()
