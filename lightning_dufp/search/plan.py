"""Choose a screen, or none, from a trial on samples. The choice changes the time taken, never the result."""

import torch
from torch import Tensor

from lightning_dufp.search.bounds import EXTRA_COLUMNS, Screen, sketch_dtype
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.pivots import Pivots, floors_from
from lightning_dufp.search.shortlist import list_pays

_WIDTHS = (32, 64, 128)
_SAMPLE_ROWS = 1024
_SAMPLE_QUERIES = 48
_MUST_SAVE = 0.8
_PIVOT_STEP, _MIN_PIVOTS = 32, 32
_DEEP_FROM = 4000  # Rows in a class, from which selecting the k-th is cheap beside the product.

# Rough costs in nanoseconds on two CPU cores; only their ratios matter.
_MULTIPLY = {torch.float32: 0.016, torch.bfloat16: 0.008}
_SELECT_PER_ROW, _SELECT_PER_PAIR, _MINIMUM_PER_ROW, _MINIMUM_PER_PAIR = 1.0, 150, 0.3, 20
_LIST_PER_ROW = 1.5
_SKETCH_PER_VALUE, _COPY_PER_VALUE, _BASIS_PER_VALUE, _CALL, _TRIAL = 2.0, 3.0, 200, 1e5, 5e6


def _cost_of_all_classes(index: ClassIndex) -> float:
    """For one query."""
    per_row = index.width * _MULTIPLY[torch.float32] + _SELECT_PER_ROW
    return len(index.rows) * per_row + len(index.counts) * (_SELECT_PER_PAIR + index.width * _COPY_PER_VALUE)


def worth_a_round(index: ClassIndex, open_pairs: int) -> bool:
    """Whether trying the best of the open (query, class) pairs first can save more than another call a class costs."""
    classes = len(index.counts)
    return open_pairs * _cost_of_all_classes(index) / classes > 2 * classes * _CALL


def _principal_directions(centred: Tensor, count: int) -> Tensor:
    """Subspace iteration. Its first columns converge first, so any prefix serves as a basis."""
    start = torch.randn(len(centred), count, generator=torch.Generator().manual_seed(0), dtype=centred.dtype)
    basis = torch.linalg.qr(centred.T @ start.to(centred.device)).Q
    return torch.linalg.qr((centred.T @ (centred @ basis)).double()).Q.float()


class _Trial:
    """A few queries against a few rows of every class."""

    def __init__(self, index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int]) -> None:
        self._k = min(sorted(ks)[len(ks) // 2], 32)
        each = max(_SAMPLE_ROWS // len(ks), 4 * self._k - 2)
        counts, starts = (torch.tensor(x, device=index.device)[:, None] for x in (index.counts, index.starts[:-1]))
        rows = index.gather((starts + torch.arange(each, device=index.device) * counts // each).flatten())
        asked = slice(0, None, len(queries) // _SAMPLE_QUERIES + 1)
        self.centre = rows.mean(0)
        self.rows, self._queries, self._own = rows - self.centre, queries[asked] - self.centre, predicted[asked, None]
        self._norms = [torch.linalg.vector_norm(x, dim=1, keepdim=True).square() for x in (self._queries, self.rows)]
        self._shares = counts[:, 0] / counts.sum()
        self._products = self._queries @ self.rows.T
        self._to_beat = self._rival_radii(self._products, self._k).amin(1, keepdim=True)
        self._asked = queries[asked]

    def _rival_radii(self, products: Tensor, k: int) -> Tensor:
        squared = (self._norms[0] + self._norms[1].T - 2 * products).view(len(products), len(self._shares), -1)
        return (squared.amin(2) if k == 1 else squared.kthvalue(k).values).scatter_(1, self._own, torch.inf)

    def share_searched(self, basis: Tensor | None, deep: bool) -> float:
        """The share of the bank that is left to search after such a screen. A sample flatters a projection."""
        products = self._products
        if basis is not None:
            along = [x @ basis for x in (self._queries, self.rows)]
            left = [(n - a.square().sum(1, True)).clamp_min(0).sqrt() for n, a in zip(self._norms, along, strict=True)]
            products = along[0] @ along[1].T + left[0] * left[1].T
        still_open = (
            self._rival_radii(products, self._k if deep else 1)
            <= (1.01 if basis is None else 1.25) * self._to_beat + 1e-3
        )
        return self._share(still_open)

    def share_after(self, pivots: Tensor) -> float:
        """The same for pivots."""
        squared = torch.cdist(pivots - self.centre, self.rows).square().view(len(pivots), len(self._shares), -1)
        floors = floors_from(pivots, squared.topk(self._k, largest=False).values[:, :, -1], self._asked)
        return self._share(floors.square() <= self._to_beat)

    def _share(self, still_open: Tensor) -> float:
        return float((still_open.scatter_(1, self._own, True) * self._shares).sum(1).mean())


def choose_screen(index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int]) -> Screen | Pivots | None:
    rows, classes, width, dtype = len(index.rows), len(ks), index.width, sketch_dtype(index.device.type)
    search_all = _cost_of_all_classes(index)

    def searching(rank: int | None) -> float:
        """All classes, through short lists where such a screen gives them."""
        if rank is None or not list_pays(index, rank, rows // classes, max(ks)):
            return search_all
        return min(search_all, rows * ((rank + EXTRA_COLUMNS) * _MULTIPLY[dtype] + _LIST_PER_ROW))

    def cost(rank: int | None, share_searched: float) -> float:
        columns = width if rank is None else rank + EXTRA_COLUMNS
        sketching = width * (_SKETCH_PER_VALUE + (rank or 0) * _MULTIPLY[torch.float32])
        per_row = columns * _MULTIPLY[dtype] + _MINIMUM_PER_ROW + sketching / len(queries)
        set_up = (_TRIAL + width * (rank or 0) * _BASIS_PER_VALUE + classes * _CALL) / len(queries)
        return rows * per_row + classes * _MINIMUM_PER_PAIR + set_up + search_all * share_searched

    def pivot_cost(rank: int | None, share_searched: float) -> float:
        set_up = (_TRIAL + 4 * classes * _CALL) / len(queries)
        locating = len(queries) / _PIVOT_STEP * (width * _MULTIPLY[torch.float32] + _SELECT_PER_ROW)
        return searching(rank) * (share_searched + 1 / _PIVOT_STEP) + locating + classes * _MINIMUM_PER_PAIR + set_up

    ranks = [columns - EXTRA_COLUMNS for columns in _WIDTHS if 2 * columns <= width]
    best, chosen = _MUST_SAVE * search_all, None
    has_pivots = len(queries) >= _PIVOT_STEP * _MIN_PIVOTS and pivot_cost(None, 2 / classes) < best
    if not has_pivots and min(cost(rank, 2 / classes) for rank in (None, *ranks)) >= best:
        return None
    trial, searched = _Trial(index, queries, predicted, ks), 1.0

    def consider(basis: Tensor | None) -> None:
        nonlocal best, chosen, searched
        rank = None if basis is None else basis.shape[1]
        deep = max(ks) > 1 and rows // classes * max(1, (rank or width) // 64) >= _DEEP_FROM
        if (estimate := cost(rank, share := trial.share_searched(basis, deep))) < best:
            best, chosen, searched = estimate, Screen(trial.centre, basis, deep, dtype), share

    consider(None)
    if ranks := [rank for rank in ranks if cost(rank, 2.5 / classes) < best]:
        basis = _principal_directions(trial.rows, ranks[-1])
        for rank in ranks:
            consider(basis[:, :rank].contiguous())
    pivots, listed = Pivots(_PIVOT_STEP, chosen), None if chosen is None else chosen.rank
    best -= (search_all - searching(listed)) * searched
    if not has_pivots or pivot_cost(listed, 2 / classes) >= best:
        return chosen
    return pivots if pivot_cost(listed, trial.share_after(pivots.among(queries))) < best else chosen
