"""Captures labelled rows from a loop that Lightning runs anyway."""

from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import Trainer

from lightning_dufp.bank.core import Storage
from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import LabelReader, label_span
from lightning_dufp.capture.collect import Collector
from lightning_dufp.capture.digests import Digests
from lightning_dufp.capture.fingerprint import signature
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.samplers import Arrivals
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Captured
from lightning_dufp.trainer.reference.eval_pass import Collected
from lightning_dufp.trainer.reference.plan import Plan
from lightning_dufp.trainer.reference.probe import Witness
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.steps import Observed


class EpochCapture:
    """One epoch of one loader. After a failure it goes idle and keeps the error, so the user's loop goes on."""

    def __init__(self, trainer: Trainer, settings: Settings, tap: Tap, loader: Iterable[Any], held_out: bool) -> None:
        self.tap, self.loader = tap, loader
        self._getter, self._held_out = settings.labels, held_out
        self._reader = LabelReader(settings.labels, required=True)
        self._arrivals = arrivals = Arrivals(loader)
        storage = Storage() if held_out else settings.storage
        rows = len(loader.dataset) if arrivals.located else None  # type: ignore[attr-defined]
        self.collected = Collected(Collector(storage, held_out, arrivals.shared, arrivals.located, rows))
        self.witness: Witness | None = None
        self.signature: str | None = None  # Of the weights at the end of a training epoch.
        self.error: Exception | None = None
        self._was_short = False

    @property
    def is_new(self) -> bool:
        return self.collected.batches == 0

    def add(self, observed: Observed) -> Captured | None:
        collected = self.collected
        try:
            observed.seen.returned = None  # A labelled step returns losses and figures, and decides nothing.
            span = label_span(observed.batch, self._getter) if self.is_new else 2
            captured = self.tap.read(observed.seen, span)
            labels = self._reader.read(observed.batch, len(captured), captured.width)
            assert labels is not None
            with torch.no_grad():
                collected.collector.add(captured, labels.clone(), self._arrivals.take(len(captured)))
            if self.is_new:
                self.witness = Witness.of(observed, captured)
                collected.moments = Moments.of(observed.seen.entry, observed.seen.entry_module)
            if not self._held_out and all(x.is_cpu for x in trees.tensors(observed.batch).values()):
                collected.digests.append(Digests(observed.batch).of(len(captured)))
            collected.batches += 1
            collected.collector.located &= not self._was_short  # Rows that were left out shift all later ones.
            self._was_short = len(captured) != getattr(self.loader, "batch_size", None)
            return captured
        except Exception as error:
            self._fail(error)
            return None

    def finish(self) -> None:
        try:
            self.collected.collector.seal()
        except Exception as error:
            self._fail(error)

    def fits(self, box: Sandbox, plan: Plan) -> bool:
        """Whether the rows are of the sandbox's weights, and of the plan's layers."""
        wiring = self.tap.wiring
        if self.error is not None or self.witness is None or wiring is None:
            return False
        if self.signature is None:
            return self.witness.confirms(box, plan.route, plan.wiring, plan.probe)
        same_layers = (wiring.feature, wiring.earlier) == (plan.wiring.feature, plan.wiring.earlier)
        return same_layers and self.signature == signature(box.module)

    def _fail(self, error: Exception) -> None:
        self.error = error
        self.collected.collector.clear()
