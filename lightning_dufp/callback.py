"""The callback. Its hooks say only when things happen."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader

from lightning_dufp.capture.tap import check_request
from lightning_dufp.rankers import DuFP, Ranker
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.trainer.base import Callback
from lightning_dufp.trainer.coordinator import Coordinator, speaking_once
from lightning_dufp.trainer.pointer import read_pointer, write_pointer
from lightning_dufp.trainer.settings import Settings


class DuFPCallback(Callback):
    """Ranks the inputs of ``trainer.predict`` by how likely the model got them wrong.

    Args:
        ranker: By default ``DuFP()``.
        reference: Where the bank comes from: ``"train"`` (one pass with the final weights), ``"train_epoch"``
            (captured in the last epoch), ``"validation"`` (captured in the latest validation), or a DataLoader.
        layer: The module whose output is the feature; by default the feature is the head's input. For
            ``FusedDuFP``, a list names the penultimate layer and then the earlier ones.
        bank: The path of a saved bank.
        dirpath: Where files go; by default ``dufp/`` in the run's log folder.
        compare: More rankers to run on the same capture. DeepGini is always among them.
        head: The module whose output is the logits; by default the last weighted module to run.
        labels: The labels' key or place in a batch, or a function of the batch that returns them.
        ids: The same for the inputs' ids, or a sequence with an id for each pool position (or one such sequence
            for each dataloader). By default the batch key ``"id"``, if there is one.
        forward: A function of ``(module, batch)`` that runs the model on a labelled batch. By default the module's
            own steps are tried.
        class_names: One for each class, for the report and the labelling sheet.
        preview: A function from an item of the data set to an image or a text, for the report.
        report: Whether to write ``report.html`` and log the top suspects.
        keep_features: Keep the pool's features, for ``Ranking.top_varied``.
    """

    def __init__(
        self,
        ranker: Ranker | None = None,
        *,
        reference: str | DataLoader = "train",
        layer: str | list[str] | None = None,
        bank: str | Path | None = None,
        dirpath: str | Path | None = None,
        compare: Sequence[Ranker] = (),
        head: str | None = None,
        labels: int | str | Callable | None = None,
        ids: int | str | Sequence | Callable | None = None,
        forward: Callable | None = None,
        class_names: Sequence[str] | None = None,
        preview: Callable | None = None,
        report: bool = True,
        keep_features: bool = False,
    ) -> None:
        ranker = DuFP() if ranker is None else ranker
        self._settings = Settings(
            ranker,
            compare,
            reference,
            layer,
            head,
            bank,
            dirpath,
            labels,
            ids,
            forward,
            class_names,
            preview,
            report,
            keep_features,
        )
        self._work = Coordinator(self._settings)

    @property
    def ranker(self) -> Ranker:
        return self._settings.ranker

    @property
    def rankings(self) -> list[Ranking]:
        """One for each dataloader of the latest ``predict``."""
        return [next(iter(by_ranker.values())) for by_ranker in self._work.results]

    @property
    def ranking(self) -> Ranking | None:
        """The first dataloader's ranking; None before ``predict``."""
        return next(iter(self.rankings), None)

    @property
    def comparisons(self) -> list[dict[str, Ranking]]:
        """For each dataloader, every ranker's ranking by name."""
        return [dict(by_ranker) for by_ranker in self._work.results]

    @property
    def bank_path(self) -> Path | None:
        """The file of the bank in use, for ``bank=``."""
        self._work.read_mail()
        return self._work.keeper.path

    @property
    def state_key(self) -> str:
        # Nothing is stored under it, but one namespace takes us for stateful and wants it unique.
        return f"DuFPCallback[{id(self):x}]"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        fellows = [other._work for other in trainer.callbacks if isinstance(other, DuFPCallback)]
        self._work.set_up(trainer, stage, fellows or [self._work])

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        with speaking_once(trainer):
            self._work.tear_down(trainer, stage)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._work.abandon()

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._work.folder is not None:
            write_pointer(checkpoint, self._work.name, self._work.folder)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self._work.pointer = read_pointer(checkpoint, self._work.name)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        check_request(pl_module, self._settings.request)
        if fitting := self._work.fitting:
            fitting.start_training(trainer)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if fitting := self._work.fitting:
            fitting.start_epoch(trainer)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if (fitting := self._work.fitting) and fitting.training:
            fitting.training.before(batch)

    def on_before_backward(self, trainer: Any, pl_module: Any, loss: Any) -> None:
        self._work.unhook()  # Gradient checkpointing runs modules again.

    def on_train_batch_end(self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if fitting := self._work.fitting:
            with speaking_once(trainer) if fitting.is_first_step else nullcontext():
                fitting.after_training_batch(trainer, batch_idx)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if fitting := self._work.fitting:
            fitting.end_epoch(trainer)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        # Not `on_train_end`: a later callback may still swap in averaged weights there.
        with speaking_once(trainer):
            self._work.end_fit(trainer)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if fitting := self._work.fitting:
            fitting.start_validation(trainer)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if (fitting := self._work.fitting) and fitting.validation and dataloader_idx == 0:
            fitting.validation.before(batch)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if (fitting := self._work.fitting) and fitting.validation and dataloader_idx == 0:
            fitting.validation.after()

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if fitting := self._work.fitting:
            with speaking_once(trainer):
                fitting.end_validation(trainer)
                if trainer.state.fn == "validate":
                    self._work.end_validate(trainer)

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        with speaking_once(trainer):
            self._work.start_scoring(trainer, predicting=False)

    def on_test_end(self, trainer: Any, pl_module: Any) -> None:
        with speaking_once(trainer):
            self._work.end_scoring(trainer, predicting=False)

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        with speaking_once(trainer):
            self._work.start_scoring(trainer, predicting=True)

    def on_predict_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if scoring := self._work.scoring:
            scoring.before(batch, dataloader_idx)

    def on_predict_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if scoring := self._work.scoring:
            with speaking_once(trainer) if batch_idx == 0 else nullcontext():
                scoring.after(outputs, batch_idx, dataloader_idx)

    on_test_batch_start = on_predict_batch_start
    on_test_batch_end = on_predict_batch_end

    def on_predict_end(self, trainer: Any, pl_module: Any) -> None:
        with speaking_once(trainer):
            self._work.end_scoring(trainer, predicting=True)
