"""The ranking stage of DATIS (Li et al., 2024)."""

import torch
from torch import Tensor

from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.evidence import Evidence

_NEIGHBOURS = 100
_TEMPERATURE = 0.1
_NO_SUPPORT = 1e-30  # Below exp(-4 / 0.1), the least that one neighbour gives.


class DATIS(BankRanker):
    """The best other class's support over the predicted class's, among the 100 nearest bank features.

    A neighbour lends its class ``exp(-distance ** 2 / 0.1)``. An input whose predicted class has no neighbour gets a
    huge finite score, so that such inputs stay in order. The arguments are as for ``DuFP``.
    """

    needs_logits = False

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        bank = self.bank
        distances, rows = self.nearest(layers[0], min(_NEIGHBOURS, len(bank)))
        support = torch.zeros(len(rows), len(bank.classes), dtype=torch.float64)
        support.scatter_add_(1, bank.slots(bank.labels[rows]), (-distances.square() / _TEMPERATURE).exp())
        own = bank.slots(prediction.cpu())[:, None]
        best, rival = support.scatter(1, own, -1).max(1)
        return {
            "score": best / support.gather(1, own)[:, 0].clamp_min(_NO_SUPPORT),
            "rival": bank.classes[rival].masked_fill(best == 0, -1).int(),
        }

    def signals(self, evidence: Evidence) -> Evidence:
        return {"support": evidence["score"].clamp(1e-3, 1e3).log()}
