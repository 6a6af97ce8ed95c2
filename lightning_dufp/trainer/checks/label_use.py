"""A part of the data check: a step may train on some rows of its batch only, or on other labels than we found."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN, two_sided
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

_TELLING_ROWS = 8


@dataclass(eq=False)
class LabelUse:
    """Which labels the loss reads.

    Attributes:
        path: The part of a batch that marks the rows that are read; or, if ``is_inverted``, those that are not.
        rows: The rows that are read, where they are the same in each batch.
        labels: The part of a batch that is read in place of the labels that we found.
    """

    path: Path | None = None
    is_inverted: bool = False
    rows: Tensor | None = None
    labels: Path | None = None

    def applied(self, batch: object, labels: Tensor) -> Tensor:
        """The labels as the loss reads them, with the others unknown."""
        if self.labels is not None:
            return trees.plain(trees.at(batch, self.labels)).flatten().long().clamp_min(UNKNOWN).to(labels.device)
        marks = self.rows if self.path is None else trees.plain(trees.at(batch, self.path)).flatten()
        assert marks is not None
        return labels.masked_fill(_as_mask(marks, len(labels)).to(labels.device) == self.is_inverted, UNKNOWN)


def _as_mask(marks: Tensor, count: int) -> Tensor:
    if len(marks) == count:
        return marks != 0
    return torch.zeros(count, dtype=torch.bool).index_fill_(0, marks.cpu().long(), True)


def flat_parts(batch: object) -> dict[Path, Tensor]:
    """The labels, and all that could mark rows or be other labels."""
    return {path: x for path, x in trees.tensors(batch).items() if x.ndim and x.numel() == len(x)}


def _masks(batch: object, labels: Tensor) -> Iterator[tuple[LabelUse, Tensor]]:
    for is_inverted in (False, True):
        for path, marks in flat_parts(batch).items():
            with suppress(IndexError, RuntimeError):
                mask = _as_mask(trees.plain(marks).flatten().cpu(), len(labels))
                if not torch.equal(mask, labels != 0):
                    yield LabelUse(path, is_inverted), mask != is_inverted


class GradientWatch:
    """The rows that a loss does not read get no gradient, and the others' pulls their own class up the most."""

    def __init__(self, seen: Seen) -> None:
        outputs = [(call.turn, name, x) for name, calls in seen.calls.items() for call in calls for x in call.originals]
        outputs = sorted((item for item in outputs if item[2].requires_grad and item[2].ndim > 1), key=lambda x: x[0])
        # The last module may run more than once, as for a consistency loss.
        passes = [x for _, name, x in outputs if name == outputs[-1][1] and x.shape[1:] == outputs[-1][2].shape[1:]]
        self.scores = passes[-1] if passes else None
        self._rows_run = sum(map(len, passes))
        self._gradient: Tensor | None = None
        for values in passes:
            if values.shape == passes[-1].shape:
                values.register_hook(self._note)

    def _note(self, gradient: Tensor | None) -> None:
        if gradient is not None:
            self._gradient = trees.plain(gradient).flatten(1) + (0 if self._gradient is None else self._gradient)

    def use(self, batch: object, getter: Getter | None, is_all_data: bool, findings: Findings) -> LabelUse | None:
        if self._gradient is None or self.scores is None:
            return None
        gradient, scores = self._gradient.cpu().float(), two_sided(trees.plain(self.scores).flatten(1).cpu().float())
        used, rows = (gradient != 0).any(1), trees.likely_rows(batch) or 0
        for count in dict.fromkeys((len(used), rows)):
            with suppress(DuFPError):
                labels = LabelReader(getter, required=True).read(batch, count, scores.shape[1])
                assert labels is not None
                if count != len(used):
                    return self._dropped(batch, labels.cpu(), findings)
                if (~used & (labels.cpu() >= 0)).any():
                    return _unread(batch, labels.cpu(), used, scores, is_all_data, findings)
                return None if getter is not None else _other_labels(batch, labels.cpu(), gradient, findings)
        return None

    def _dropped(self, batch: object, labels: Tensor, findings: Findings) -> LabelUse | None:
        """The step may leave rows out before it runs the model."""
        if self._rows_run >= (labels >= 0).sum():
            return None
        return _noted(
            next((use for use, mask in _masks(batch, labels) if mask.sum() == self._rows_run), None), findings
        )


def _noted(use: LabelUse | None, findings: Findings) -> LabelUse | None:
    if use is not None:
        findings.repaired(
            Topic.DATA, "The loss reads only some of a batch's labels, so the bank holds only those rows."
        )
    else:
        findings.unverified(
            Topic.DATA,
            "The loss does not read all of a batch's labels, but the bank holds them all. If the others are held out, "
            "set `labels=` to a function of the batch that gives -1 for them.",
        )
    return use


def _unread(
    batch: object, labels: Tensor, used: Tensor, scores: Tensor, is_all_data: bool, findings: Findings
) -> LabelUse | None:
    unused = ~used & (labels >= 0)
    is_missed = unused & (scores.argmax(1) != labels)  # A hinge loss also gives no gradient, but only to right rows.
    for use, mask in _masks(batch, labels):
        is_exact = torch.equal(mask & (labels >= 0), used)
        if not (used & ~mask).any() and (mask & unused).sum() < 0.5 * unused.sum() and (is_exact or is_missed.any()):
            return _noted(use, findings)
    if is_missed.sum() < max(2, 0.05 * len(used)):
        return None
    fit = scores.log_softmax(1).gather(1, labels.clamp_min(0)[:, None])[:, 0]
    if used.any() and (fit[used].max() <= fit[unused].min() or fit[used].min() >= fit[unused].max()):
        return None  # The step picks its hardest or its easiest rows, which are others each time.
    return _noted(LabelUse(rows=used) if is_all_data else None, findings)


def _other_labels(batch: object, labels: Tensor, gradient: Tensor, findings: Findings) -> LabelUse | None:
    taught = gradient.argmin(1) if gradient.shape[1] > 1 else (gradient[:, 0] < 0).long()
    if len(labels) < _TELLING_ROWS or torch.equal(taught[labels >= 0], labels[labels >= 0]):
        return None
    for path, values in flat_parts(batch).items():
        if len(values) == len(taught) and (trees.plain(values).flatten().cpu() == taught).all():
            findings.repaired(Topic.DATA, f"The loss reads its labels from {path[-1]!r}, so the bank holds those.")
            return LabelUse(labels=path)
    # A cross-entropy pulls one class up. If each label always pulls the same other one, the step translates them.
    pairs = torch.stack([labels, taught]).unique(dim=1)
    is_plain = gradient.shape[1] == 1 or bool(((gradient < 0).sum(1) == 1).all())
    if is_plain and len(labels.unique()) == pairs.shape[1] <= len(labels) - _TELLING_ROWS and len(taught.unique()) > 1:
        label, output = pairs[:, pairs[0] != pairs[1]][:, 0].tolist()
        findings.unverified(
            Topic.DATA,
            f"The loss reads the label {label} as class {output}, but the bank takes the labels as they are in the "
            "batch. Set `labels=` to a function of the batch that gives them as the loss reads them.",
        )
    return None


def try_training_step(box: Sandbox, feed: Feed, getter: Getter | None, findings: Findings) -> LabelUse | None:
    """Where no training was seen, and a batch has a part that could mark rows, one step in the sandbox tells."""
    if not (overrides(box.module, "training_step") and box.module.automatic_optimization):
        return None
    with suppress(Exception), torch.inference_mode(False), torch.enable_grad():
        batch = trees.clone(box.prepare(feed.sample(min(feed.batch_size or 1, SAMPLE_ROWS)), Stage.VALIDATE))
        coverage = feed.reader.coverage
        is_all_data = coverage is not None and coverage.batch_size is None and len(coverage.keys) == 1
        if is_all_data or any(x.dtype == torch.bool and x.ndim == 1 for x in trees.tensors(batch).values()):
            seen = box.run(step_route(box.module, "training_step"), trees.clone(batch), Tap(box.module, Request()))
            watch = GradientWatch(seen)
            loss = seen.returned["loss"] if isinstance(seen.returned, dict) else seen.returned
            torch.autograd.grad(loss, watch.scores)  # type: ignore[arg-type]
            return watch.use(batch, getter, is_all_data, findings)
    return None
