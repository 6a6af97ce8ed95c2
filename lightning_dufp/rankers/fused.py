"""Evidence from several layers. ``docs/method.md`` has the steps, and how the constants were chosen."""

import torch
from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.evidence import Evidence

_NEIGHBOURS = 4
_RIVALS = 3
_MIN_DISTANCE = 1e-4  # A duplicate of a bank row must not outweigh all else.
_PENULTIMATE_WEIGHT = 0.5  # Against 1 for an earlier layer: the head has already used what this one knows.
_ATYPICALITY_WEIGHT = 0.4  # Noise can fool the gaps, but it shows as distance from the predicted class.
_DOUBT_WEIGHT = 0.1


def _standard(values: Tensor) -> Tensor:
    return (values - values.mean(0)) / (values.std(0, correction=0) + 1e-6)


def _layer_weights(count: int) -> Tensor:
    weights = torch.tensor([_PENULTIMATE_WEIGHT] + [1.0] * (count - 1), dtype=torch.float64)
    return weights / weights.sum()


class FusedDuFP(BankRanker):
    """Asks, in the penultimate layer and in earlier ones, whether a rival class lies nearer than the predicted one.

    ``fit`` and ``rank`` take one array of features, or a list of layers' features with the penultimate first. The
    callback picks and pools two earlier layers by itself. The arguments are as for ``DuFP``; none needs setting.
    """

    needs_logits = False
    uses_earlier_layers = True

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        bank = self.bank
        own = bank.slots(prediction).cpu()[:, None]
        support = (
            self._likeness_to_means(layers[0]) if logits is None else logits.cpu()[:, bank.classes].clamp_min(-1e30)
        )
        rivals = support.scatter(1, own, -torch.inf).topk(min(_RIVALS, len(bank.classes) - 1)).indices
        slots = torch.cat([own, rivals], 1)
        found = [self._log_distances(features, number, slots) for number, features in enumerate(layers)]
        distances = torch.stack([part[0] for part in found], 2)  # (inputs, own class and rivals, layers)
        gaps, weights = distances[:, :1] - distances[:, 1:], _layer_weights(len(layers))
        best, layer_gaps = (gaps @ weights).argmax(1, keepdim=True), gaps.amax(1)
        nearest = bank.positions[found[0][1].gather(1, torch.cat([0 * best, best + 1], 1))].int()
        return {
            "nearest_predicted": nearest[:, 0],
            "nearest_rival": nearest[:, 1],
            "gaps": layer_gaps.float(),
            "own_distances": distances[:, 0].float(),
            "ambiguity": layer_gaps @ weights,
            "atypicality": distances[:, 0, 0].clone(),
            "rival": bank.classes[rivals.gather(1, best)[:, 0]].int(),
        }

    def _likeness_to_means(self, features: Tensor) -> Tensor:
        """Picks the rivals when only the predicted classes are given."""
        means = [rows.mean(0, dtype=torch.float32) for rows in self.bank.layers[0].split(self.bank.counts.tolist())]
        return -torch.cdist(unit_rows(features).cpu(), torch.stack(means))

    def _log_distances(self, features: Tensor, layer: int, slots: Tensor) -> tuple[Tensor, Tensor]:
        distances, rows = self.nearest(features, _NEIGHBOURS, self.bank.classes[slots], layer)
        return distances.clamp_min(_MIN_DISTANCE).log().masked_fill(rows < 0, torch.nan).nanmean(2), rows[..., 0]

    def score(self, evidence: Evidence) -> Tensor:
        gaps = evidence["gaps"].double()
        score = _standard(gaps) @ _layer_weights(gaps.shape[1])
        score += _ATYPICALITY_WEIGHT * _standard(evidence["own_distances"].double()).mean(1)
        if "log_odds" in evidence:
            score += _DOUBT_WEIGHT * _standard(evidence["log_odds"].double().sigmoid())
        return score
