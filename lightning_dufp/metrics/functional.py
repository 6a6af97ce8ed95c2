"""APFD and TRC. Tied inputs count as the mean over all their orders, so input order never matters."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_dufp.arrays import as_tensor
from lightning_dufp.errors import DuFPError
from lightning_dufp.ranking.curve import (
    PAPER_BUDGETS,  # noqa: F401
    Curve,
    apfd_of,
    budget_count,  # noqa: F401
    curve_in_order,
    summarise,  # noqa: F401
    trc_of,
    warn_if_no_fault,
)


def check_shapes(scores: Tensor | ArrayLike, faults: Tensor | ArrayLike) -> tuple[Tensor, Tensor]:
    values, flags = torch.atleast_1d(as_tensor(scores, "scores"), as_tensor(faults, "faults"))
    if values.ndim != 1 or values.shape != flags.shape:
        raise DuFPError(
            f"`scores` and `faults` must both have the shape (inputs,), not {tuple(values.shape)} and "
            f"{tuple(flags.shape)}. Give one score and one flag for each input."
        )
    return values.double(), flags.to(values.device, torch.float64)


def detection_curve(scores: Tensor | ArrayLike, faults: Tensor | ArrayLike) -> Tensor:
    """Return the faults found among the first 0, 1, ..., P inputs, on the CPU."""
    return torch.from_numpy(_curve(*check_shapes(scores, faults)))


def _curve(scores: Tensor, faults: Tensor) -> Curve:
    scores, faults = scores.cpu(), faults.cpu()
    if scores.isnan().any():
        raise DuFPError("`scores` holds NaN, which has no place in an order. Leave those inputs out.")
    if ((faults != 0) & (faults != 1)).any():
        raise DuFPError("`faults` must hold only 0 and 1. Pass `predictions != labels`.")
    scores, order = scores.sort(descending=True)
    return curve_in_order((scores[1:] == scores[:-1]).numpy(), faults[order].numpy())


def apfd(scores: Tensor | ArrayLike, faults: Tensor | ArrayLike) -> Tensor:
    """Average percentage of fault detection: how early an order finds the faults.

    It is `1 - sum(T) / (P * M) + 1 / (2 * P)`, for P inputs with M faults at the ranks T, counted from 1. A random
    order gives 0.5, and the best one `1 - M / (2 * P)`.

    Args:
        scores: Shape (P,). Higher is tested earlier.
        faults: Shape (P,). True or 1 where the model is wrong.

    Returns:
        A float64 scalar; NaN, with a warning, if there is no fault.

    Example:
        >>> apfd([0.9, 0.1, 0.5, 0.3], [1, 0, 0, 1]).item()
        0.625
    """
    scores, faults = check_shapes(scores, faults)
    return torch.tensor(apfd_of(warn_if_no_fault(_curve(scores, faults))), dtype=torch.float64, device=scores.device)


def trc(scores: Tensor | ArrayLike, faults: Tensor | ArrayLike, budget: float = 0.1) -> Tensor:
    """Test relative coverage: the faults among the first B inputs, over the most that B inputs could hold.

    Args:
        scores: Shape (P,). Higher is tested earlier.
        faults: Shape (P,). True or 1 where the model is wrong.
        budget: B as a count (an int), or as a fraction of P (a float).

    Returns:
        A float64 scalar; NaN, with a warning, if there is no fault.

    Example:
        >>> trc([0.9, 0.1, 0.5, 0.3], [1, 0, 0, 1], budget=2).item()
        0.5
    """
    scores, faults = check_shapes(scores, faults)
    value = trc_of(warn_if_no_fault(_curve(scores, faults)), budget)
    return torch.tensor(value, dtype=torch.float64, device=scores.device)
