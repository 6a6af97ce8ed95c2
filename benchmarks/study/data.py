"""Labelled inputs, and the splits of a data set."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

Inputs = Any  # A tensor (images are in [0, 1]), or a list of texts.


def take(inputs: Inputs, rows: Tensor) -> Inputs:
    return inputs[rows] if isinstance(inputs, Tensor) else [inputs[row] for row in rows.tolist()]


@dataclass
class Split:
    """Labelled inputs; also a torch data set."""

    inputs: Inputs
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, row: int) -> tuple[Any, Tensor]:
        return self.inputs[row], self.labels[row]

    def subset(self, rows: Tensor) -> "Split":
        return Split(take(self.inputs, rows), self.labels[rows])

    def hold_out(self, size: int) -> tuple["Split", "Split"]:
        """Return the rest and ``size`` random rows; the same ones at every call."""
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
        return self.subset(order[size:]), self.subset(order[:size])


@dataclass
class Data:
    """``shifted`` names the inputs that differ from the training set for real reasons: a later month, another site."""

    train: Split
    test: Split
    shifted: dict[str, Split] = field(default_factory=dict)


def thinned(labels: Tensor, shares: Tensor, seed: int = 0) -> Tensor:
    """The rows that are left, in order, when class c keeps ``shares[c]`` of its own."""
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
    by_class = [order[labels[order] == label] for label in range(len(shares))]
    kept = [rows[: round(len(rows) * share)] for rows, share in zip(by_class, shares.tolist(), strict=True)]
    return torch.cat(kept).sort().values
