"""What the labels have shown so far."""

from collections import Counter
from dataclasses import asdict, dataclass

import numpy as np

from lightning_dufp.review.estimate import Estimate
from lightning_dufp.review.hints import Hints
from lightning_dufp.review.ledger import Ledger

_RECENT = 50


@dataclass(frozen=True)
class Progress:
    """The state of a review, from which to judge when to stop.

    Attributes:
        inputs: The size of the pool.
        labelled: How many inputs have a label.
        faults: The faults among those.
        recent: How many labels `recent_hit_rate` is about: the last 50 that are not from random draws.
        recent_hit_rate: The share of faults among them, or `None` if there are none.
        confused: (label, prediction, count) for each pair of classes, the commonest first.
        found: The faults found after 1, 2, 3 and so on of the labels.
        pending: How many drawn inputs still wait for a label.
        estimate: The estimate, or `None` if there can be none yet.
        note: Why there is no estimate, or what limits it.
    """

    inputs: int
    labelled: int
    faults: int
    recent: int
    recent_hit_rate: float | None
    confused: list[tuple[int, int, int]]
    found: list[int]
    pending: int
    estimate: Estimate | None
    note: str

    @property
    def caveats(self) -> list[str]:
        """Reasons to doubt the estimate, other than drawn inputs that have no label yet."""
        return list(self.estimate.caveats) if self.estimate else []

    def to_dict(self) -> dict[str, object]:
        """All figures, ready for JSON."""
        return asdict(self) | {"estimate": self.estimate and self.estimate.to_dict(), "caveats": self.caveats}


def progress_of(ledger: Ledger, hints: Hints, estimate: Estimate | None, note: str, pending: int) -> Progress:
    rows = ledger.labelled
    labels, predictions = ledger.labels[rows], hints.prediction[rows]
    fault = labels != predictions
    recent = fault[np.array([source != "draw" for source in ledger.arrivals.values()], bool)][-_RECENT:]
    pairs = Counter(zip(labels[fault].tolist(), predictions[fault].tolist(), strict=True))
    return Progress(
        inputs=len(hints.order),
        labelled=len(rows),
        faults=int(fault.sum()),
        recent=len(recent),
        recent_hit_rate=float(recent.mean()) if len(recent) else None,
        confused=[(*pair, count) for pair, count in pairs.most_common()],
        found=fault.cumsum().tolist(),
        pending=pending,
        estimate=estimate,
        note=note,
    )
