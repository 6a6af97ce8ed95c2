"""Whether a pool is unlike the validation data, other than by its class shares."""

import torch
from torch import Tensor

from lightning_dufp.rankers.evidence import Evidence, evenly

_MIN_DISTANCE = 0.06  # Of Kolmogorov and Smirnov. A huge pool differs from any sample by more than chance.
_CHANCE = 0.005  # Shared among the signals.
_MOST_ROWS = 10_000
_SHARE_STEPS = 30


def has_drifted(pool: Evidence, predicted: Tensor, usual: Evidence, usual_predicted: Tensor, labels: Tensor) -> bool:
    """Test each of the pool's signals against that of the validation data, once that has the pool's class shares."""
    from scipy import stats

    rows = evenly(len(predicted), _MOST_ROWS)
    predicted, usual_predicted = predicted[rows].long(), usual_predicted.long()
    wanted = predicted.bincount(minlength=int(usual_predicted.max()) + 1)
    comparable = torch.isin(predicted, usual_predicted)
    if comparable.sum() < 2:
        return False
    rows, peers = rows[comparable], _drawn_like(wanted, usual_predicted, labels)
    samples = [(pool[name][rows], usual[name][peers]) for name in pool if name in usual]
    tests = [stats.ks_2samp(ours.double().numpy(), theirs.double().numpy(), method="asymp") for ours, theirs in samples]
    return any(test.statistic > _MIN_DISTANCE and test.pvalue < _CHANCE / len(tests) for test in tests)


def _drawn_like(wanted: Tensor, predicted: Tensor, labels: Tensor) -> Tensor:
    """Validation rows, drawn so that their predictions have about the ``wanted`` counts.

    Only the true classes' shares may change. They are estimated by expectation maximisation, from how the model
    confuses the classes on these rows.
    """
    weights, sizes = torch.ones(len(labels), dtype=torch.float64), labels.bincount().clamp_min(1)
    for _ in range(_SHARE_STEPS):
        explained = weights * wanted[predicted] / predicted.bincount(weights)[predicted].clamp_min(1e-12)
        weights = (labels.bincount(explained) / sizes)[labels]
    # A row that is drawn twice is no new evidence, so only as many are drawn as the weights are worth.
    count = max(2, round(float(weights.sum() ** 2 / weights.square().sum())))
    order = labels.argsort(stable=True)
    marks = (torch.arange(count, dtype=torch.float64) + 0.5) / count * weights.sum()
    return order[torch.searchsorted(weights[order].cumsum(0), marks)]
