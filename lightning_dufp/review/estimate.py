"""How many faults a pool has, from random draws. ``docs/review.md`` explains the method."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.console import counted
from lightning_dufp.review.hints import Hints
from lightning_dufp.review.interval import margins
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.records import Draw, Ints, Mask

_STRAYS = 0.2
_LEAST_DRAWS = 5
_WAITING = (
    "Drawn inputs that have no label yet: {:,}. Label them in the order in which they were drawn, because one that is "
    "passed over might be right or wrong, which widens the interval."
)
_TRAINED = "Random draws that were handed out for training are left out, because this model may have learnt them."
_OTHER_MODEL = "Some draws were made under another model. If this one was trained on them, its accuracy looks too high."


@dataclass(frozen=True)
class Estimate:
    """The faults in the whole pool, with a 95 % interval. Printing it gives a sentence.

    Attributes:
        faults: The estimated number of inputs that the model gets wrong.
        low: The interval's lower end, which is never below `found`.
        high: The interval's upper end.
        inputs: The size of the pool.
        labelled: How many inputs have a label.
        found: The faults among those.
        draws: How many labels of random draws the estimate rests on.
        waiting: How many inputs of those draws, or of the latest one, have no label.
        caveats: Other reasons to doubt the estimate, as sentences; usually none.
    """

    faults: float
    low: float
    high: float
    inputs: int
    labelled: int
    found: int
    draws: int
    waiting: int = 0
    caveats: tuple[str, ...] = ()

    @property
    def note(self) -> str:
        """All that limits the estimate, in words; usually empty."""
        return " ".join([*self.caveats, *([_WAITING.format(self.waiting)] if self.waiting else [])])

    @property
    def accuracy(self) -> float:
        """The estimated share of the pool that the model gets right."""
        return self._share_right(self.faults)

    @property
    def accuracy_low(self) -> float:
        """The lower end of the accuracy's interval."""
        return self._share_right(self.high)

    @property
    def accuracy_high(self) -> float:
        """The upper end of the accuracy's interval."""
        return self._share_right(self.low)

    def _share_right(self, faults: float) -> float:
        return 1 - faults / max(self.inputs, 1)

    def to_dict(self) -> dict[str, object]:
        """All figures, ready for JSON."""
        derived = ("accuracy", "accuracy_low", "accuracy_high", "note")
        return asdict(self) | {name: getattr(self, name) for name in derived}

    def __str__(self) -> str:
        if self.labelled == self.inputs:
            return f"All inputs are labelled: {self.found:,} of {self.inputs:,} wrong, so {self.accuracy:.1%} accurate."
        return (
            f"About {self.faults:,.0f} of the {self.inputs:,} inputs are faults (95% interval: {self.low:,.0f} to "
            f"{self.high:,.0f}), so the accuracy is about {self.accuracy:.1%} ({self.accuracy_low:.1%} to "
            f"{self.accuracy_high:.1%}). This rests on {counted(self.draws, 'random draw')}. {self.note}"
        ).strip()


def estimate_pool(ledger: Ledger, hints: Hints, predictions: str) -> Estimate:
    """Estimate from the draws that can be trusted, and say what was left out. ``predictions`` is today's hash."""
    known = ledger.labels >= 0
    fault = known & (ledger.labels != hints.prediction)
    inputs, labelled, found = len(hints.order), int(known.sum()), int(fault.sum())
    if labelled == inputs:
        return Estimate(float(found), float(found), float(found), inputs, labelled, found, 0)
    answered = ledger.answered
    trained = max((handout.time for handout in ledger.handouts if handout.predictions != predictions), default="")
    fresh = [draw for draw in ledger.draws if draw.predictions == predictions or draw.time > trained]
    begun = [(draw, count) for draw in fresh if (count := reach(draw, known, answered))]
    caveats = [_TRAINED] * (len(fresh) < len(ledger.draws))
    caveats += [_OTHER_MODEL] * any(draw.predictions != predictions for draw, _ in begun)
    asked = [draw.positions for draw in (*(draw for draw, _ in begun), *fresh[-1:])]
    waiting = len({position for rows in asked for position in rows[~known[rows]].tolist()})
    if not begun:
        cure = "Draw a sample (`Review.sample`, or `lightning-dufp select --random`), and add its labels."
        sentences = [
            "There is no estimate yet, because it needs the labels of a random draw, and picks are not random.",
            *caveats,
            _WAITING.format(waiting) if waiting else cure,
            f"All that is certain is that there are {found:,} to {found + inputs - labelled:,} faults.",
        ]
        raise DuFPError(" ".join(sentences))
    return replace(_combine(begun, known, fault, hints), waiting=waiting, caveats=tuple(caveats))


def reach(draw: Draw, known: Mask, answered: Mask) -> int:
    """How far down a draw its labelling has got. As its order is random, that part is a sample too.

    ``answered`` is for labels that did not come from picks: a pick that hits an abandoned draw must not revive it.
    """
    labelled, answers = known[draw.positions], answered[draw.positions]
    if not answers.any():
        return 0
    if labelled.all():
        return len(labelled)
    end = len(answers) - int(answers[::-1].argmax())
    # A few strays far down the draw, as from a sheet of picks, do not mean that all before them were passed over.
    solid = int(np.cumsum(answers.astype(np.int64) - ~labelled).argmax()) + 1
    if answers[solid:].sum() <= _STRAYS * answers[:solid].sum():
        end = solid
    return end if labelled[:end].mean() >= 0.5 else 0


def _combine(draws: Sequence[tuple[Draw, int]], known: Mask, fault: Mask, hints: Hints) -> Estimate:
    """Each draw, with its ``reach``, estimates the faults that it was drawn from, and adds those known then.

    That is unbiased whatever was picked before or after. The draws are averaged with weights that were fixed before
    their labels were seen. A model of the faults is summed over the pool and corrected by the draws, so it can only
    change the noise.
    """
    shares = np.array([reached / draw.spread**2 for draw, reached in draws])
    weight, outside, chance = np.zeros((3, len(known)))
    for (draw, reached), share in zip(draws, shares / shares.sum(), strict=True):
        rows, chances = draw.positions[:reached], draw.chances[:reached] * (reached / len(draw.positions))
        weight[rows] += share / chances
        chance[rows] = np.maximum(chance[rows], chances)
        outside[draw.excluded] += share
    drawn = np.flatnonzero(weight)

    def count(rows: Ints, wrong: Mask, certain: Mask | bool = True) -> tuple[float, float, float]:
        expected = hints.expected_faults(rows, wrong[rows])
        total = expected.sum() + (outside * certain) @ (wrong - expected) + weight[rows] @ (wrong - expected)[rows]
        below, above = margins(wrong[rows], expected[rows], weight[rows], chance[rows])
        return total - below, total, total + above

    least, total, most = count(rows := drawn[known[drawn]], fault, known)
    # An input that was passed over, or whose label was withdrawn, may be either: people skip the hard ones.
    if (missing := (weight + outside > 0) & ~known & hints.ranked).any():
        least, most = min(least, count(drawn, fault)[0]), max(most, count(drawn, fault | missing)[2])
    # Later labels may contradict the draws. The interval then moves, whole, to what is still possible.
    inputs, labelled, found = int(hints.ranked.sum()), int(known.sum()), int(fault.sum())
    limits = found, found + inputs - labelled
    faults = float(np.clip(total, *limits))
    low, high = np.clip(np.array([least, most]) + (faults - total), *limits).tolist()
    if len(rows) < _LEAST_DRAWS:  # Too few to show their own noise.
        low, high = map(float, limits)
    return Estimate(faults, low, high, inputs, labelled, found, len(rows))
