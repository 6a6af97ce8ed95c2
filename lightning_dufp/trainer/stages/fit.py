"""``trainer.fit``. Nothing here may stop it: whatever goes wrong is a warning, as early as it can be known."""

import inspect
from collections.abc import Sized
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Trainer

from lightning_dufp import compat
from lightning_dufp.bank.limits import require_room
from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import label_span
from lightning_dufp.capture.compiled import compiled_parts
from lightning_dufp.capture.fingerprint import fingerprint, signature
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.samplers import has_positions
from lightning_dufp.capture.tap import Tap, check_request
from lightning_dufp.capture.throwaway import Copier
from lightning_dufp.errors import DuFPError, log
from lightning_dufp.trainer.checks.label_use import GradientWatch, flat_parts
from lightning_dufp.trainer.messages import describe, only_warning, warn_safely
from lightning_dufp.trainer.reference.epoch_capture import EpochCapture
from lightning_dufp.trainer.reference.mirror import find_mirror
from lightning_dufp.trainer.reference.plan import make_plan
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.sources import as_loaders
from lightning_dufp.trainer.reference.trials import Sample
from lightning_dufp.trainer.settings import BankFor, Reference
from lightning_dufp.trainer.stages.validate import Validating
from lightning_dufp.trainer.state import State
from lightning_dufp.trainer.steps import Observed, Step, watch

_GOES_ON = "Training goes on, and is not affected."


class FitRun(Validating):
    def __init__(self, trainer: Trainer, state: State, name: str) -> None:
        super().__init__(trainer, state, name)
        self._epoch: EpochCapture | None = None
        self._first: Observed | None = None
        self._loss: tuple[object, GradientWatch] | None = None  # The latest step's batch, and what its loss read.
        self._watches_loss = self._may_mark_rows = False
        self._steps = self._epoch_batches = 0
        self._stream_ended = self._is_doomed = False
        self._best: tuple[object, EpochCapture | None] = (None, None)  # A checkpoint, and its validation epoch.
        self._is_compiled = False

    @property
    def _captures_training(self) -> bool:
        return bool(self.settings.bank_rankers) and self.settings.source is Reference.TRAIN_EPOCH

    def _remember_loaders(self) -> None:
        """The Trainer forgets them at its next call, when a bank may have to be rebuilt."""
        self.training.train = as_loaders(compat.train_loaders(self.trainer))
        self.training.validation = as_loaders(self.trainer.val_dataloaders) if self.trainer.enable_validation else []

    def start(self) -> None:
        self._remember_loaders()
        module, self._is_doomed = self.trainer.lightning_module, True
        self._is_compiled = bool(compiled_parts(module))
        with only_warning("prepare its bank", _GOES_ON):
            check_request(module, self.request)
            if self.validation_is_bank and not self.training.validation:
                raise DuFPError(
                    "reference='validation' needs a validation loader and a `validation_step`. "
                    "Add them, or use 'train'."
                )
            self._is_doomed = False
        if self._captures_training and self._is_compiled:
            warn_safely(
                "reference='train_epoch' cannot read a compiled model without changing its training, so DuFP will make "
                "one pass when training ends."
            )

    def start_epoch(self) -> None:
        self._remember_loaders()
        self._epoch, self._epoch_batches = None, 0
        if self.trainer.reload_dataloaders_every_n_epochs and self.settings.bank_rankers:  # type: ignore[attr-defined]
            with suppress(Exception):
                reader = Sandbox(self.trainer, self.settings).reader((self.training.train or [])[0])
                self.training.marks += [reader.mark] if reader.coverage is not None else []
        if (
            self._captures_training
            and not (self._is_compiled or self._is_doomed)
            and len(self.training.train or ()) == 1
        ):
            with suppress(Exception):
                tap, loader = (
                    Tap(self.trainer.lightning_module, self.request, self.wiring),
                    (self.training.train or [])[0],
                )
                self._epoch = EpochCapture(self.trainer, self.settings, tap, loader, held_out=False)

    def before_batch(self, batch_idx: int, loader_idx: int) -> None:
        is_first = self._steps == 0 and self._first is None and self.settings.bank_rankers
        # Rows that the loss leaves out may come late, so a sample of the first epoch's steps is watched for them.
        is_sampled = self._steps == batch_idx and (batch_idx < 8 or batch_idx % 16 == 0 or self.trainer.is_last_batch)
        self._watches_loss = bool(is_first or (is_sampled and self._may_mark_rows))
        if (self._watches_loss and not (self._is_compiled or self._is_doomed)) or (
            self._epoch and self._epoch.error is None
        ):
            self.intercept(self.trainer.strategy, "training_step", self._training_step)

    def _training_step(self, step: Step, *args: object) -> object:
        epoch = self._epoch
        tap = Tap(self.trainer.lightning_module, self.request, self.wiring) if epoch is None else epoch.tap
        observed = watch(
            self.trainer, tap, step, args, closely=self._steps == 0 or bool(epoch and epoch.is_new), training=True
        )
        returned = observed.seen.returned
        with self.working(speaks=False), suppress(Exception):
            if self._watches_loss:
                self._loss = observed.batch, GradientWatch(observed.seen)
            if self._steps == 0:
                self._first, self._may_mark_rows = observed, len(flat_parts(observed.batch)) > 1
            if epoch is not None:
                epoch.add(observed)
            if self._steps == 0:
                self._learn_from_training(observed, tap)
        return returned

    def _learn_from_training(self, observed: Observed, tap: Tap) -> None:
        if self._has_seen_validation:
            return
        observed.seen.returned, observed.was_random = None, True  # Only the model's input can be compared.
        self.target = Moments.of(observed.seen.entry, observed.seen.entry_module)
        box = Sandbox(self.trainer, self.settings)
        with box.running():
            captured = tap.read(observed.seen, label_span(observed.batch, self.settings.labels))
            assert tap.wiring is not None
            self._mirror = find_mirror(box, observed, captured, tap.wiring, None)

    def after_batch(self, batch_idx: int) -> None:
        self._steps, self._epoch_batches = self._steps + 1, self._epoch_batches + 1
        trainer, training = self.trainer, self.training
        if training.train and not has_positions(training.train[0]):
            # A stream may be endless; unless training saw it end, our pass stops where training did.
            is_whole = trainer.limit_train_batches == 1.0 and isinstance(trainer.limit_train_batches, float)
            self._stream_ended |= trainer.is_last_batch and is_whole
            training.stream_batches = None if self._stream_ended else max(training.stream_batches or 0, batch_idx + 1)
        if self._loss is not None:
            with self.working(), only_warning("prepare its bank", _GOES_ON):
                self._check_loss(*self._loss)
            self._loss = None
        if self._steps == 1 and self.settings.bank_rankers and not self._is_doomed:
            with self.working(), only_warning("prepare its bank", _GOES_ON):
                self._try_out()
            self._first = None

    def _check_loss(self, batch: object, gradients: GradientWatch) -> None:
        if not (training := self.training).train:
            return
        is_all_data = isinstance(training.train[0], Sized) and self.trainer.num_training_batches == 1
        is_all_data = is_all_data and getattr(training.train[0], "batch_size", None) in (None, 1)
        training.label_use = gradients.use(batch, self.settings.labels, is_all_data, training.findings)
        self._may_mark_rows &= training.label_use is None
        self.say(training.findings)

    def _try_out(self) -> None:
        """A few rows now show what would otherwise go wrong only when training ends."""
        first = self._first
        box = Sandbox(self.trainer, self.settings)
        builder = self.builder(box)
        with box.running():
            hints, feed = self.hints(box), builder.feed
            if feed.reader.coverage is None:
                is_training_data = self.settings.source in (Reference.TRAIN, Reference.TRAIN_EPOCH)
                return self._try_stream(box, first) if first is not None and is_training_data else None
            plan = make_plan(box, partial(builder.samples, hints.stages), feed, self.request, hints)
        self.wiring = plan.wiring.for_modules()
        self.announce(plan.wiring)
        for findings in (feed.findings, plan.findings) if self._epoch is None else ():
            self.say(findings)
        storage, rows = self.settings.storage, len(feed.reader.coverage.keys)
        rows = min(rows, (storage.max_per_class or rows) * plan.probe.classes)
        require_room(rows, [x.shape[1] for x in plan.probe.layers], storage.dtype.itemsize)
        return None

    def _try_stream(self, box: Sandbox, first: Observed) -> None:
        """A stream that is being read is left alone, so its own first batch is tried."""
        few = trees.take_rows(first.batch, torch.arange(min(rows := trees.likely_rows(first.batch) or 0, 8)), rows)

        def draw(whole: bool) -> list[Sample]:
            return [
                Sample(Stage.VALIDATE, first.batch if whole or few is None else few, first.batch, self.settings.labels)
            ]

        plan = make_plan(box, draw, None, self.request, self.hints(box))
        self.wiring = plan.wiring.for_modules()
        self.announce(plan.wiring)

    def end_epoch(self) -> None:
        self.withdraw()  # A module can end an epoch between the two batch hooks.
        trainer, epoch = self.trainer, self._epoch
        self.training.epoch_batches = self._epoch_batches if self._stream_ended else 0
        with suppress(Exception):
            self.training.signatures.add(weights_now := signature(trainer.lightning_module))
        if epoch is None:
            return
        epoch.finish()
        if epoch.error is not None and "epoch" not in self._said:
            self._said.add("epoch")
            warn_safely(f"DuFP could not capture the epoch, and will make a pass of its own. {describe(epoch.error)}")
        is_endless = trainer.num_training_batches == float("inf")
        if epoch.collected.batches == trainer.num_training_batches or (trainer.is_last_batch and is_endless):
            epoch.signature = weights_now
        else:
            self._epoch = None

    def start_validation(self) -> None:
        self._note_best()
        super().start_validation()

    def _best_checkpoint(self) -> tuple[str, object] | None:
        """The one that ``ckpt_path="best"`` loads, unless only another callback watches a metric."""
        callbacks = sorted(self.trainer.checkpoint_callbacks, key=lambda x: getattr(x, "monitor", None) is None)
        path = getattr(callbacks[0], "best_model_path", "") if callbacks else ""
        return (path, repr(getattr(callbacks[0], "best_model_score", None))) if path else None

    def _note_best(self) -> None:
        """A checkpoint that was saved since the last validation began is most likely of that validation's weights."""
        if self.settings.weights is not BankFor.LAST and (best := self._best_checkpoint()) != self._best[0]:
            self._best = best, self.capture

    def end(self) -> None:
        self.withdraw()
        self._remember_loaders()  # A resumed run with nothing left to do has called no other hook.
        self._note_best()
        if self._is_doomed or not (self.settings.bank_rankers or self.training.validation):
            return
        self.state.datasets.clear()
        self.use(None, None, None, is_new=False)  # Frees the old bank before the new one is collected.
        what, cure = "build its bank", "The training is not affected, and `predict` will try again."
        with only_warning(what, cure):
            self._freeze_loaders()
            self.training.signatures.add(signature(self.trainer.lightning_module))
            last = self.processes.decide(lambda: fingerprint(self.trainer.lightning_module))
            has_best = False
            if self.settings.weights is not BankFor.LAST and self.settings.bank_rankers:
                with only_warning("build the bank of the best checkpoint", cure):
                    has_best = self._build_best(last)
            if not (has_best and self.settings.weights is BankFor.BEST):
                self.build(self._final_sandbox(), last, self._epoch, self.capture, is_main=True)

    def _freeze_loaders(self) -> None:
        """The user may switch a data set to another split later, and a later bank must still be of these rows."""
        module, training = self.trainer.lightning_module, self.training
        copy = Copier({id(module): module})
        with suppress(Exception):
            training.train, training.validation = (
                [copy(loader) if has_positions(loader) else loader for loader in loaders]
                for loaders in (training.train or [], training.validation)
            )

    def _final_sandbox(self) -> Sandbox:
        """Batch-norm statistics differ between processes after a step, and those of process 0 are the ones saved."""
        box = self.processes.together(lambda: Sandbox(self.trainer, self.settings))
        if self.processes.size > 1:
            buffers = {name: x.cpu() for name, x in box.module.named_buffers() if not x.is_sparse}
            box.take_buffers(self.processes.first(buffers))
        return box

    def _build_best(self, last: str) -> bool:
        """Return whether the best checkpoint has other weights than the model ended with."""
        checkpoint = self.processes.decide(self._load_best)
        if checkpoint is None:
            return False
        box = self.processes.together(lambda: Sandbox(self.trainer, self.settings, checkpoint))
        checkpoint.clear()
        if (best := self.processes.decide(lambda: fingerprint(box.module))) == last:
            return False
        log.info("DuFP builds a bank for the best checkpoint. `bank_for=` chooses which banks are built.")
        self.training.signatures.add(signature(box.module))
        capture = self._best[1]
        self.build(box, best, None, capture, is_main=self.settings.weights is BankFor.BEST)
        if capture is self.capture and capture is not None and not capture.collected.collector.chunks:
            self.capture = None  # It is used up.
        return True

    def _load_best(self) -> dict[str, Any] | None:
        if (best := self._best_checkpoint()) is None:
            return None
        load = self.trainer.strategy.checkpoint_io.load_checkpoint
        # This run wrote the file, and it may hold the user's own classes.
        trusted = {"weights_only": False} if "weights_only" in inspect.signature(load).parameters else {}
        checkpoint = load(best[0], **trusted)
        return {key: value for key, value in checkpoint.items() if key not in ("optimizer_states", "lr_schedulers")}
