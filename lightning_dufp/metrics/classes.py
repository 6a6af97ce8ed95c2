"""torchmetrics classes for APFD and TRC."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_dufp.metrics.functional import apfd, check_shapes, trc
from lightning_dufp.ranking.curve import budget_count


class _FaultMetric(Metric):
    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0

    scores: list[Tensor]
    faults: list[Tensor]

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("scores", default=[], dist_reduce_fx="cat")
        self.add_state("faults", default=[], dist_reduce_fx="cat")

    def update(self, scores: Tensor, faults: Tensor) -> None:
        """Add a batch. Both have the shape (inputs,); a higher score is tested earlier."""
        scores, faults = check_shapes(scores, faults)
        # Kept as the bits of float64s, which an Apple GPU can hold, and a module's change of dtype leaves alone.
        for state, values in ((self.scores, scores), (self.faults, faults)):
            state.append(values.contiguous().view(torch.int64).to(self.device, copy=True))

    def sync(self, *args: Any, **kwargs: Any) -> None:
        """Gather from all processes. One with no batch must send the same dtype as the rest, or gloo aborts."""
        self._never_empty()
        super().sync(*args, **kwargs)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one value or several with matplotlib; by default the current one. Returns the figure and axes."""
        return self._plot(val, ax)

    def _apply(self, *args: Any, **kwargs: Any) -> Module:
        """torchmetrics moves the last results with the module, and an Apple GPU refuses float64."""
        self._computed = self._forward_cache = None
        return super()._apply(*args, **kwargs)

    def _never_empty(self) -> None:
        for state in (self.scores, self.faults):
            if isinstance(state, list) and not state:
                state.append(torch.empty(0, dtype=torch.int64, device=self.device))

    def _measure(self, measure: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        self._never_empty()
        value = measure(*(dim_zero_cat(state).cpu().view(torch.float64) for state in (self.scores, self.faults)))
        return (value.float() if self.device.type == "mps" else value).to(self.device)


class APFD(_FaultMetric):
    """Average percentage of fault detection, over batches and processes. The function `apfd` gives its formula.

    Example:
        >>> metric = APFD()
        >>> metric.update(torch.tensor([0.9, 0.1, 0.5, 0.3]), torch.tensor([1, 0, 0, 1]))
        >>> metric.compute().item()
        0.625
    """

    def compute(self) -> Tensor:
        return self._measure(apfd)


class TRC(_FaultMetric):
    """Test relative coverage: the faults among the first B inputs, over the most that B inputs could hold.

    Args:
        budget: B as a count (an int), or as a fraction of all inputs seen (a float).

    Example:
        >>> TRC(budget=2)(torch.tensor([0.9, 0.1, 0.5, 0.3]), torch.tensor([1, 0, 0, 1])).item()
        0.5
    """

    def __init__(self, budget: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        budget_count(budget, 1)
        self.budget = budget

    def compute(self) -> Tensor:
        return self._measure(partial(trc, budget=self.budget))
