"""How FusedDuFP's signals become one score. The constants were chosen on the study's validation pools."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.rankers.calibration import fit_logistic
from lightning_dufp.rankers.crowd import CLASS_PRIOR, Crowd
from lightning_dufp.rankers.evidence import Evidence

_WEIGHTS = {"log_odds": 0.45, "ambiguity": 1.0, "atypicality": 0.2, "mean_gap": 0.35}
_SMALL_CLASS = 20  # With so many bank rows in the median class, the log odds weigh double.
_ALARMS = ("log_odds", "ambiguity")
_ALARM_WEIGHT = 1.3
_LOG_ODDS_SCALE = 1.2  # What a unit of the score is worth in log odds of a fault.
_SHRINKAGE = 10.0
_MIN_INPUTS, _MIN_FAULTS = 50, 5
_DISSENT, _PULL, _DISPLACEMENT = 1.5, 10.0, 4.0
_BLIND_DISPLACEMENT = 5.5  # With no validation data, it must also stand in for the excess.
_EXCESS_AT_REST, _EXCESS_PER_DRIFT = -1.25, 1.85
_MOST_CLASS_DRIFT = 1.5
_SHARE_PRIOR, _COUNT_PRIOR = 200, 5
_LIMIT = 5.0
_MOST_PULL, _EXCESS_RANGE = 0.6, (-1.0, 2.0)  # Bounds on their parts of the score.
_DISCORD = 15.0


class Weighing:
    """The weights for a bank whose classes have ``counts`` rows. ``usual`` is the evidence on validation data."""

    def __init__(self, counts: Tensor, usual: Evidence | None = None, faults: Tensor | None = None) -> None:
        self._counts = counts
        self._usual = usual if usual and len(usual["slot"]) >= _MIN_INPUTS else {}
        # Distances to a handful of rows say little, so the model's own doubt then leads.
        self._weights = _WEIGHTS | {"log_odds": _WEIGHTS["log_odds"] * (1 + _SMALL_CLASS / int(counts.median()))}
        if self._usual and faults is not None and min(int(faults.sum()), int((~faults).sum())) >= _MIN_FAULTS:
            self._weights |= self._fitted(faults)

    def _fitted(self, faults: Tensor) -> dict[str, float]:
        names = [name for name in _WEIGHTS if name in self._usual]
        design = torch.stack([_signal(name, self._usual, self._usual) for name in names], 1)
        prior = design.new_tensor([self._weights[name] for name in names])
        # No signal speaks for an input's being right, whatever a few faults suggest.
        fitted = fit_logistic(design, faults, _LOG_ODDS_SCALE * prior, _SHRINKAGE)[:-1].clamp_min(0.02)
        fitted *= prior.sum() / fitted.sum()  # So the signals keep their standing against the crowd's.
        return dict(zip(names, fitted.tolist(), strict=True))

    def score(self, pool: Evidence, crowd: Crowd) -> Tensor:
        """``pool`` also has each input's ``"vote"``: how much it counts in the pool's statistics."""
        score, weights, drift = crowd.dissent * _DISSENT, dict(self._weights), 1.0
        if self._usual:
            drift, class_drift = self.drift(pool)
            # With no drift, a class that is predicted more than usual is commoner here, so it is more often right.
            # The more the inputs of that class have drifted, the more its excess is made of faults.
            by_class = self._excess(pool) * (_EXCESS_AT_REST + _EXCESS_PER_DRIFT * class_drift)
            score.add_(by_class.clamp(*_EXCESS_RANGE)[pool["slot"]])
            weights["mean_gap"] *= 1 - drift
        score.add_(crowd.displacement, alpha=_DISPLACEMENT if self._usual else _BLIND_DISPLACEMENT)
        score.add_((crowd.pull * (_PULL * drift)).clamp_(-_MOST_PULL, _MOST_PULL))
        if "log_odds" in pool:
            weights["log_odds"] *= 1 + _DISCORD * _discord(pool)
        for name, weight in weights.items():
            if name in pool:
                score.add_(_signal(name, pool, self._usual if name in self._usual else pool), alpha=weight)
        return score

    def drift(self, pool: Evidence) -> tuple[float, Tensor]:
        """How many standard deviations further from their predicted classes the inputs lie: in all, and by class.

        Each is compared with validation inputs of its own predicted class, so other class shares do not count.
        """
        classes = len(self._counts)
        usual, usual_slots, slots = self._usual["atypicality"].double(), self._usual["slot"], pool["slot"]
        means = (usual_slots.bincount(usual, classes) + usual.mean()) / (usual_slots.bincount(minlength=classes) + 1)
        counts, spread = slots.bincount(pool["vote"], classes), (usual - means[usual_slots]).std() + 1e-6
        shifts = (slots.bincount(pool["atypicality"] * pool["vote"], classes) - counts * means) / spread
        chance = (1 / counts.sum() + 1 / len(usual)) ** 0.5
        drift = float((shifts.sum() / counts.sum() - chance).clamp(0, 1))
        return drift, ((shifts + CLASS_PRIOR * drift) / (counts + CLASS_PRIOR)).clamp(0, _MOST_CLASS_DRIFT)

    def _excess(self, pool: Evidence) -> Tensor:
        """For each class, the log of how much more often it is predicted in the pool than on validation data."""
        counts = pool["slot"].bincount(pool["vote"], len(self._counts))
        usual = self._usual["slot"].bincount(minlength=len(self._counts)).double()
        usual += _SHARE_PRIOR * self._counts / self._counts.sum()
        return ((counts + _COUNT_PRIOR) / (counts.sum() * usual / usual.sum() + _COUNT_PRIOR)).log()


def _discord(pool: Evidence) -> float:
    """By how much, beyond chance, the pool's doubt and atypicality are negatively correlated.

    A model that grows surer away from the bank is extrapolating. Out there all classes are about equally far, so its
    surest inputs look ambiguous, whether they are right or wrong.
    """
    votes, product = pool["vote"], pool["vote"].clone()
    for name in ("log_odds", "atypicality"):
        product *= _standardised(name, pool, pool)
    return max(0.0, float(-product.sum() / votes.sum() - votes.sum() ** -0.5))


def _standardised(name: str, evidence: Evidence, reference: Evidence) -> Tensor:
    values = reference[name].double()
    shares = F.normalize(reference["vote"] if "vote" in reference else torch.ones_like(values), p=1, dim=0)
    mean = shares @ values
    return (evidence[name].double() - mean).div_((shares @ (values - mean).square_()).sqrt() + 1e-6)


def _signal(name: str, evidence: Evidence, reference: Evidence) -> Tensor:
    """Standardise, and bend far values in without changing their order.

    An alarm counts for more once it is high, so that one is enough even where the other signals are calm.
    """
    values = _standardised(name, evidence, reference).div_(_LIMIT).asinh_().mul_(_LIMIT)
    return values.add_(F.softplus(values - 1, beta=2), alpha=_ALARM_WEIGHT) if name in _ALARMS else values
