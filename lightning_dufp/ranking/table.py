"""A ranking in NumPy arrays, with all that needs no torch. ``Ranking`` is this in tensors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.errors import DuFPError
from lightning_dufp.ranking.checks import Check
from lightning_dufp.ranking.curve import Curve, budget_count, curve_in_order, summarise

Array = TypeVar("Array")
Ints = NDArray[np.int64]

UNRELIABLE = "The pool has drifted from the validation data, so this estimate is unreliable."
MEASURE_IT = "To measure the faults, label a random sample: `Review.sample`, or `lightning-dufp select RUN --random`."


@dataclass(eq=False, repr=False, kw_only=True)
class Fields(Generic[Array]):
    """What a ranking's file holds. ``Ranking`` describes each field."""

    score: Array
    prediction: Array
    rival: Array
    ambiguity: Array | None = None
    atypicality: Array | None = None
    confidence: Array | None = None
    fault_probability: Array | None = None
    nearest_predicted: Array | None = None
    nearest_rival: Array | None = None
    parent_index: Array | None = None
    ids: list[Any] | None = None
    class_names: Sequence[str] | None = None
    classes: int | None = None
    ranker: str = "DuFP"
    drifted: bool = False
    checks: dict[str, Check] = field(default_factory=dict)
    pool_id: str | None = None

    def class_name(self, number: int) -> str:
        """A class's name, or its number as text if it has none. -1 gives the empty string."""
        if number < 0:
            return ""
        return self.class_names[number] if self.class_names and number < len(self.class_names) else str(number)


class RankingTable(Fields[NDArray[Any]]):
    @cached_property
    def order(self) -> Ints:
        """Pool positions, likeliest fault first. Ties go by position."""
        ranked = len(self.score) - int(np.isnan(self.score).sum())  # NumPy sorts NaN last.
        return np.argsort(-self.score, kind="stable")[:ranked].astype(np.int64, copy=False)

    def __len__(self) -> int:
        return len(self.order)

    def top(self, n: float) -> Ints:
        return self.order[: budget_count(n, len(self), smallest=0)].copy()

    def ranks(self) -> Ints:
        """Each position's rank from 1, or 0 if it was not ranked."""
        ranks = np.zeros(len(self.score), np.int64)
        ranks[self.order] = np.arange(1, len(self) + 1)
        return ranks

    def expected_faults(self, n: float = 1.0) -> float:
        """Whoever shows this for a ``drifted`` pool must mark it as ``UNRELIABLE``."""
        if self.fault_probability is None:
            raise DuFPError(
                "This ranking has no fault probabilities. They need labelled validation data with faults in it: "
                "fit with a validation loader, or call the ranker's `calibrate`."
            )
        return float(self.fault_probability[self.top(n)].sum())

    def known(self, labels: Ints) -> Ints:
        """The ranked positions that have a label, in rank order. ``labels`` is in pool order, with -1 for unknown."""
        labelled = (labels >= 0)[self.order]
        return self.order if labelled.all() else self.order[labelled]

    def curve(self, labels: Ints) -> Curve:
        known = self.known(labels)
        scores = self.score[known]
        ties_with_next = scores[1:] == scores[:-1]
        del scores
        return curve_in_order(ties_with_next, (labels != self.prediction)[known])

    def evaluate(self, labels: Ints) -> dict[str, Any]:
        known = self.known(labels)
        wrong = known[labels[known] != self.prediction[known]]
        pairs = Counter(zip(labels[wrong].tolist(), self.prediction[wrong].tolist(), strict=True))
        return (summarise(self.curve(labels)) if len(known) == len(self) > 0 else {}) | {
            "inputs": len(self),
            "labelled": len(known),
            "faults": len(wrong),
            "hit_rate": len(wrong) / len(known) if len(known) else float("nan"),
            "confused_pairs": [{"label": a, "prediction": b, "count": count} for (a, b), count in pairs.most_common()],
        }
