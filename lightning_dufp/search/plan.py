"""Choose a screen, or none, from a trial on samples. The choice changes the time taken, never the result."""

from typing import NamedTuple

from torch import Tensor

from lightning_dufp.search.bounds import EXTRA_COLUMNS, Screen, sketch_dtype
from lightning_dufp.search.costs import Costs
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.pivots import Pivots
from lightning_dufp.search.shortlist import list_pays
from lightning_dufp.search.trial import Trial

_SKETCH_WIDTHS = (32, 64, 128)
_MUST_SAVE = 0.8
_PIVOT_STEP, _MIN_PIVOTS = 32, 32
_MAX_DIRECTIONS_FOR_PIVOTS = 64  # In more, no query has a pivot near it.
_MIN_QUERIES_TO_SKETCH = 512  # Sketching a class costs about as much as searching it for half as many.


class _Option(NamedTuple):
    cost: float
    screen: Screen | None
    share_left: float


def choose_screen(index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int]) -> Screen | Pivots | None:
    costs = Costs(index, len(queries), ks)
    best, least_share = _Option(_MUST_SAVE * costs.all_classes, None, 1.0), 2 / len(ks)
    # What would not pay even if it left only two classes gets no trial.
    budget = best.cost - costs.searching(least_share)
    ranks = [columns - EXTRA_COLUMNS for columns in _SKETCH_WIDTHS if 2 * columns <= index.width]
    hopeful = [rank for rank in (None, *ranks) if costs.screening(rank) < budget]
    try_pivots = len(queries) >= _PIVOT_STEP * _MIN_PIVOTS and costs.pivoting(_PIVOT_STEP, None) < budget
    if not (hopeful or try_pivots):
        return None

    trial = Trial(index, queries, predicted, ks)
    for screen in _screens(index, trial, hopeful, ks):
        share = trial.share_after_screen(screen.basis, screen.deep)
        # Short lists are not counted on here: under a loose bound they settle nothing.
        if (cost := costs.screening(screen.rank, screen.deep) + costs.searching(share)) < best.cost:
            best = _Option(cost, screen, share)
    if not try_pivots or trial.directions > _MAX_DIRECTIONS_FOR_PIVOTS:
        return best.screen

    pivots = Pivots(index, _PIVOT_STEP, best.screen)
    rank = None if best.screen is None else best.screen.rank
    to_beat = best.cost - costs.searching(best.share_left) + costs.searching(best.share_left, rank)
    budget = to_beat - costs.pivoting(_PIVOT_STEP, rank)
    if costs.searching(least_share, rank) >= budget:
        return best.screen
    return pivots if costs.searching(trial.share_after_pivots(pivots.among(queries)), rank) < budget else best.screen


def choose_lister(index: ClassIndex, queries: Tensor, slots: Tensor, k: int) -> Screen | None:
    """A screen to list the ``k`` nearest rows, where each query searches its row of ``slots``."""
    classes = len(index.counts)
    ranks = [columns - EXTRA_COLUMNS for columns in _SKETCH_WIDTHS[1:]]
    ranks = [rank for rank in ranks if list_pays(index, rank, len(index.rows) // classes, k)]
    if not ranks or slots.numel() < _MIN_QUERIES_TO_SKETCH * classes:
        return None
    trial = Trial(index, queries, slots[:, 0], [k] * classes)
    if trial.directions > ranks[-1] / 2:
        return None
    return Screen(index, trial.centre, trial.principal_directions(ranks[-1]), True, sketch_dtype(index.device.type))


def _screens(index: ClassIndex, trial: Trial, ranks: list[int | None], ks: list[int]) -> list[Screen]:
    bases: list[Tensor | None] = [None] if None in ranks else []
    # Any r directions hold at most sqrt(r / directions) of the variance.
    if projected := [rank for rank in ranks if rank is not None and 2 * rank > trial.directions]:
        widest = trial.principal_directions(projected[-1])
        bases += [widest[:, :rank].contiguous() for rank in projected]
    depths, dtype = (False, True) if max(ks) > 1 else (False,), sketch_dtype(index.device.type)
    return [Screen(index, trial.centre, basis, deep, dtype) for basis in bases for deep in depths]
