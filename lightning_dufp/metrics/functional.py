"""APFD and TRC. Tied inputs count as the mean over all their orders, so input order never matters."""

import math
from numbers import Integral, Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.arrays import as_tensor
from lightning_dufp.errors import DuFPError, warn

PAPER_BUDGETS = (1, 3, 5, *range(10, 100, 10))  # Percent of the pool.


def budget_count(budget: float, pool_size: int, smallest: int = 1) -> int:
    """An int is a count, a float a fraction (rounded up). Neither exceeds the pool."""
    if not isinstance(budget, bool):
        if isinstance(budget, Integral):
            if budget >= smallest:
                return min(int(budget), pool_size)
        elif isinstance(budget, Real) and (0 < budget <= 1 or budget == smallest == 0):
            return math.ceil(round(float(budget) * pool_size, 6))
    raise DuFPError(
        f"A budget is a count (an int, at least {smallest}) or a fraction (a float up to 1), not {budget!r}."
    )


def check_shapes(scores: Any, faults: Any) -> tuple[Tensor, Tensor]:
    scores, faults = torch.atleast_1d(as_tensor(scores, "scores"), as_tensor(faults, "faults"))
    if scores.ndim != 1 or scores.shape != faults.shape:
        raise DuFPError(
            f"`scores` and `faults` must both have the shape (inputs,), not {tuple(scores.shape)} and "
            f"{tuple(faults.shape)}. Give one score and one flag for each input."
        )
    return scores.double(), faults.to(scores.device, torch.float64)


def detection_curve(scores: Any, faults: Any) -> Tensor:
    """Return the faults found among the first 0, 1, ..., P inputs."""
    scores, faults = check_shapes(scores, faults)
    if scores.isnan().any():
        raise DuFPError("`scores` holds NaN, which has no place in an order. Leave those inputs out.")
    if ((faults != 0) & (faults != 1)).any():
        raise DuFPError("`faults` must hold only 0 and 1. Pass `predictions != labels`.")
    scores, order = scores.sort(descending=True)
    return curve_in_order(scores[1:] == scores[:-1], faults[order])


def curve_in_order(ties_with_next: Tensor, faults: Tensor) -> Tensor:
    """The same for inputs that are already in order."""
    curve = faults.new_zeros(len(faults) + 1, dtype=torch.float64)
    curve[1:] = faults
    curve.cumsum_(0)
    # Through a run of tied inputs, the mean over their orders is a straight line.
    inside = ties_with_next.nonzero()[:, 0] + 1
    edges = F.pad(ties_with_next, (1, 1)).diff().nonzero()[:, 0]
    after = torch.searchsorted(edges, inside)
    start, stop = edges[after - 1], edges[after] + 1
    curve[inside] = curve[start] + (curve[stop] - curve[start]) * (inside - start) / (stop - start)
    return curve


def _apfd(curve: Tensor) -> Tensor:
    return (curve.sum() / curve[-1] - 0.5) / (len(curve) - 1)


def _trc(curve: Tensor, budget: float) -> Tensor:
    count = budget_count(budget, len(curve) - 1)
    return curve[count] / curve[-1].clamp_max(count)


def _warn_if_no_fault(curve: Tensor) -> Tensor:
    if curve[-1] == 0:
        warn("There is no fault among these inputs, so APFD and TRC are NaN.")
    return curve


def apfd(scores: Any, faults: Any) -> Tensor:
    r"""Average percentage of fault detection.

    .. math:: 1 - \frac{\sum_i T_i}{P M} + \frac{1}{2P}

    for P inputs with M faults at the 1-based ranks :math:`T_i`. A random order gives 0.5, the best 1 - M / 2P.

    Args:
        scores: Shape (P,). Higher is tested earlier.
        faults: Shape (P,). True or 1 where the model is wrong.

    Returns:
        A float64 scalar; NaN, with a warning, if there is no fault.

    >>> apfd([0.9, 0.1, 0.5, 0.3], [1, 0, 0, 1]).item()
    0.625
    """
    return _apfd(_warn_if_no_fault(detection_curve(scores, faults)))


def trc(scores: Any, faults: Any, budget: float = 0.1) -> Tensor:
    r"""Test relative coverage: the faults among the first B inputs, over :math:`\min(B, M)`.

    ``scores``, ``faults`` and the result are as for :func:`apfd`. An int ``budget`` is B; a float is a fraction.

    >>> trc([0.9, 0.1, 0.5, 0.3], [1, 0, 0, 1], budget=2).item()
    0.5
    """
    return _trc(_warn_if_no_fault(detection_curve(scores, faults)), budget)


def summarise(curve: Tensor) -> dict[str, float]:
    """APFD, its ceiling, and TRC at the paper's budgets."""
    _warn_if_no_fault(curve)
    figures = {"apfd": _apfd(curve), "apfd_ceiling": 1 - curve[-1] / (2 * (len(curve) - 1))}
    figures |= {f"trc_{percent}pct": _trc(curve, percent / 100) for percent in PAPER_BUDGETS}
    return {name: float(value) for name, value in figures.items()}
