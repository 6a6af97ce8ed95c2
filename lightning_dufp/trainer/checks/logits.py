"""Logits: what is ranked is what the user's step decides by. Every row is compared, so no single batch settles it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_dufp.arrays import two_sided
from lightning_dufp.capture.logits import decide
from lightning_dufp.capture.wiring import Captured, Request, Wiring
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks.findings import Findings, Topic

_TIE = 0.05  # Logits this close can tie in a half-precision softmax.
_ENOUGH = 8


def _contradiction(count: int) -> DuFPError:
    return DuFPError(
        f"For {count:,} inputs, the step returns another class than the model's logits give, and no threshold "
        "explains it. Return the class scores that it decides by, or set `head=` to rank that module's own predictions."
    )


def _differs(logits: Tensor, classes: Tensor, margin: float) -> Tensor:
    best = logits.amax(1)
    return (logits.gather(1, classes[:, None])[:, 0] < best - margin) & best.isfinite()


class LogitsCheck:
    def __init__(self, request: Request, wiring: Wiring, first: Captured) -> None:
        self._averages = first.views is not None or len(wiring.heads) > 1
        self._is_named = request.head is not None and first.views is None
        self._has_own_scores = request.layer is not None  # They need not resemble the last weighted module's.
        self._has_scores = wiring.returned.scores is not None
        self._rows = self._changed = self._overruled = self._ignored = 0
        self._compared_classes = False
        self._numbers: dict[int, int] = {}  # What the step returns for each output, if it has numbers of its own.
        self._refuse_at_once(first)

    def _refuse_at_once(self, first: Captured) -> None:
        """A threshold moves rows one way. If the first batch's all move, and from several classes, none is at work."""
        if self._is_named or len(first) < _ENOUGH:
            return
        own, final = two_sided(first.outputs[0]).cpu().float(), first.logits.cpu().float()
        classes = own.argmax(1) if first.classes is None else first.classes.cpu().long()
        comparable = own.shape == final.shape and not self._has_own_scores if first.classes is None else True
        if comparable and len(classes) == len(final) and ((classes >= 0) & (classes < final.shape[1])).all():
            from_several = len((own if first.classes is None else final).argmax(1).unique()) > 1
            is_renumbered = first.classes is not None and _renumbering(final, classes, {})
            if from_several and _differs(final, classes, 0).all() and not is_renumbered:
                raise _contradiction(len(final))

    def settle(self, outputs: Sequence[Tensor], classes: Tensor | None, echoes: Sequence[Tensor]) -> Tensor:
        """The logits of a chunk, whose highest is the step's class. ``echoes`` are parts of the batch."""
        logits = decide(outputs)
        self._rows += len(logits)
        own = two_sided(outputs[0]).to(logits.device)
        if own.shape == logits.shape and len(outputs) > 1:
            changed = int(_differs(logits, own.argmax(1), 0).sum())
            if self._is_named:
                logits, self._ignored = decide(outputs[:1]), self._ignored + changed
            else:
                self._changed += changed
        if classes is None or any(torch.equal(classes.long(), echo.flatten().long()) for echo in echoes):
            return logits
        return self._with_classes(logits, classes.to(logits.device))

    def _with_classes(self, logits: Tensor, returned: Tensor) -> Tensor:
        classes = returned.long()
        valid = (classes >= 0) & (classes < logits.shape[1]) & (classes == returned)
        classes = torch.where(valid, classes, logits.argmax(1))  # A step may abstain, or return ids.
        differs = (classes != logits.argmax(1)) & logits.amax(1).isfinite()
        beyond_ties = _differs(logits, classes, _TIE)
        count, known, wrong, moved = (
            torch.stack([valid.new_ones(len(valid)), valid, beyond_ties, differs]).sum(1).tolist()
        )
        if wrong or self._numbers:
            # Once other rows have come back under the model's own numbers, there is no renumbering.
            found = {} if self._compared_classes else _renumbering(logits.cpu(), returned.long().cpu(), self._numbers)
            if found:
                self._numbers = found
                return logits
            if self._numbers:
                raise _contradiction(wrong or count)
        if known < count and wrong >= known / 2:
            return logits
        self._compared_classes = True
        if self._is_named:
            self._ignored += wrong
            return logits
        if wrong and not (
            wrong <= count / 2 if self._averages else _is_threshold(logits.cpu(), classes.cpu(), beyond_ties.cpu())
        ):
            raise _contradiction(wrong)
        self._overruled += wrong
        if not moved:
            return logits
        # The step's class goes just above the model's own, so the row counts as a close call.
        logits = logits.double()
        top = torch.where(differs, logits.amax(1) + 1e-6, logits.gather(1, classes[:, None])[:, 0])
        return logits.scatter(1, classes[:, None], top[:, None])

    @property
    def has_overruled(self) -> bool:
        return self._overruled > 0

    def conclude(self, findings: Findings) -> None:
        if self._changed > self._rows / 2 >= _ENOUGH and not (self._has_own_scores or self._averages):
            raise _contradiction(self._changed)
        if self._ignored:
            findings.unverified(
                Topic.LOGITS,
                f"For {self._ignored:,} inputs, the step returns another class than the module in `head=`, whose own "
                "predictions are ranked. To rank other ones, return their scores and leave `head=` out.",
            )
        elif self._numbers:
            own, theirs = next(pair for pair in sorted(self._numbers.items()) if pair[0] != pair[1])
            findings.unverified(
                Topic.LOGITS,
                f"The step returns its classes under other numbers, such as {theirs} for the model's output {own}. "
                "The ranking numbers them as the model does, and so must your labels.",
            )
        elif self._overruled:
            findings.repaired(
                Topic.LOGITS, "The step's classes are not always the highest logits, and the step's are ranked."
            )
        elif self._has_scores or self._compared_classes:
            findings.passed(Topic.LOGITS, "Every ranked prediction is the one that the step returned.")
        else:
            findings.unverified(
                Topic.LOGITS,
                "The step returns neither classes nor class scores, so the model's own logits are ranked"
                + (", averaged over its passes. Return the scores that it decides by." if self._averages else "."),
                warn=self._averages,
            )


def _renumbering(logits: Tensor, classes: Tensor, known: dict[int, int]) -> dict[int, int]:
    """Add to the ``known`` numbers, if the step returns one number of its own for each of the model's outputs."""
    is_clear = logits.topk(2).values.diff().abs()[:, 0] > _TIE
    logits, classes = logits[is_clear], classes[is_clear]
    pairs = {*known.items(), *zip(logits.argmax(1).tolist(), classes.tolist(), strict=True)}
    numbers = dict(pairs)
    is_one_to_one = len(pairs) == len(numbers) == len(set(numbers.values()))
    # The model's own numbers in another order could as well be other classes.
    is_foreign = any(not 0 <= b < logits.shape[1] for _, b in pairs) or len({b - a for a, b in pairs}) == 1
    return numbers if is_one_to_one and is_foreign and sum(a != b for a, b in pairs) > 1 else {}


def _is_threshold(logits: Tensor, classes: Tensor, differs: Tensor) -> bool:
    """Whether, for each pair of classes, the rows that moved are those where the two were closest."""
    own = logits.argmax(1)
    for first, second in torch.stack([own[differs], classes[differs]], 1).unique(dim=0).tolist():
        lead = logits[:, first] - logits[:, second]
        moved, stayed = (lead[(own == first) & (classes == to)] for to in (second, first))
        if len(stayed) and moved.max() > stayed.min() + _TIE and not _below_a_level(logits, own, classes):
            return False
        if (
            not len(stayed)
            and len(moved) >= _ENOUGH
            and (own == second).any()
            and not ((own == second) & (classes == second)).any()
        ):
            return False
    return bool((~differs).any())


def _below_a_level(logits: Tensor, own: Tensor, classes: Tensor) -> bool:
    """Whether the step takes one class wherever the model is unsure, or wherever that class is likely enough."""
    p, moved = logits.double().softmax(1), own != classes
    if len(targets := classes[moved].unique()) > 1:
        return False
    stayed, target = ~moved & (own != targets[0]), p[:, targets[0]]
    return bool(p.amax(1)[moved].max() <= p.amax(1)[stayed].min() or target[moved].min() >= target[stayed].max())
