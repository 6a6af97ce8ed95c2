"""Choose a screen, or none, from a trial on samples. The choice changes the time taken, never the result."""

import torch
from torch import Tensor

from lightning_dufp.search.bounds import EXTRA_COLUMNS, Screen, sketch_dtype
from lightning_dufp.search.index import ClassIndex

_WIDTHS = (16, 32, 64, 128)
_SAMPLE_ROWS = 1024
_SAMPLE_QUERIES = 64
_TOO_QUICK_TO_PLAN = 2e7
_MUST_SAVE = 0.85
_DEEP_FROM = 1 << 19  # Values in a class's sketches, from which selecting the k-th is cheap beside the product.

# Rough costs in nanoseconds on two CPU cores; only their ratios matter.
_MULTIPLY = {torch.float32: 0.016, torch.bfloat16: 0.007}
_SELECT_PER_ROW, _SELECT_PER_PAIR, _MINIMUM_PER_ROW, _SKETCH_PER_VALUE = 0.4, 600, 0.08, 1.5


def _spread(count: int, size: int, device: torch.device) -> Tensor:
    size = min(size, count)
    return torch.arange(size, device=device) * count // size


def _principal_directions(centred: Tensor, count: int) -> Tensor:
    """Subspace iteration. Its first columns converge first, so any prefix serves as a basis."""
    start = torch.randn(len(centred), count, generator=torch.Generator().manual_seed(0), dtype=centred.dtype)
    basis = torch.linalg.qr(centred.T @ start.to(centred.device)).Q
    return torch.linalg.qr((centred.T @ (centred @ basis)).double()).Q.float()


def choose_screen(index: ClassIndex, queries: Tensor, predicted: Tensor, ks: list[int]) -> Screen | None:
    rows, classes, width = len(index.rows), len(ks), index.width
    search_all = rows * (width * _MULTIPLY[torch.float32] + _SELECT_PER_ROW) + classes * _SELECT_PER_PAIR
    if classes <= 2 or search_all * len(queries) < _TOO_QUICK_TO_PLAN:
        return None

    numbers = _spread(rows, max(_SAMPLE_ROWS, min(4 * classes, 8 * _SAMPLE_ROWS)), index.device)
    slots = torch.searchsorted(torch.tensor(index.starts, device=index.device), numbers, right=True) - 1
    asked = _spread(len(queries), _SAMPLE_QUERIES, index.device)
    centre = (sample := index.gather(numbers)).mean(0)
    sample, trial = sample - centre, queries[asked] - centre
    norms = trial.square().sum(1, keepdim=True), sample.square().sum(1, keepdim=True)

    def rival_minima(products: Tensor) -> Tensor:
        squared = norms[0] + norms[1].T - 2 * products
        minima = squared.new_full((len(trial), classes), torch.inf)
        minima.scatter_reduce_(1, slots.expand_as(squared), squared, "amin")
        return minima.scatter_(1, predicted[asked, None], torch.inf)

    dtype = sketch_dtype(index.device.type)
    exact = rival_minima(trial @ sample.T)
    to_beat = exact.amin(1, keepdim=True)

    def priced(basis: Tensor | None, bounds: Tensor) -> tuple[float, Screen]:
        columns = width if basis is None else basis.shape[1] + EXTRA_COLUMNS
        deep = max(ks) > 1 and rows // classes * columns >= _DEEP_FROM
        # A shallow screen compares a first distance with a k-th, which is a little longer.
        allowance = 1.02 if deep or max(ks) == 1 else 1.1
        searched = 1 + float((bounds <= to_beat * allowance).sum(1).clamp_min(1).float().mean())
        sketching = width * (_SKETCH_PER_VALUE + (0 if basis is None else columns * _MULTIPLY[torch.float32]))
        screening = rows * (columns * _MULTIPLY[dtype] + _MINIMUM_PER_ROW + sketching / len(queries))
        return screening + search_all * searched / classes, Screen(centre, basis, deep, dtype)

    options = [priced(None, exact)]
    if ranks := [columns - EXTRA_COLUMNS for columns in _WIDTHS if 2 * columns <= min(width, len(sample))]:
        basis = _principal_directions(sample, ranks[-1])
        along = trial @ basis, sample @ basis
        for rank in ranks:
            q, x = (
                torch.cat([a[:, :rank], (n - a[:, :rank].square().sum(1, keepdim=True)).clamp_min(0).sqrt()], 1)
                for a, n in zip(along, norms, strict=True)
            )
            options.append(priced(basis[:, :rank].contiguous(), rival_minima(q @ x.T)))
    cost, screen = min(options, key=lambda option: option[0])
    return screen if cost < _MUST_SAVE * search_all else None
