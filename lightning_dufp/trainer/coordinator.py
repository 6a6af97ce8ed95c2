"""The callback's state, and what it does at the start and end of each stage."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lightning_dufp.bank.file import save_bank
from lightning_dufp.errors import DuFPError, DuFPWarning, log, warn
from lightning_dufp.rankers.base import Evidence
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.trainer.fitting import Fitting
from lightning_dufp.trainer.keeper import Keeper
from lightning_dufp.trainer.mailbox import Mailbox
from lightning_dufp.trainer.passes import on_device
from lightning_dufp.trainer.peers import Peers, require_supported
from lightning_dufp.trainer.pointer import BANK_NAME, folders_near
from lightning_dufp.trainer.publish import publish
from lightning_dufp.trainer.scoring import Outcome, Scoring
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.sources import as_loaders


@contextmanager
def speaking_once(trainer: Any) -> Iterator[None]:
    """Only process 0 warns. It informs through Lightning's own log handlers, at Lightning's level."""
    lightning = logging.getLogger(type(trainer).__module__.split(".trainer")[0])
    relay = logging.Handler()
    relay.emit = lambda record: lightning.info(record.getMessage()) if trainer.is_global_zero else None  # type: ignore[method-assign]
    level, propagate = log.level, log.propagate
    log.addHandler(relay)
    log.setLevel(level or logging.INFO)
    log.propagate = False
    try:
        if trainer.is_global_zero:
            yield
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DuFPWarning)
                yield
    finally:
        log.removeHandler(relay)
        log.setLevel(level)
        log.propagate = propagate


def _loaders(trainer: Any, predicting: bool) -> list[Any]:
    """As Lightning numbers them."""
    loop = trainer.predict_loop if predicting else trainer.test_loop
    return as_loaders(loop._combined_loader)


class Coordinator:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.keeper = Keeper(settings)
        self.name = "dufp"  # Of its folder and its tags.
        self.folder: Path | None = None
        self.pointer: str | None = None
        self.fitting: Fitting | None = None
        self.scoring: Scoring | None = None
        self.stage_ended = False
        self._results: list[dict[str, Ranking]] = []
        self._steps: dict[str, int] = {}
        self._mailbox = Mailbox()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"fitting": None, "scoring": None}

    @property
    def results(self) -> list[dict[str, Ranking]]:
        self.read_mail()
        return self._results

    def read_mail(self) -> None:
        if (post := self._mailbox.collect()) is not None:
            state, self._results = post
            self._steps = state["steps"]
            self.keeper.path = Path(state["bank"]) if state["bank"] else None

    def set_up(self, trainer: Any, stage: str, fellows: list["Coordinator"]) -> None:
        """``fellows`` are those of all DuFP callbacks on the Trainer."""
        require_supported(trainer.strategy)
        self.read_mail()
        number = fellows.index(self)
        self.name = f"dufp_{number + 1}" if number else "dufp"
        for other in fellows[:number]:
            same_folder = self.settings.dirpath is not None and str(self.settings.dirpath) == str(
                other.settings.dirpath
            )
            if same_folder or any(ranker in other.settings.bank_rankers for ranker in self.settings.bank_rankers):
                raise DuFPError("Two DuFP callbacks share a `dirpath` or a ranker. Give each its own.")
        root = str(trainer.log_dir or trainer.default_root_dir)  # A broadcast, so every process reads it.
        if "://" in root and self.settings.dirpath is None:
            raise DuFPError(f"The run's folder {root} is not local. Set `dirpath=` to a local folder.")
        self.folder = (
            None
            if trainer.fast_dev_run
            else Path(self.settings.dirpath or Path(root) / self.name).expanduser().absolute()
        )
        self.pointer, self.stage_ended = None, False
        self.fitting = Fitting(self.keeper) if stage in ("fit", "validate") else None
        if stage == "fit":
            self.keeper.sources.seen.clear()
        if stage == "predict":
            self._results = []  # If this run fails, the last pool's ranking must not pass for its own.
            self._post(trainer)

    def unhook(self) -> None:
        for work in (self.fitting, self.scoring):
            if work is not None:
                work.unhook()

    def abandon(self) -> None:
        self.unhook()
        self.fitting = self.scoring = None

    def end_fit(self, trainer: Any) -> None:
        assert self.fitting is not None
        self.fitting.remember_loaders(trainer)  # A resumed run with nothing left to do has called no other hook.
        training, validation = self.fitting.training, self.fitting.validation
        watches = (validation, None) if self.fitting.validation_is_bank else (training, validation)
        self.fitting = None
        with self._without_failing(
            trainer, "build its bank; the training is not affected, and `predict` will try again"
        ):
            with Peers(trainer).first_buffers(trainer.lightning_module):
                seen = self.keeper.renew(trainer, self.folder, *watches)
            self._publish_validation(trainer, seen)

    def end_validate(self, trainer: Any) -> None:
        assert self.fitting is not None
        watch, is_bank, self.fitting, self.stage_ended = (
            self.fitting.validation,
            self.fitting.validation_is_bank,
            None,
            True,
        )
        with self._without_failing(trainer, "use the validation data"):
            if is_bank:
                self.keeper.renew(trainer, self.folder, watch, None)
            elif not self.settings.bank_rankers:
                self._publish_validation(trainer, self.keeper.renew(trainer, self.folder, None, watch))
            elif self.keeper.recall(trainer, self._bank_folders(trainer)) is None:
                self._publish_validation(trainer, self.keeper.revalidate(trainer, self.folder, watch))

    def start_scoring(self, trainer: Any, predicting: bool) -> None:
        loaders = _loaders(trainer, predicting)
        if predicting:
            self._start_scoring(trainer, loaders, True)
        else:
            with self._without_failing(trainer, "measure the test set"):
                self._start_scoring(trainer, loaders, False)

    def _start_scoring(self, trainer: Any, loaders: list[Any], predicting: bool) -> None:
        with on_device(trainer):
            self._publish_validation(trainer, self.keeper.ensure(trainer, self.folder, self._bank_folders(trainer)))
        self.scoring = Scoring(trainer, self.keeper, loaders, predicting)

    def end_scoring(self, trainer: Any, predicting: bool) -> None:
        scoring, self.scoring, self.stage_ended = self.scoring, None, True
        if scoring is None:
            return
        if predicting:
            outcomes = scoring.finish()
            self._results = [outcome.rankings for outcome in outcomes]
            self._publish(trainer, outcomes, "predict")
        else:
            with self._without_failing(trainer, "measure the test set"):
                self._publish(trainer, scoring.finish(), "test")

    def tear_down(self, trainer: Any, stage: str) -> None:
        """Lightning skips the loop's hooks on a process with no batch, but the others wait for it in collectives."""
        if not self.stage_ended and stage == "validate" and as_loaders(trainer.val_dataloaders):
            assert self.fitting is not None
            self.fitting.start_validation(trainer)
            self.end_validate(trainer)
        elif not self.stage_ended and stage in ("predict", "test") and _loaders(trainer, stage == "predict"):
            self.start_scoring(trainer, stage == "predict")
            self.end_scoring(trainer, stage == "predict")
        self.abandon()
        for ranker in self.settings.bank_rankers:
            ranker._release_device()
        self._post(trainer)

    @contextmanager
    def _without_failing(self, trainer: Any, what: str) -> Iterator[None]:
        try:
            with on_device(trainer):
                yield
        except Exception as error:
            with suppress(DuFPWarning):  # Even where warnings are errors.
                warn(f"DuFP could not {what}. {type(error).__name__}: {error}")

    def _bank_folders(self, trainer: Any) -> list[Path]:
        return list(folders_near(trainer.ckpt_path and str(trainer.ckpt_path), self.pointer, self.name))

    def _publish_validation(self, trainer: Any, seen: dict[str, Evidence]) -> None:
        if seen and (rows := self.settings.ranker._held_out) is not None:
            classes = rows.outputs.shape[1]
            rankings = {
                name: self.settings.rankers[name]._conclude(found, classes, quiet=True) for name, found in seen.items()
            }
            self._publish(trainer, [Outcome(rankings, rows.labels)], "val")

    def _publish(self, trainer: Any, outcomes: list[Outcome], stage: str) -> None:
        # `global_step` stands still outside training, and repeated runs should not overwrite each other.
        step = self._steps[stage] = max(trainer.global_step, self._steps.get(stage, -1) + 1)
        if trainer.is_global_zero:
            publish(
                trainer,
                self.keeper,
                outcomes,
                f"{self.name}/{stage}",
                step,
                self.folder if stage == "predict" else None,
            )

    def _post(self, trainer: Any) -> None:
        if not self._mailbox.is_needed(trainer):
            return
        keeper = self.keeper
        try:
            if keeper.bank is not None and keeper.path is None:  # The run's folder could not take it.
                keeper.path = self._mailbox.open() / BANK_NAME
                save_bank(keeper.bank, keeper.path, {})
            self._mailbox.post({"steps": self._steps, "bank": keeper.path and str(keeper.path)}, self._results)
        except (OSError, RuntimeError) as error:
            warn(f"DuFP could not hand its results to the main process: {error}. Free space in the temporary folder.")
