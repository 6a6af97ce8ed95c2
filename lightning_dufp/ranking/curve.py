"""The faults found along an order, and the figures that follow from that curve."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lightning_dufp.errors import DuFPError, warn

PAPER_BUDGETS = (1, 3, 5, *range(10, 100, 10))  # Percent of the pool.

Curve = NDArray[np.float64]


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


def curve_in_order(ties_with_next: NDArray[np.bool_], faults: ArrayLike) -> Curve:
    """Return the faults found among the first 0, 1, ..., P inputs, which are in order."""
    curve = np.zeros(np.size(faults) + 1)
    curve[1:] = faults
    curve.cumsum(out=curve)
    # Through a run of tied inputs, the mean over their orders is a straight line.
    inside = np.flatnonzero(ties_with_next) + 1
    edges = np.flatnonzero(np.diff(np.pad(ties_with_next, 1)))
    after = np.searchsorted(edges, inside)
    start, stop = edges[after - 1], edges[after] + 1
    curve[inside] = curve[start] + (curve[stop] - curve[start]) * (inside - start) / (stop - start)
    return curve


def apfd_of(curve: Curve) -> float:
    return float((curve.sum() / curve[-1] - 0.5) / (len(curve) - 1)) if curve[-1] else math.nan


def trc_of(curve: Curve, budget: float) -> float:
    count = budget_count(budget, len(curve) - 1)
    return float(curve[count] / min(curve[-1], count)) if curve[-1] and count else math.nan


def warn_if_no_fault(curve: Curve) -> Curve:
    if curve[-1] == 0:
        warn("There is no fault among these inputs, so their order cannot be scored: APFD and TRC are NaN.")
    return curve


def summarise(curve: ArrayLike) -> dict[str, float]:
    """APFD, its ceiling, and TRC at the paper's budgets."""
    found = warn_if_no_fault(np.asarray(curve))
    ceiling = 1 - float(found[-1]) / (2 * (len(found) - 1)) if len(found) > 1 else math.nan
    figures = {"apfd": apfd_of(found), "apfd_ceiling": ceiling}
    return figures | {f"trc_{percent}pct": trc_of(found, percent / 100) for percent in PAPER_BUDGETS}
