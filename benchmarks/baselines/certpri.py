"""CertPri (Zheng et al., 2023): a lower bound on how far an input must move to lose its class.

Departure: three maxima cannot fix a reverse Weibull's three parameters, so its shape is set to 2 and its end point is
found from their mean and spread.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_END_POINT = math.gamma(1.5) / math.sqrt(1 - math.gamma(1.5) ** 2)  # Standard deviations above the mean.


def certpri(
    model: Callable[[Tensor], Tensor], inputs: Tensor, radius: float = 0.05, batches: int = 3, points: int = 5
) -> Tensor:
    with torch.no_grad():
        confidence, predicted = model(inputs).double().softmax(1).max(1)

    def gradient_norm() -> Tensor:
        near = (inputs + radius * (2 * torch.rand_like(inputs) - 1)).requires_grad_()
        own = model(near).double().softmax(1).gather(1, predicted[:, None])
        return torch.autograd.grad(own.sum(), near)[0].flatten(1).abs().sum(1)

    maxima = torch.stack([torch.stack([gradient_norm() for _ in range(points)]).amax(0) for _ in range(batches)])
    lipschitz = maxima.mean(0) + _END_POINT * maxima.std(0)
    return -(confidence - 0.5) / lipschitz.double().clamp_min(1e-300)
