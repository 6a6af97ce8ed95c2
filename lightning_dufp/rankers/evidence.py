"""Evidence is a few named numbers for each input: what ``measure`` returns, and what ``score`` reads."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError, warn

Evidence = dict[str, Tensor]

USABLE, NOT_FINITE, NOT_IN_BANK = 0, 1, 2
SHOWN_VALUES = ("ambiguity", "atypicality")
SHOWN_POSITIONS = ("nearest_predicted", "nearest_rival")
_RESERVED = ("prediction", "log_odds", "status")
_ONE_NUMBER = ("score", "rival", *SHOWN_VALUES, *SHOWN_POSITIONS)


def chunk_rows(width: int, classes: int) -> int:
    """How many inputs to score at once: enough to keep the products efficient, few enough to bound memory."""
    return max(64, min(16_384, (1 << 23) // max(width, 1), (1 << 21) // max(classes, 1)))


def join(parts: Iterable[Evidence]) -> Evidence:
    chunks = [part for part in parts if part]
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]} if chunks else {}


def select(evidence: Evidence, rows: Tensor) -> Evidence:
    return {name: values[rows] for name, values in evidence.items()}


def evenly(count: int, most: int) -> Tensor:
    """At most ``most`` of the numbers below ``count``, evenly spread."""
    kept = min(count, most)
    return torch.arange(kept) * count // max(kept, 1)


def from_logits(logits: Tensor) -> Evidence:
    """The model's class, its runner-up, and log((1 - p) / p) for its class, exact however confident it is."""
    best, classes = logits.nan_to_num(torch.inf, torch.inf, -torch.inf).max(1)
    # Minus infinity only masks a class; NaN and plus infinity leave no prediction.
    broken = ~best.isfinite()
    others = logits.scatter(1, classes[:, None], -torch.inf)
    return {
        "prediction": classes.masked_fill(broken, -1),
        "rival": others.argmax(1).masked_fill(broken, -1).int(),
        "log_odds": (others.logsumexp(1) - best).clamp_min(-700).float(),
    }


def checked_evidence(measured: object, rows: int, ranker: str) -> Evidence:
    """What a ranker's ``measure`` returned for ``rows`` inputs, or an error that says what is wrong with it."""
    source = f"{ranker}.measure"
    if not isinstance(measured, Mapping) or not all(isinstance(name, str) for name in measured):
        raise DuFPError(
            f"{source} returned {type(measured).__name__}, but must return a dict from names to tensors with one row "
            'for each input, such as {"score": scores}.'
        )
    if taken := [name for name in _RESERVED if name in measured]:
        raise DuFPError(f"{source} returned {taken}, which every ranker's evidence already has. Choose other names.")
    return {
        name: _column(values, rows, f"{source} returned {name!r}", name in _ONE_NUMBER)
        for name, values in measured.items()
    }


def checked_scores(scores: object, rows: int, ranker: str) -> Tensor:
    values = _column(scores, rows, f"{ranker}.score returned scores", one_number=True).cpu().double()
    if count := int(values.isnan().sum()):
        raise DuFPError(
            f"{ranker} gave NaN as the score of {count:,} of {rows:,} inputs, so they have no place in the order. "
            "Look in its `measure` and `score` for a division by zero, or for the log of a negative number."
        )
    return values


def _column(values: object, rows: int, what: str, one_number: bool) -> Tensor:
    wanted = f"the shape ({rows},): one number" if one_number else f"the shape ({rows}, ...): one row"
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        values = torch.from_numpy(values.copy())
    if not isinstance(values, Tensor):
        raise DuFPError(f"{what} as {type(values).__name__}. Return a tensor with {wanted} for each input.")
    if values.shape[: None if one_number else 1] != (rows,):
        raise DuFPError(f"{what} with the shape {tuple(values.shape)}. It must have {wanted} for each input.")
    return values.detach()


def warn_unscored(status: Tensor, prediction: Tensor) -> None:
    causes = []
    if count := int((status == NOT_FINITE).sum()):
        causes.append(f"{count:,} have NaN or infinite features or logits (check those inputs)")
    if len(lacking := prediction[status == NOT_IN_BANK]):
        classes = lacking.unique().tolist()[:10]
        causes.append(f"{len(lacking):,} are predicted as classes that the bank lacks (add examples of {classes})")
    warn(f"Some pool inputs cannot be scored, and go first in the ranking: {'; '.join(causes)}.")
