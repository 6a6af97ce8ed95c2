"""The callback. Its hooks say only when things happen."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pytorch_lightning import LightningModule, Trainer
from torch.utils.data import DataLoader

from lightning_dufp.files import Place
from lightning_dufp.rankers import DuFP, Ranker
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.trainer.base import Callback
from lightning_dufp.trainer.reference.pointer import write_pointer
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.stages.base import Run
from lightning_dufp.trainer.stages.opening import open_run
from lightning_dufp.trainer.state import State


class DuFPCallback(Callback):
    """Ranks the inputs of ``trainer.predict`` by how likely the model got them wrong.

    Args:
        ranker: By default ``DuFP()``.
        reference: Where the bank comes from: ``"train"`` (one pass with the final weights), ``"train_epoch"``
            (captured in the last epoch), ``"validation"`` (captured in the latest validation), or a DataLoader.
        layer: The module whose output is the feature; by default the feature is the head's input. For
            ``FusedDuFP``, a list names the penultimate layer and then the earlier ones.
        bank: The path of a saved bank.
        dirpath: Where files go, as a path or a URL; by default ``dufp/`` in the run's log folder.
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
        bank_for: Which weights get a bank when ``fit`` ends: the ``"best"`` checkpoint's, the ``"last"`` ones, or
            ``"both"``. Each takes one pass over the reference data.
        probe: Keep eight of the reference inputs in the bank, to be run again as proof that it fits the model.
            Without them, a hash of the weights is compared.
        sketch: Keep a short summary of each pool input's features, from which ``Review`` learns.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> dufp = DuFPCallback()
        >>> trainer = Trainer(callbacks=[dufp], logger=False)
        >>> dufp.ranking is None  # Until `trainer.fit(...)` and `trainer.predict(...)` have run.
        True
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
        bank_for: str = "both",
        probe: bool = True,
        sketch: bool = True,
    ) -> None:
        settings = Settings(
            ranker=DuFP() if ranker is None else ranker,
            compare=compare,
            reference=reference,
            layer=layer,
            head=head,
            bank=bank,
            dirpath=dirpath,
            labels=labels,
            ids=ids,
            forward=forward,
            class_names=class_names,
            preview=preview,
            report=report,
            keep_features=keep_features,
            bank_for=bank_for,
            probe=probe,
            sketch=sketch,
        )
        self._state = State(settings)
        self._runs: dict[Trainer, Run] = {}
        self._folders: WeakKeyDictionary[Trainer, tuple[str, Place]] = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_runs", "_folders")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _runs={}, _folders=WeakKeyDictionary())

    @property
    def ranker(self) -> Ranker:
        """The main ranker, with the latest bank."""
        return self._state.settings.ranker

    @property
    def rankings(self) -> list[Ranking]:
        """One for each dataloader of the latest ``predict``."""
        return [next(iter(by_ranker.values())) for by_ranker in self.comparisons]

    @property
    def ranking(self) -> Ranking | None:
        """The first dataloader's ranking; None before ``predict``."""
        return next(iter(self.rankings), None)

    @property
    def comparisons(self) -> list[dict[str, Ranking]]:
        """For each dataloader, every ranker's ranking by name."""
        return [dict(by_ranker) for by_ranker in self._state.receive().results]

    @property
    def bank_path(self) -> Path | str | None:
        """The file of the bank in use, for ``bank=``. In a cloud folder, it is a URL."""
        return self._state.receive().bank_path

    @property
    def state_key(self) -> str:
        # Nothing is stored under it, but one namespace takes us for stateful and wants it unique.
        return f"DuFPCallback[{id(self):x}]"

    def _call(self, trainer: Trainer, hook: Callable[[Run], None]) -> None:
        if run := self._runs.get(trainer):
            with run.working():
                hook(run)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        fellows = [other for other in trainer.callbacks if isinstance(other, DuFPCallback)]  # type: ignore[attr-defined]
        earlier = [other._state for other in fellows[: fellows.index(self) if self in fellows else 0]]
        self._runs.pop(trainer, None)
        if (run := open_run(trainer, stage, self._state.receive(), earlier)) is not None:
            self._runs[trainer] = run
            if run.folders is not None:
                self._folders[trainer] = run.name, run.folders.own

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._call(trainer, lambda run: run.catch_up())
        if run := self._runs.pop(trainer, None):
            run.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if run := self._runs.pop(trainer, None):
            run.withdraw()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # The Trainer can save after its run has ended, and then points to that run's folder.
        if (folder := self._folders.get(trainer)) is not None:
            write_pointer(checkpoint, *folder)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._call(trainer, lambda run: run.load_checkpoint(checkpoint))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.start())

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.start_epoch())

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        if run := self._runs.get(trainer):
            run.before_batch(batch_idx, 0)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if run := self._runs.get(trainer):
            run.after_batch(batch_idx)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.end_epoch())

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Not `on_train_end`: a later callback may still swap in averaged weights there.
        self._call(trainer, lambda run: run.end())

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.start_validation())

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if run := self._runs.get(trainer):
            run.before_validation_batch(dataloader_idx)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.end_validation())

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.start_epoch())

    def on_predict_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if run := self._runs.get(trainer):
            run.before_batch(batch_idx, dataloader_idx)

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if run := self._runs.get(trainer):
            run.after_batch(batch_idx)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._call(trainer, lambda run: run.end())

    on_test_epoch_start = on_predict_epoch_start
    on_test_batch_start = on_predict_batch_start
    on_test_batch_end = on_predict_batch_end
    on_test_end = on_predict_end
