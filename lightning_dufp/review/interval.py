"""The 95 % interval around a weighted count of faults."""

import numpy as np

from lightning_dufp.review.logistic import logit, sigmoid
from lightning_dufp.review.records import Floats, Mask

_Z = 1.96
_UNSEEN = 0.2  # The noise of a fault that the draw might have met. It matters only where faults are few.
_TILTS = np.geomspace(1e-3, 200, 80)


def margins(fault: Mask, expected: Floats, weight: Floats, chance: Floats) -> tuple[float, float]:
    """How far below and above its estimate the count may lie, given each drawn input's ``expected`` fault.

    As in Wilson's interval, each count is judged by the noise that it would itself cause. So the interval is lopsided
    when faults are rare, and is not empty when none was seen.
    """
    noise = weight**2 * (1 - chance)
    seen = noise @ (fault - expected) ** 2 + _UNSEEN * noise.max()
    # Faults hide best among the inputs that are drawn least.
    odds, leaning = logit(expected), weight / weight.max()
    found = []
    for sign in (-1, 1):
        tilted = sigmoid(odds + sign * _TILTS[:, None] * leaning)
        shift = np.abs((tilted - expected) @ weight)
        allowed = _Z * np.sqrt(np.maximum(seen + (tilted * (1 - tilted) - expected * (1 - expected)) @ noise, 0))
        found.append(float(np.interp(0, np.maximum.accumulate(shift - allowed), shift)))
    return found[0], found[1]
