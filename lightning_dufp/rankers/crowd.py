"""What the rest of the pool says about each input's predicted class. It takes two passes, and no search."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

CLASS_PRIOR = 10  # A class's mean is shrunk as if it had so many more, ordinary, inputs.
_CONSTANT = 3.0  # The head's intercept is the weight of this column, so the ridge hardly holds it back.
_RIDGE = 1.0
_SLICE = 1 << 14


class Crowd(NamedTuple):
    """Each has one number for each input, and is higher for a likelier fault.

    A drifted model pours what it does not know into a few classes. Their means move the most (``displacement``), and
    the inputs that move them lie furthest that way (``pull``). ``dissent`` is high where a linear head, fitted to the
    other inputs' predicted classes, would not give this input its own.
    """

    displacement: Tensor
    pull: Tensor
    dissent: Tensor


def ask_crowd(codes: Tensor, slots: Tensor, means: Tensor, votes: Tensor, with_copies: Tensor) -> Crowd:
    """``codes`` are the inputs' short vectors, ``slots`` their predicted classes, and ``means`` those of the bank.

    Each input counts for its ``votes``, and ``with_copies`` for that of all its copies together.
    """
    parts = list(zip(*(column.split(_SLICE) for column in (codes, slots, votes, with_copies)), strict=True))
    means, width = F.pad(means.double(), (0, 1), value=_CONSTANT), codes.shape[1] + 1
    sums, gram = torch.zeros_like(means), _RIDGE * torch.eye(width, dtype=torch.float64)
    for part, own, vote, _ in parts:
        rows = F.pad(part.double(), (0, 1), value=_CONSTANT)
        counted = rows * vote[:, None]
        sums.index_add_(0, own, counted)
        gram.addmm_(rows.T, counted)

    counts = slots.bincount(votes, len(means))[:, None]
    moved = sums - counts * means
    common = moved.sum(0) / counts.sum()  # A shift of the whole pool singles out no input.
    own_move = (moved - counts * common) / (counts + CLASS_PRIOR)
    level = ((means + common + own_move) * own_move).sum(1)
    inverse = torch.linalg.inv(gram)

    pulls, dissents = [], []
    for part, own, _, left_out in parts:
        rows = F.pad(part.double(), (0, 1), value=_CONSTANT)
        solved = rows @ inverse
        fitted, leverage = torch.linalg.vecdot(solved, sums[own]), torch.linalg.vecdot(solved, rows)
        dissents.append((1 - fitted) / (1 - left_out * leverage))  # The residual of a fit without it and its copies.
        pulls.append(torch.linalg.vecdot(rows, own_move[own]) - level[own])
    return Crowd((moved / (counts + CLASS_PRIOR)).norm(dim=1)[slots], torch.cat(pulls), torch.cat(dissents))
