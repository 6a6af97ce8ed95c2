"""torchmetrics classes for APFD and TRC."""

from typing import Any

import torch
from torch import Tensor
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
        self.scores.append(scores.clone())
        self.faults.append(faults.clone())

    def sync(self, *args: Any, **kwargs: Any) -> None:
        """Gather from all processes. One with no batch must send the same dtype as the rest, or gloo aborts."""
        self._never_empty()
        super().sync(*args, **kwargs)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one value or several with matplotlib; by default the current one. Returns the figure and axes."""
        return self._plot(val, ax)

    def _never_empty(self) -> None:
        for state in (self.scores, self.faults):
            if isinstance(state, list) and not state:
                state.append(
                    torch.empty(0, dtype=torch.float64, device="cpu" if self.device.type == "mps" else self.device)
                )

    def _seen(self) -> tuple[Tensor, Tensor]:
        self._never_empty()
        return dim_zero_cat(self.scores), dim_zero_cat(self.faults)


class APFD(_FaultMetric):
    """Average percentage of fault detection, over batches and processes. The function `apfd` gives its formula.

    Example:
        >>> metric = APFD()
        >>> metric.update(torch.tensor([0.9, 0.1, 0.5, 0.3]), torch.tensor([1, 0, 0, 1]))
        >>> metric.compute().item()
        0.625
    """

    def compute(self) -> Tensor:
        return apfd(*self._seen())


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
        return trc(*self._seen(), self.budget)
