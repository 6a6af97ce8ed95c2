"""The paper's four other estimators of log f(z | class)."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.bank.limits import MEMORY_SHARE, memory_bytes
from lightning_dufp.errors import DuFPError, missing_extra

_MIN_VARIANCE = 1e-12
_TILE = 2048


class Density(Protocol):
    def log_density(self, queries: Tensor) -> Tensor:
        """Return float64 values of shape (queries, classes)."""


def _variance(classes: Sequence[Tensor]) -> float:
    """The variance within classes, for one coordinate. Pooled, so that a class of one input has a scale too."""
    total = sum(float(rows.float().var(0, correction=0).mean()) * len(rows) for rows in classes)
    return max(total / sum(map(len, classes)), _MIN_VARIANCE)


class Kernel:
    """A Gaussian kernel with one bandwidth for all classes, by Scott's rule."""

    def __init__(self, classes: Sequence[Tensor]) -> None:
        self.classes = classes
        typical_size = sum(map(len, classes)) / len(classes)
        self.variance = _variance(classes) * typical_size ** (-2 / (classes[0].shape[1] + 4))

    def log_density(self, queries: Tensor) -> Tensor:
        def log_sum(part: Tensor, tile: Tensor) -> Tensor:
            return (torch.cdist(part, tile.to(part)).square_() / (-2 * self.variance)).logsumexp(1)

        def of_class(part: Tensor, rows: Tensor) -> Tensor:
            return torch.stack([log_sum(part, tile) for tile in rows.split(_TILE)]).logsumexp(0) - math.log(len(rows))

        parts = queries.double().split(_TILE)
        return torch.cat([torch.stack([of_class(part, rows) for rows in self.classes], 1) for part in parts])


class Mixture:
    """Full-covariance Gaussians, with a ridge of 1 % of the pooled variance."""

    def __init__(self, classes: Sequence[Tensor], components: int) -> None:
        from sklearn.mixture import GaussianMixture

        if 3 * 8 * components * len(classes) * classes[0].shape[1] ** 2 > MEMORY_SHARE * memory_bytes():
            raise DuFPError("A covariance matrix for each class would not fit in memory. Use density='knn' or 'vmf'.")
        ridge = 0.01 * _variance(classes)
        self.models = []
        for rows in classes:
            count = max(1, min(components, len(rows) // 10))
            sample = (rows if len(rows) > 1 else rows.expand(2, -1)).double().numpy()
            self.models.append(GaussianMixture(count, reg_covar=ridge, random_state=0).fit(sample))

    def log_density(self, queries: Tensor) -> Tensor:
        points = queries.cpu().double().numpy()
        return torch.from_numpy(np.stack([model.score_samples(points) for model in self.models], 1))


class VonMisesFisher:
    """One direction and one concentration for each class (Banerjee et al., 2005)."""

    def __init__(self, classes: Sequence[Tensor]) -> None:
        width = classes[0].shape[1]
        means = torch.stack([rows.mean(0, dtype=torch.float64) for rows in classes])
        lengths = means.norm(dim=1, keepdim=True).clamp_min(1e-12)
        # One input shows no spread, so it borrows the pooled one.
        alone = torch.tensor([[len(rows) == 1] for rows in classes])
        resultant = lengths.masked_fill(alone, math.sqrt(max(1 - width * _variance(classes), 1e-12))).clamp_max(
            1 - 1e-9
        )
        kappa = (resultant * (width - resultant**2) / (1 - resultant**2))[:, 0]
        self.weights = means / lengths * kappa[:, None]
        order = width / 2 - 1
        self.log_scale = order * kappa.log() - width / 2 * math.log(2 * math.pi) - _log_bessel(order, kappa)

    def log_density(self, queries: Tensor) -> Tensor:
        return queries.cpu().double() @ self.weights.T + self.log_scale


def _log_bessel(order: float, x: Tensor) -> Tensor:
    """log I_order(x) by Debye's expansion. SciPy's ``ive`` underflows at the orders that wide features bring."""
    root = (order**2 + x**2).sqrt()
    correction = (3 - 5 * (order / root) ** 2) / (24 * root.clamp_min(1))
    return root + order * (x / (order + root)).log() - (2 * math.pi * root).log() / 2 + correction


DENSITIES: dict[str, Callable[[Sequence[Tensor]], Density]] = {
    "kde": Kernel,
    "gaussian": partial(Mixture, components=1),
    "gmm": partial(Mixture, components=3),
    "vmf": VonMisesFisher,
}


def require_density(name: str) -> None:
    if name != "knn" and name not in DENSITIES:
        raise DuFPError(f"`density` must be one of {', '.join(map(repr, ['knn', *DENSITIES]))}, not {name!r}.")
    if name in ("gaussian", "gmm") and importlib.util.find_spec("sklearn") is None:
        raise missing_extra(f"density={name!r}", "densities")
