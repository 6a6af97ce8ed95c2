"""From the scores that a step passed along to the logits that it decided by."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_dufp.arrays import log_of_probabilities, two_sided


def rounding(*tensors: Tensor) -> float:
    """How far values may differ by their precision alone."""
    return 2e-2 if any(x.element_size() < 4 for x in tensors) else 1e-4


def decide(outputs: Sequence[Tensor]) -> Tensor:
    """The last of ``outputs`` counts. Where it only restates an earlier one, that one has more digits left."""
    tolerance = rounding(*outputs)
    logits = as_logits(outputs[0], tolerance)
    for later in outputs[1:]:
        later = later.to(logits.device)
        if not restates(later, logits, tolerance):
            logits = as_logits(later, tolerance)
    return logits


def are_probabilities(scores: Tensor, tolerance: float) -> bool:
    known = scores.float().nan_to_num(0.5 if scores.shape[1] == 1 else 1 / scores.shape[1])
    in_range = ((known >= 0) & (known <= 1 + tolerance)).all()
    return bool(in_range & (scores.shape[1] == 1 or ((known.sum(1) - 1).abs() < tolerance).all()))


def as_logits(scores: Tensor, tolerance: float) -> Tensor:
    if not are_probabilities(scores, tolerance):
        return two_sided(scores)
    scores = scores.cpu() if scores.is_mps else scores
    return two_sided(scores.double().logit(1e-15)) if scores.shape[1] == 1 else log_of_probabilities(scores)


def restates(scores: Tensor, logits: Tensor, tolerance: float) -> bool:
    """Whether ``scores`` are ``logits``, their softmax, log-softmax or sigmoid."""
    if two_sided(scores).shape != logits.shape:
        return False
    scores, logits = scores.float(), logits.float()
    forms = (lambda: logits, lambda: logits.softmax(1), lambda: logits.log_softmax(1), logits.sigmoid)
    unknown = ~logits.isfinite().all(1, keepdim=True)
    return any(
        bool((torch.isclose(form()[:, -scores.shape[1] :], scores, tolerance, tolerance) | unknown).all())
        for form in forms
    )


def follows(scores: Tensor, logits: Tensor) -> bool:
    """Whether ``scores`` come from ``logits`` alone: restated, rescaled by a temperature, or cut off at zero."""
    tolerance = rounding(scores, logits)
    scores, logits = scores.cpu(), two_sided(logits).cpu()
    if two_sided(scores).shape != logits.shape:
        return False
    if restates(scores, logits, tolerance) or restates(scores, logits.relu(), tolerance):
        return True
    ours, theirs = (x.double() for x in (logits, as_logits(scores, tolerance)))
    ours, theirs = (x - x.amax(1, keepdim=True) for x in (ours, theirs))
    usable = ours.isfinite() & (theirs > -30)  # Smaller probabilities have lost their digits.
    ours, theirs = ours[usable], theirs[usable]
    scale = (ours @ theirs) / (ours @ ours).clamp_min(1e-30)
    return bool(scale > 0 and (theirs - scale * ours).norm() <= 2 * tolerance * theirs.norm())


def mean_of_passes(scores: Tensor) -> Tensor:
    """The log of the mean probability, from (passes, rows, classes)."""
    if len(scores) == 1:
        return scores[0]
    logits = as_logits(scores.flatten(0, 1), rounding(scores)).float().log_softmax(1)
    return logits.unflatten(0, scores.shape[:2]).logsumexp(0).log_softmax(1).to(scores.device)
