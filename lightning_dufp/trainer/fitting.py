"""What one ``fit`` or ``validate`` captures on its way."""

from typing import Any

from lightning_dufp.capture.compiled import is_compiled
from lightning_dufp.capture.loaders import has_positions
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.trainer.keeper import Keeper
from lightning_dufp.trainer.sources import as_loaders
from lightning_dufp.trainer.watch import Watch


class Fitting:
    """``training`` and ``validation`` are the latest epochs' watches, where the reference source needs them."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._settings = keeper, keeper.settings
        self._source = self._settings.source if self._settings.bank_rankers else None
        self.training: Watch | None = None
        self.validation: Watch | None = None
        self._steps = 0
        self._stream_ended = False

    @property
    def validation_is_bank(self) -> bool:
        return self._source == "validation"

    @property
    def is_first_step(self) -> bool:
        return self._steps == 0

    def start_training(self, trainer: Any) -> None:
        sources = self._keeper.sources
        self.remember_loaders(trainer)
        sources.stream_batches = None
        if self._source is not None and self._source != "validation":
            sources.reference(trainer)
        if self._source == "validation" and not (trainer.enable_validation and as_loaders(trainer.val_dataloaders)):
            raise DuFPError(
                "reference='validation' needs a validation loader and a `validation_step`. Add them, or use 'train'."
            )
        if self._source == "train_epoch" and is_compiled(trainer.lightning_module):
            raise DuFPError(
                "reference='train_epoch' cannot read a compiled model without changing its training. Use 'train'."
            )

    def start_epoch(self, trainer: Any) -> None:
        self.remember_loaders(trainer)
        if self._source == "train_epoch":
            self.training = None  # Frees the last epoch's rows first.
            self.training = Watch(
                trainer,
                self._settings,
                self._settings.request,
                self._keeper.sources.reference(trainer),
                False,
                training=True,
            )

    def after_training_batch(self, trainer: Any, batch_idx: int) -> None:
        self._steps += 1
        sources = self._keeper.sources
        if not has_positions(sources.seen["train_dataloader"][0]):
            # A stream may be endless; unless training saw it end, our pass stops where training did.
            self._stream_ended |= (
                trainer.is_last_batch
                and trainer.limit_train_batches == 1.0
                and isinstance(trainer.limit_train_batches, float)
            )
            sources.stream_batches = None if self._stream_ended else max(sources.stream_batches or 0, batch_idx + 1)
        if self.training is not None:
            self.training.after()
            if self._steps == 1 and self.training.error is not None:
                raise self.training.error
        elif self._steps == 1 and not self.validation_is_bank:
            self._keeper.probe(trainer)

    def end_epoch(self, trainer: Any) -> None:
        if self.training is not None:
            self.training.unhook()  # A module can end an epoch between the two batch hooks.
            self.training.finish()
            self._warn_if_failed(self.training)
            ended = self.training.batches == trainer.num_training_batches or (
                trainer.is_last_batch and trainer.num_training_batches == float("inf")
            )
            if not ended:
                self.training = None

    def start_validation(self, trainer: Any) -> None:
        self.validation = None
        self.remember_loaders(trainer)
        loaders = as_loaders(trainer.val_dataloaders)
        wanted = trainer.state.fn == "validate" or self._source in ("validation", "train_epoch")
        if wanted and loaders:
            request = (
                self._keeper.request
                if trainer.state.fn == "validate" and not self.validation_is_bank
                else self._settings.request
            )
            self.validation = Watch(trainer, self._settings, request, loaders[0], held_out=not self.validation_is_bank)

    def end_validation(self, trainer: Any) -> None:
        if trainer.sanity_checking:  # Its rows are no use, but a mistake costs nothing yet.
            watch, self.validation = self.validation, None
            if watch is not None and watch.error is not None and self.validation_is_bank:
                raise watch.error
        elif self.validation is not None:
            self.validation.finish()
            if self.validation_is_bank:
                self._warn_if_failed(self.validation)

    def unhook(self) -> None:
        for watch in (self.training, self.validation):
            if watch is not None:
                watch.unhook()

    def remember_loaders(self, trainer: Any) -> None:
        """The Trainer forgets them at its next call, when a bank may have to be rebuilt."""
        seen = self._keeper.sources.seen
        seen["val_dataloader"] = as_loaders(trainer.val_dataloaders)
        if trainer.state.fn == "fit":
            seen["train_dataloader"] = as_loaders(trainer.fit_loop._combined_loader)

    def _warn_if_failed(self, watch: Watch) -> None:
        if watch.error is not None:
            warn(f"DuFP could not capture this epoch, and will make a pass of its own: {watch.error}")
