"""NAC and KMNC, ordered by total or by added coverage, from dnn-tip.

Departure: they see three layers (the penultimate one and FusedDuFP's two), not all.
"""

from collections.abc import Callable

import numpy as np
from dnn_tip.neuron_coverage import KMNC, NAC
from dnn_tip.prioritizers import cam

from benchmarks.baselines import scores_of_order


def fit_coverage(name: str, train: list[np.ndarray]) -> Callable[[list[np.ndarray]], np.ndarray]:
    """``name`` is as in "NAC-CTM". The activations are channel averages."""
    criterion, strategy = name.split("-")
    ranges = [layer.min(0) for layer in train], [layer.max(0) for layer in train]
    measure = NAC(0.5) if criterion == "NAC" else KMNC(*ranges, sections=1000)

    def score(layers: list[np.ndarray]) -> np.ndarray:
        totals, profiles = measure(layers)
        return totals if strategy == "CTM" else scores_of_order(list(cam(totals, profiles)))

    return score
