"""The paper's other baselines, each written from its definition. A higher score is tested earlier."""

import numpy as np
import numpy.typing as npt


def scores_of_order(order: npt.ArrayLike) -> np.ndarray:
    return -np.argsort(order).astype(float)
