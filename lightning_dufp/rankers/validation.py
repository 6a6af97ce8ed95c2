"""Labelled validation inputs as one ranker sees them, and whether it does worse on them than softmax."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from lightning_dufp.bank.core import HeldOut
from lightning_dufp.rankers.calibration import MIN_FAULTS
from lightning_dufp.rankers.evidence import USABLE, Evidence, select

_CLEAR_GAP = 0.015  # In APFD.
_CHANCE = 0.05


class Validation:
    """What `Ranker.tune` learns from: labelled inputs that are not among the reference inputs.

    Attributes:
        layers: The features of all of them, on the CPU, the penultimate layer first.
        outputs: Their logits, or their predicted classes if the ranker was given only those.
        labels: Their true classes.
        device: Where the ranker's searches should run.
    """

    def __init__(self, held_out: HeldOut, device: torch.device, observe: Callable[..., Evidence]) -> None:
        self.layers, self.outputs, self.labels = held_out.layers, held_out.outputs, held_out.labels
        self.device, self._observe = device, observe

    @cached_property
    def observed(self) -> Evidence:
        return self._observe(self.layers, self.outputs, self.device)

    @cached_property
    def usable(self) -> Tensor:
        """Which inputs can be scored. `evidence` and `faults` have a row for each of those."""
        return self.observed["status"] == USABLE

    @cached_property
    def evidence(self) -> Evidence:
        """What `measure` says of them. It runs once, when this is first read."""
        return select(self.observed, self.usable)

    @cached_property
    def faults(self) -> Tensor:
        """Which of them the model gets wrong."""
        return self.evidence["prediction"] != self.labels[self.usable]


def clear_shortfall(scores: Tensor, other_scores: Tensor, faults: Tensor) -> tuple[float, float] | None:
    """The APFD of ``scores`` and of ``other_scores``, if the first is much the lower, and by more than chance.

    APFD is the faults' mean place, counted from the bottom, so the test is a paired one on their places.
    """
    from scipy import stats

    if int(faults.sum()) < MIN_FAULTS:
        return None
    ours, theirs = ((stats.rankdata(x.numpy())[faults.numpy()] - 0.5) / len(faults) for x in (scores, other_scores))
    if (theirs - ours).mean() >= _CLEAR_GAP and stats.ttest_rel(theirs, ours, alternative="greater").pvalue < _CHANCE:
        return float(ours.mean()), float(theirs.mean())
    return None
