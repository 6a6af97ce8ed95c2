"""A small logistic regression, which the picks and the estimate both use."""

import numpy as np

from lightning_dufp.review.records import Floats, Mask


def sigmoid(values: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * values)


def logit(shares: Floats, floor: float = 1e-6) -> Floats:
    inside = np.clip(shares, floor, 1 - floor)
    return np.log(inside / (1 - inside))


def fit_logistic(columns: Floats, truth: Mask, prior: Floats, firmness: Floats) -> tuple[Floats, Floats]:
    """Return the likeliest weights under a normal prior, and each row's log odds as if it had been left out."""

    def loss(weights: Floats) -> float:
        odds = columns @ weights
        return float((np.logaddexp(0, odds) - truth * odds).sum() + firmness @ (weights - prior) ** 2 / 2)

    weights, best = prior, loss(prior)
    for _ in range(50):
        chance = sigmoid(columns @ weights)
        curvature = (columns.T * (chance * (1 - chance))) @ columns + np.diag(firmness)
        step = np.linalg.solve(curvature, columns.T @ (truth - chance) - firmness * (weights - prior))
        if np.abs(step).max() < 1e-5:
            break
        while (tried := loss(weights + step)) > best and np.abs(step).max() > 1e-9:
            step /= 2
        weights, best = weights + step, tried
    pull = (columns @ np.linalg.inv(curvature) * columns).sum(1)
    return weights, columns @ weights - (truth - chance) * pull / (1 - pull * chance * (1 - chance))
