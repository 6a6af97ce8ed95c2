"""A part of the data check: a step may train on some rows of its batch only, as on a graph."""

from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import Getter, LabelReader
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Request
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.reference.feed import Feed
from lightning_dufp.trainer.reference.routes import overrides, step_route
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.trials import SAMPLE_ROWS


@dataclass(eq=False)
class LabelUse:
    """Which of a batch's labels the loss reads: those that a part of the batch marks, or fixed ``rows``."""

    path: Path | None = None
    rows: Tensor | None = None

    def mask(self, batch: object, count: int) -> Tensor:
        marks = self.rows if self.path is None else trees.plain(trees.at(batch, self.path)).flatten()
        assert marks is not None
        return _as_mask(marks, count)


def _as_mask(marks: Tensor, count: int) -> Tensor:
    if len(marks) == count:
        return marks != 0
    return torch.zeros(count, dtype=torch.bool).index_fill_(0, marks.cpu().long(), True)


class GradientWatch:
    """The rows that a loss does not read get no gradient."""

    def __init__(self, seen: Seen) -> None:
        calls = sorted((call for calls in seen.calls.values() for call in calls), key=lambda call: call.turn)
        self.scores = next((x for call in reversed(calls) for x in call.originals if x.requires_grad), None)
        self._used: Tensor | None = None
        if self.scores is not None:
            self.scores.register_hook(self._note)

    def _note(self, gradient: Tensor) -> None:
        self._used = None if gradient is None else (trees.plain(gradient).flatten(1) != 0).any(1)

    def use(self, batch: object, getter: Getter | None, is_all_data: bool, findings: Findings) -> LabelUse | None:
        if self._used is None or self.scores is None or self._used.all():
            return None
        used, scores = self._used.cpu(), trees.plain(self.scores).flatten(1).cpu()
        try:
            labels = LabelReader(getter, required=True).read(batch, len(used), max(scores.shape[1], 2))
        except DuFPError:
            return None
        assert labels is not None
        labels = labels.cpu()
        if not (unused := ~used & (labels >= 0)).any():
            return None
        repaired = "The loss reads only some of a batch's labels, so the bank holds only those rows."
        for path, marks in trees.tensors(batch).items():
            with suppress(IndexError, RuntimeError):
                mask = _as_mask(trees.plain(marks).flatten().cpu(), len(used)) if marks.squeeze().ndim == 1 else None
                is_label = mask is not None and torch.equal(mask, labels != 0)
                if (
                    mask is not None
                    and not is_label
                    and not (used & ~mask).any()
                    and (mask & unused).sum() < 0.5 * unused.sum()
                ):
                    findings.repaired(Topic.DATA, repaired)
                    return LabelUse(path)
        # A hinge loss also gives no gradient, but only to rows that are right.
        predictions = scores.argmax(1) if scores.shape[1] > 1 else (scores[:, 0] > 0).long()
        if (unused & (predictions != labels)).sum() < max(2, 0.05 * len(used)):
            return None
        if is_all_data:
            findings.repaired(Topic.DATA, repaired)
            return LabelUse(rows=used)
        findings.unverified(
            Topic.DATA,
            "The loss does not read all of a batch's labels, but the bank holds them all. If the others are held out, "
            "set `labels=` to a function of the batch that gives -1 for them.",
        )
        return None


def try_training_step(box: Sandbox, feed: Feed, getter: Getter | None, findings: Findings) -> LabelUse | None:
    """Where no training was seen, and a batch has a part that could mark rows, one step in the sandbox tells."""
    if not (overrides(box.module, "training_step") and box.module.automatic_optimization):
        return None
    with suppress(Exception), torch.inference_mode(False), torch.enable_grad():
        batch = trees.clone(box.prepare(feed.sample(SAMPLE_ROWS), Stage.VALIDATE))
        coverage = feed.reader.coverage
        is_all_data = coverage is not None and coverage.batch_size is None and len(coverage.keys) == 1
        if is_all_data or any(x.dtype == torch.bool and x.ndim == 1 for x in trees.tensors(batch).values()):
            seen = box.run(step_route(box.module, "training_step"), trees.clone(batch), Tap(box.module, Request()))
            watch = GradientWatch(seen)
            loss = seen.returned["loss"] if isinstance(seen.returned, dict) else seen.returned
            torch.autograd.grad(loss, watch.scores)  # type: ignore[arg-type]
            return watch.use(batch, getter, is_all_data, findings)
    return None
