"""The ranking of one pool."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from lightning_dufp.arrays import as_labels, as_layers, require_in_range, require_rows
from lightning_dufp.errors import DuFPError, missing_extra
from lightning_dufp.files import PathLike
from lightning_dufp.metrics.functional import budget_count, curve_in_order, summarise
from lightning_dufp.ranking import file
from lightning_dufp.ranking.checks import Check
from lightning_dufp.ranking.varied import pick_varied


def spread(values: Tensor, rows: Tensor, size: int) -> Tensor:
    """Put ``values`` at ``rows`` of ``size`` rows. The others hold NaN, or -1."""
    fill = torch.nan if values.is_floating_point() else -1
    return values.new_full((size, *values.shape[1:]), fill).index_copy_(0, rows, values)


@dataclass(eq=False, repr=False, kw_only=True)
class Ranking:
    """A pool's inputs, from the likeliest fault down.

    Every tensor but ``order`` is indexed by pool position. A position that the dataloader never yielded holds NaN
    or -1, and is not in ``order``. What a ranker or a run does not provide is ``None``.

    Attributes:
        score: Higher is likelier to be wrong. Infinite for an input that cannot be scored, which goes first.
        prediction: The model's class.
        rival: The likeliest other class.
        ambiguity: How much better the rival explains the input than the predicted class, as a raw log.
        atypicality: How unlike the predicted class the input is, as a raw log.
        confidence: The model's probability of its class.
        fault_probability: An estimate, calibrated on validation data.
        nearest_predicted: The position, in the reference data, of the nearest input of the predicted class.
        nearest_rival: The same for the rival class.
        parent_index: For a ``Subset``, the position in the data set under it.
        ids: The inputs' own names.
        features: The penultimate features, if the callback kept them. They are not saved with the ranking.
        class_names: For the report and the labelling sheet.
        classes: How many classes the model has, if known.
        ranker: The ranker's name.
        drifted: Whether the pool is too unlike the validation data to trust ``fault_probability``.
        checks: The outcome of the callback's checks: ``"weights"``, ``"data"``, ``"rows"`` and ``"logits"``.
        pool_id: A hash of the pool's inputs in their order. It is the same whatever model ranked them.
        sketch: A short summary of each input's features, from which ``Review`` learns.
    """

    score: Tensor
    prediction: Tensor
    rival: Tensor
    ambiguity: Tensor | None = None
    atypicality: Tensor | None = None
    confidence: Tensor | None = None
    fault_probability: Tensor | None = None
    nearest_predicted: Tensor | None = None
    nearest_rival: Tensor | None = None
    parent_index: Tensor | None = None
    ids: list[Any] | None = None
    features: Tensor | None = None
    class_names: Sequence[str] | None = None
    classes: int | None = None
    ranker: str = "DuFP"
    drifted: bool = False
    checks: dict[str, Check] = field(default_factory=dict)
    pool_id: str | None = None
    sketch: Tensor | None = None

    @cached_property
    def order(self) -> Tensor:
        """Pool positions, likeliest fault first. Ties go by position."""
        unranked = int(self.score.isnan().sum())  # torch sorts NaN above all numbers.
        return self.score.argsort(descending=True, stable=True)[unranked:]

    def __len__(self) -> int:
        return len(self.order)

    def __repr__(self) -> str:
        return f"Ranking({len(self):,} inputs by {self.ranker}, first {self.top(5).tolist()})"

    def top(self, n: float) -> Tensor:
        """The first positions of ``order``. An int is a count, a float a fraction of the pool (rounded up)."""
        return self.order[: budget_count(n, len(self), smallest=0)].clone()

    def top_varied(self, n: float, features: Any = None) -> Tensor:
        """Like ``top``, but passes over near-duplicates of inputs that it has already picked.

        ``features`` has one row for each pool position. By default they are those that the callback kept.
        """
        if features is None and self.features is None:
            raise DuFPError(
                "Varied picks need the pool's features. Pass them, or use DuFPCallback(keep_features=True)."
            )
        rows = as_layers(self.features if features is None else features)[0]
        require_rows(len(self.score), rows, "`features`")
        return pick_varied(self.order, rows, budget_count(n, len(self), smallest=0))

    def subset(self, dataset: Dataset[Any], n: float) -> Subset[Any]:
        """The top ``n`` inputs of ``dataset``, which is the pool's data set."""
        return Subset(dataset, self.top(n).tolist())

    def expected_faults(self, n: float = 1.0) -> float:
        """An estimate of the faults among the top ``n``. Do not trust it if ``drifted`` is set."""
        if self.fault_probability is None:
            raise DuFPError(
                "This ranking has no fault probabilities. They need labelled validation data with faults in it: "
                "fit with a validation loader, or call the ranker's `calibrate`."
            )
        return float(self.fault_probability[self.top(n)].sum())

    def evaluate(self, labels: Any) -> dict[str, Any]:
        """Measure the ranking against true labels, in pool order, with -1 for unknown.

        Always gives ``inputs``, ``labelled``, ``faults``, ``hit_rate`` and ``confused_pairs``. With every input
        labelled it also gives ``apfd``, ``apfd_ceiling``, and ``trc_1pct`` to ``trc_90pct``.
        """
        truth, known = self._known(labels)
        wrong = known[truth[known] != self.prediction[known]]
        result: dict[str, Any] = {}
        if len(known) == len(self) > 0:
            result |= summarise(self._curve(labels))
        pairs = Counter(zip(truth[wrong].tolist(), self.prediction[wrong].tolist(), strict=True))
        return result | {
            "inputs": len(self),
            "labelled": len(known),
            "faults": len(wrong),
            "hit_rate": len(wrong) / len(known) if len(known) else float("nan"),
            "confused_pairs": [{"label": a, "prediction": b, "count": count} for (a, b), count in pairs.most_common()],
        }

    def to_pandas(self) -> Any:
        """A DataFrame with the file's columns, in rank order."""
        try:
            import pandas
        except ImportError:
            raise missing_extra("A DataFrame", "tables") from None
        return pandas.DataFrame(file.columns(self, self.order))

    def save(self, path: PathLike) -> None:
        """Write a ``.csv`` or ``.parquet`` file. If that fails, an earlier file stays as it was."""
        file.write(self, path)

    @classmethod
    def load(cls, path: PathLike) -> "Ranking":
        """Read what ``save`` or the callback wrote."""
        positions, size, values = file.read(path)
        return cls(**values)._placed_at(positions, size)

    def _placed_at(self, positions: Tensor, size: int) -> "Ranking":
        """Move row i to pool position ``positions[i]``."""
        if torch.equal(positions, torch.arange(size)):
            return self
        moved: dict[str, Any] = {
            name: spread(value, positions, size)
            for name in (entry.name for entry in fields(self))
            if isinstance(value := getattr(self, name), Tensor)
        }
        if self.ids is not None:
            moved["ids"] = [
                None if row < 0 else self.ids[row]
                for row in spread(torch.arange(len(positions)), positions, size).tolist()
            ]
        return replace(self, **moved)

    def _known(self, labels: Any) -> tuple[Tensor, Tensor]:
        """Return the checked labels, and the ranked positions that have one, in rank order."""
        truth = as_labels(labels)
        require_rows(len(self.score), truth, "`labels`")
        require_in_range(truth, self.classes)
        labelled = (truth >= 0)[self.order]
        return truth, self.order if labelled.all() else self.order[labelled]

    def _curve(self, labels: Any) -> Tensor:
        truth, known = self._known(labels)
        scores = self.score[known]
        ties_with_next, faults = scores[1:] == scores[:-1], (truth != self.prediction)[known]
        del truth, scores
        return curve_in_order(ties_with_next, faults)

    def _class_name(self, number: int) -> str:
        if number < 0:
            return ""
        return self.class_names[number] if self.class_names and number < len(self.class_names) else str(number)
