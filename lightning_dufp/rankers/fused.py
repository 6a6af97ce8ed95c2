"""Softmax and distances in several layers, weighed together. ``docs/method.md`` has the steps and their reasons."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.copies import votes
from lightning_dufp.rankers.crowd import ask_crowd
from lightning_dufp.rankers.evidence import Evidence
from lightning_dufp.rankers.space import Space
from lightning_dufp.rankers.validation import Validation
from lightning_dufp.rankers.weighing import Weighing
from lightning_dufp.search import Index

_NEIGHBOURS = 3
_RIVALS = 3
_MIN_DISTANCE = 0.01  # A duplicate of a bank row must not outweigh all else.
_SIZE_WEIGHT = 0.05  # At equal distances, the commoner class is the likelier.


class FusedDuFP(BankRanker):
    """Weighs the model's own doubt against an input's distances to the classes, measured in several layers at once.

    It also compares each input with the rest of the pool. Validation data sets the weights, and shows how far the pool
    has drifted; with none, the weights are fixed. The callback picks and pools two earlier layers by itself; `fit`
    and `rank` take one array of features, or a list of layers' features with the penultimate first.

    Args:
        backend: `"auto"`, `"faiss"` or `"torch"`. All are exact.
        half: Store the bank in float16.
        max_per_class: Keep at most so many reference inputs of each class.

    Example:
        >>> bank = torch.tensor([[1.0, 0.0], [1.0, 0.1], [0.0, 1.0], [0.1, 1.0]])
        >>> pool, logits = torch.tensor([[1.0, 0.05], [0.2, 1.0]]), torch.tensor([[3.0, 0.0], [3.0, 0.0]])
        >>> FusedDuFP().fit(bank, [0, 0, 1, 1]).rank(pool, logits).order
        tensor([1, 0])
    """

    needs_logits = False
    uses_earlier_layers = True

    _space: Space | None = None
    _weighing: Weighing | None = None

    def tune(self, validation: Validation | None) -> None:
        if validation is None:
            self._space = self._weighing = None
        else:
            self._weighing = Weighing(self.bank.counts, validation.evidence, validation.faults)

    def measure(self, layers: list[Tensor], logits: Tensor | None, prediction: Tensor) -> Evidence:
        bank, space, device = self.bank, self._fitted_space(), prediction.device
        points, own = space.place(layers), bank.slots(prediction)[:, None]
        likeness = points @ F.normalize(space.means).to(device).T
        support = likeness if logits is None else logits[:, bank.classes.to(device)].clamp_min(-1e30)
        rivals = support.scatter(1, own, -torch.inf).topk(min(_RIVALS, len(bank.classes) - 1)).indices
        slots = torch.cat([own, rivals], 1).cpu()

        distances, rows = Index(space.points, space.counts, self.backend, device).nearest(points, _NEIGHBOURS, slots)
        far = distances.clamp_min(_MIN_DISTANCE).log().masked_fill(rows < 0, torch.nan).nanmean(2)
        against = far - _SIZE_WEIGHT * bank.counts.double().log()[slots]
        least, best = against[:, 1:].min(1, keepdim=True)
        nearest = bank.positions[space.kept[rows[..., 0]]].int()
        return {
            "ambiguity": against[:, 0] - least[:, 0],
            "atypicality": far[:, 0],
            "mean_gap": likeness.scatter(1, own, -torch.inf).amax(1) - likeness.gather(1, own)[:, 0],
            "code": (points @ space.code_axes.to(device)).half(),
            "slot": slots[:, 0].int(),
            "rival": bank.classes[slots.gather(1, best + 1)[:, 0]].int(),
            "nearest_predicted": nearest[:, 0],
            "nearest_rival": nearest.gather(1, best + 1)[:, 0],
        }

    def score(self, evidence: Evidence) -> Tensor:
        space = self._fitted_space()
        alone, together = votes(evidence, space.counts)
        crowd = ask_crowd(evidence["code"], evidence["slot"], space.means @ space.code_axes, alone, together)
        return (self._weighing or Weighing(self.bank.counts)).score(evidence | {"vote": alone}, crowd)

    def _fitted_space(self) -> Space:
        self._space = self._space or Space(self.bank)
        return self._space
