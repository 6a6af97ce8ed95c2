"""Captures labelled rows from a loop that Lightning runs anyway."""

from typing import Any

from lightning_dufp.bank.core import Storage
from lightning_dufp.capture.batches import LabelReader, shallow_copy
from lightning_dufp.capture.collect import Collector
from lightning_dufp.capture.fingerprint import fingerprint
from lightning_dufp.capture.loaders import Arrivals
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Request
from lightning_dufp.trainer.peers import Peers
from lightning_dufp.trainer.settings import Settings


class Watch:
    """One epoch of one loader. After a failure it goes idle and keeps the error, so the user's loop goes on."""

    def __init__(
        self, trainer: Any, settings: Settings, request: Request, loader: Any, held_out: bool, training: bool = False
    ) -> None:
        self._module = trainer.lightning_module
        self._tap = Tap(self._module, request, eager=not training)
        self._reader = LabelReader(settings.labels, required=True)
        self._arrivals = arrivals = Arrivals(loader)
        self._batch: Any = None
        self._training = training
        storage, copies = Storage() if held_out else settings.storage, Peers(trainer).on_this_machine
        rows = len(loader.dataset) if arrivals.located else None
        self.collector = Collector(storage, held_out, arrivals.shared, arrivals.located, rows, copies)
        self.weights: str | None = None  # Their fingerprint; None until the rows can be used.
        self.error: Exception | None = None
        self.batches = 0

    def before(self, batch: Any) -> None:
        if self.error is None:
            self._batch = shallow_copy(batch)
            self._tap.begin()

    def unhook(self) -> None:
        self._tap.unhook()

    def after(self) -> None:
        if self.error is not None:
            return
        try:
            captured = self._tap.end()
            labels = self._reader.read(self._batch, len(captured), captured.logits.shape[1])
            assert labels is not None
            self.collector.add(captured, labels, self._arrivals.take(len(captured)))
            self.collector.wiring, self._batch = self._tap.wiring, None
            if self.batches == 0 and not self._training:
                # Now, while averaged weights are swapped in and DDP has synced the buffers.
                self.weights = fingerprint(self._module)
            self.batches += 1
        except Exception as error:
            self._fail(error)

    def finish(self) -> None:
        try:
            self.collector.seal()
        except Exception as error:
            self._fail(error)
        if self._training and self.error is None:
            self.weights = fingerprint(self._module)

    def _fail(self, error: Exception) -> None:
        self.error, self.weights = error, None
        self.collector.chunks.clear()
