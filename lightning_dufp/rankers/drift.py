"""Whether a pool is unlike the validation data."""

from torch import Tensor

from lightning_dufp.rankers.evidence import Evidence

_MIN_DISTANCE = 0.1
_CHANCE = 0.001


def has_drifted(pool: Evidence, predicted: Tensor, usual: Evidence, usual_predicted: Tensor, labels: Tensor) -> bool:
    from scipy import stats

    tests = [stats.ks_2samp(pool[name], usual[name], method="asymp") for name in pool if name in usual]
    return any(test.statistic > _MIN_DISTANCE and test.pvalue < _CHANCE for test in tests)
