"""How FusedDuFP's signals become one score. The constants were chosen on the study's validation pools."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_dufp.rankers.calibration import fit_logistic
from lightning_dufp.rankers.evidence import Evidence

_WEIGHTS = {"log_odds": 1.2, "ambiguity": 1.35, "atypicality": 0.45}
_SHRINKAGE = 3.0
_MIN_INPUTS, _MIN_FAULTS = 50, 5
_LOST_TRUST = 0.5  # The part of its weight that the model's own doubt loses on a wholly drifted pool.
_DISPLACEMENT_WEIGHT = 4.0
_ASSUMED_DRIFT = 0.4  # With no validation data to measure it against.
_CLASS_PRIOR = 10  # A class's mean is shrunk as if it had so many more, ordinary, inputs.
_LIMIT = 5.0
_SLICE = 1 << 16


@dataclass(frozen=True, eq=False)
class Weighing:
    """``usual`` is the evidence on validation data, if there is enough of that."""

    usual: Evidence = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=_WEIGHTS.copy)

    @classmethod
    def fit(cls, evidence: Evidence, faults: Tensor) -> "Weighing":
        if len(faults) < _MIN_INPUTS:
            return cls()
        if min(int(faults.sum()), int((~faults).sum())) < _MIN_FAULTS:
            return cls(evidence)
        names = [name for name in _WEIGHTS if name in evidence]
        design = torch.stack([_standard(evidence[name], evidence[name]) for name in names], 1)
        fitted = fit_logistic(design, faults, design.new_tensor([_WEIGHTS[name] for name in names]), _SHRINKAGE)
        # No signal speaks for an input's being right, whatever a few faults suggest.
        return cls(evidence, _WEIGHTS | dict(zip(names, fitted[:-1].clamp_min(0.05).tolist(), strict=True)))

    def score(self, pool: Evidence) -> Tensor:
        drift = self.drift(pool)
        score = _displacement(pool).mul_(_DISPLACEMENT_WEIGHT * drift)
        for name, weight in self.weights.items():
            if name in pool:
                trust = 1 - _LOST_TRUST * drift if name == "log_odds" else 1
                score.add_(_standard(pool[name], self.usual.get(name, pool[name])), alpha=weight * trust)
        return score

    def drift(self, pool: Evidence) -> float:
        """From 0 to 1: how many standard deviations further from their predicted classes the pool's inputs lie.

        Each is compared with validation inputs of its own predicted class, so other class shares do not count.
        """
        if not self.usual:
            return _ASSUMED_DRIFT
        usual, far = self.usual["atypicality"].double(), pool["atypicality"].double()
        usual_classes, classes = self.usual["prediction"].long(), pool["prediction"].long()
        size = int(max(usual_classes.max(), classes.max())) + 1
        sums, counts = usual_classes.bincount(usual, size), usual_classes.bincount(minlength=size)
        means = (sums + usual.mean()) / (counts + 1)
        shift = (far - means[classes]).mean() / ((usual - means[usual_classes]).std() + 1e-6)
        chance = (1 / len(far) + 1 / len(usual)) ** 0.5
        return float((shift - chance).clamp(0, 1))


def _standard(values: Tensor, reference: Tensor) -> Tensor:
    """Standardise, and bend far values in without changing their order."""
    spread, mean = torch.std_mean(reference.double(), correction=0)
    return (values.double() - mean).div_(_LIMIT * (spread + 1e-6)).asinh_().mul_(_LIMIT)


def _displacement(pool: Evidence) -> Tensor:
    """For each input, how far the mean of all that share its predicted class lies from that class's mean in the bank.

    A drifted model pours what it does not know into a few classes, and their means move the most.
    """
    classes, offsets = pool["prediction"].long(), pool["offset"]
    counts = classes.bincount().double()
    sums = counts.new_zeros(len(counts), offsets.shape[1])
    for some, part in zip(classes.split(_SLICE), offsets.split(_SLICE), strict=True):
        sums.index_add_(0, some, part.double())
    return (sums / (counts + _CLASS_PRIOR)[:, None]).norm(dim=1)[classes]
