"""Fault probabilities, by logistic regression on validation faults."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

MIN_FAULTS = 10
_RIDGE = 1.0
_NEWTON_STEPS = 30
_CHUNK = 1 << 16


def fit_logistic(design: Tensor, faults: Tensor, prior: Tensor, ridge: float) -> Tensor:
    """Weights for the columns of ``design``, shrunk towards ``prior``, and then an intercept."""
    design, prior = F.pad(design, (0, 1), value=1), F.pad(prior, (0, 1))
    # The intercept is all but free, so the probabilities sum to the faults seen.
    penalty = F.pad(torch.full_like(prior[:-1], ridge), (0, 1), value=1e-6)
    weights = prior.clone()
    for _ in range(_NEWTON_STEPS):
        p = (design @ weights).sigmoid()
        curvature = design.T @ (design * (p * (1 - p))[:, None]) + penalty.diag()
        step = torch.linalg.solve(curvature, design.T @ (p - faults.double()) + penalty * (weights - prior))
        weights -= step / step.norm().clamp_min(1)
        if step.norm() < 1e-9:
            break
    return weights


@dataclass(frozen=True, eq=False)
class Calibration:
    names: tuple[str, ...]
    seen: Tensor  # (signals, validation inputs), each row sorted.
    weights: Tensor

    @classmethod
    def fit(cls, signals: dict[str, Tensor], faults: Tensor) -> "Calibration | None":
        if not signals or min(int(faults.sum()), int((~faults).sum())) < MIN_FAULTS:
            return None
        values = torch.stack([signal.double() for signal in signals.values()])
        seen = values.sort().values
        return cls(
            tuple(signals), seen, fit_logistic(_design(values, seen), faults, values.new_zeros(len(seen)), _RIDGE)
        )

    def applies_to(self, signals: dict[str, Tensor]) -> bool:
        return all(name in signals for name in self.names)

    def probability(self, signals: dict[str, Tensor]) -> Tensor:
        result = torch.empty_like(signals[self.names[0]], dtype=torch.float64)
        columns = (signals[name].split(_CHUNK) for name in self.names)
        for out, *parts in zip(result.split(_CHUNK), *columns, strict=True):
            out.copy_(_design(torch.stack([part.double() for part in parts]), self.seen) @ self.weights[:-1])
        return result.add_(self.weights[-1]).sigmoid_()


def _design(values: Tensor, seen: Tensor) -> Tensor:
    """Standardise by quartiles, and clip: a duplicate of a bank row lies hundreds of them away."""
    count = seen.shape[1]
    low, middle, high = (seen[:, count * quarter // 4, None] for quarter in (1, 2, 3))
    return ((values - middle) / (high - low).clamp_min(1e-9)).clamp(-6, 6).T
