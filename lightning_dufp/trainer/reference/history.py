"""What each ``fit`` showed of its data. A later run may need it to build a bank for other weights."""

import weakref
from dataclasses import dataclass, field
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from lightning_dufp.capture.fingerprint import signature
from lightning_dufp.capture.loaders import Mark
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.checks.label_use import LabelUse


@dataclass(eq=False)
class Training:
    model: "weakref.ref[LightningModule]"
    trainer: "weakref.ref[Trainer]"
    train: list[Any] | None = None  # The loaders. A run of `validate` has none.
    validation: list[Any] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)  # Of each training loader, if Lightning reloads them.
    stream_batches: int | None = None  # How far training read a stream whose end it never reached.
    epoch_batches: int = 0
    label_use: LabelUse | None = None
    findings: Findings = field(default_factory=Findings)
    signatures: set[str] = field(default_factory=set)  # Of the weights that it had along the way.


class History:
    """A record lasts while its model or its Trainer does, and the latest a little longer."""

    def __init__(self) -> None:
        self._records: list[Training] = []

    def __getstate__(self) -> dict[str, object]:
        return {"_records": []}  # A loader with live workers does not pickle.

    def start(self, trainer: Trainer) -> Training:
        alive = [record for record in self._records if record.model() is not None or record.trainer() is not None]
        self._records = [*alive, record := Training(weakref.ref(trainer.lightning_module), weakref.ref(trainer))]
        return record

    def find(self, trainer: Trainer) -> tuple[Training | None, bool]:
        """The record that fits the Trainer's model best, and whether its weights are known to come from there."""
        module, records = trainer.lightning_module, self._records[::-1]
        records = [record for record in records if record.train is not None] + records
        weights = signature(module) if records else ""
        own = [record for record in records if record.model() is module]
        for record in own + records:
            if weights in record.signatures:
                return record, True
        if own:
            return own[0], trainer.ckpt_path is None
        return next((record for record in records if record.trainer() is trainer), None), False
