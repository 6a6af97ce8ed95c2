"""Whether a pool is unlike the validation data, other than by its class shares."""

import torch
from torch import Tensor

from lightning_dufp.rankers.copies import group_copies
from lightning_dufp.rankers.evidence import Evidence, evenly, select

_MIN_DISTANCE = 0.06  # Of Kolmogorov and Smirnov. A huge pool differs from any sample by more than chance.
_CHANCE = 0.005  # Shared among the signals.
_MOST_ROWS = 10_000
_SHARE_STEPS = 30
_STEP = 1e-4  # Of a signal's spread. Inputs that agree so closely in every signal are copies.


def has_drifted(pool: Evidence, predicted: Tensor, usual: Evidence, usual_predicted: Tensor, labels: Tensor) -> bool:
    """Whether the pool differs from the validation data, and still does when copies count once.

    The second test alone would not do: distinct inputs with coarse signals, as from 16-bit logits, look like copies.
    """
    rows = evenly(len(predicted), _MOST_ROWS)
    pool = {name: values[rows] for name, values in pool.items() if name in usual}
    predicted, usual_predicted = predicted[rows].long(), usual_predicted.long()
    if not _differs(pool, predicted, usual, usual_predicted, labels):
        return False
    ours, theirs = _without_repeats(pool, predicted, usual, usual_predicted)
    return _differs(select(pool, ours), predicted[ours], select(usual, theirs), usual_predicted[theirs], labels[theirs])


def _without_repeats(pool: Evidence, predicted: Tensor, usual: Evidence, usual_predicted: Tensor) -> list[Tensor]:
    """The rows of each side that count: the first of each group of copies.

    An input that repeats on both sides is common by nature, as the word "the" is, so all of its copies count.
    """
    columns = [torch.cat([predicted, usual_predicted])]
    for name, values in pool.items():
        step = _STEP * usual[name].double().nan_to_num(0, 0, 0).std(correction=0) + 1e-30
        columns.append(torch.cat([values, usual[name]]).double() / step)
    groups, sizes = group_copies(columns)
    sides = groups[: len(predicted)], groups[len(predicted) :]
    common = torch.minimum(*(side.bincount(minlength=len(sizes)) for side in sides)) > 1
    kept = []
    for side in sides:
        rows = torch.arange(len(side))
        first = torch.zeros_like(sizes).scatter_reduce_(0, side, rows, "amin", include_self=False)
        kept.append(rows[common[side] | (first[side] == rows)])
    return kept


def _differs(pool: Evidence, predicted: Tensor, usual: Evidence, usual_predicted: Tensor, labels: Tensor) -> bool:
    """Test each of the pool's signals against that of the validation data, once that has the pool's class shares."""
    from scipy import stats

    wanted = predicted.bincount(minlength=int(usual_predicted.max()) + 1)
    comparable = torch.isin(predicted, usual_predicted)
    if comparable.sum() < 2:
        return False
    peers = _drawn_like(wanted, usual_predicted, labels)
    samples = [(pool[name][comparable], usual[name][peers]) for name in pool]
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
