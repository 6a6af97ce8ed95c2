"""What every run has. A hook that a stage does not need does nothing."""

import time
from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from pytorch_lightning import Trainer

from lightning_dufp import compat, files
from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.capture.digests import label_mark
from lightning_dufp.capture.randomness import global_generators, kept
from lightning_dufp.capture.wiring import Wiring
from lightning_dufp.errors import DuFPError, log
from lightning_dufp.files import Place
from lightning_dufp.rankers import driver
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.distributed.processes import Processes
from lightning_dufp.trainer.folders import Folders, choose_folders
from lightning_dufp.trainer.messages import only_warning, speaking_once, warn_safely
from lightning_dufp.trainer.outputs import Predicted, publish
from lightning_dufp.trainer.pool.outcome import Outcome
from lightning_dufp.trainer.reference import saved
from lightning_dufp.trainer.reference.pointer import folders_near, read_pointer
from lightning_dufp.trainer.reference.saved import Search
from lightning_dufp.trainer.settings import Reference
from lightning_dufp.trainer.state import State
from lightning_dufp.trainer.steps import Intercept, Step


class Run:
    """``name`` is that of the run's folder and its tags."""

    def __init__(self, trainer: Trainer, state: State, name: str) -> None:
        self.trainer, self.state, self.settings, self.name = trainer, state, state.settings, name
        self.processes = Processes(trainer)
        self.started, self._seconds = time.perf_counter(), 0.0
        self._since: float | None = None
        self._pointer: str | None = None
        self._has_pointer = False  # Whether a checkpoint has been asked for it.
        self._intercepts: dict[str, Intercept] = {}
        self._said: set[str] = set()
        self._generators = global_generators()
        log_dir = trainer.log_dir  # A broadcast, so every process reads it.
        self._folders = self.processes.decide(lambda: choose_folders(trainer, self.settings.dirpath, name, log_dir))

    @property
    def folders(self) -> Folders | None:
        """Where to write."""
        return None if compat.trial_batches(self.trainer) else self._folders

    def seconds(self) -> float:
        """How long DuFP has taken in this run."""
        return self._seconds + (0 if self._since is None else time.perf_counter() - self._since)

    @contextmanager
    def working(self, speaks: bool = True) -> Iterator[None]:
        self._since = time.perf_counter()
        try:
            with kept(self._generators), speaking_once(self.trainer) if speaks else nullcontext():
                yield
        finally:
            self._seconds, self._since = self.seconds(), None

    def start(self) -> None: ...
    def start_epoch(self) -> None: ...
    def before_batch(self, batch_idx: int, loader_idx: int) -> None: ...
    def after_batch(self, batch_idx: int) -> None: ...
    def end_epoch(self) -> None: ...
    def start_validation(self) -> None: ...
    def before_validation_batch(self, loader_idx: int) -> None: ...
    def end_validation(self) -> None: ...
    def end(self) -> None: ...
    def catch_up(self) -> None:
        """Lightning skips a loop's hooks on a process with no batch, but the others wait for it in collectives."""

    def load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._pointer, self._has_pointer = read_pointer(checkpoint, self.name), True

    def intercept(self, owner: object, method: str, around: Step) -> None:
        if (unused := self._intercepts.get(method)) is not None:
            unused.remove()
        self._intercepts[method] = Intercept(owner, method, around)

    def withdraw(self) -> None:
        while self._intercepts:
            self._intercepts.popitem()[1].remove()

    def close(self) -> None:
        self.withdraw()
        for ranker in self.settings.bank_rankers:
            driver.release_device(ranker)
        self.send()

    def send(self) -> None:
        if compat.spawns_workers(self.trainer) and self.trainer.local_rank == 0:
            with only_warning("hand its results to the main process", "Free space in the temporary folder."):
                self.state.send()

    def say(self, findings: Findings) -> None:
        """Warn of each thing once."""
        for message in findings.warnings():
            if message not in self._said:
                self._said.add(message)
                warn_safely(message)

    def announce(self, wiring: Wiring) -> None:
        choice = wiring.feature + (f" and the outputs of {list(wiring.earlier)}" if wiring.earlier else "")
        if choice != self.state.announced:
            log.info("DuFP compares inputs by %s. `layer=` chooses other features.", choice)
        self.state.announced = choice

    def data_owner(self) -> object:
        """Tells whether a later run, with no ``fit`` behind it, would be given the same labelled data."""
        if self.settings.source is Reference.LOADER:
            dataset = getattr(self.settings.reference, "dataset", None)
            return len(dataset) if isinstance(dataset, Sized) else None, label_mark(dataset)
        datamodule = self.trainer.datamodule  # type: ignore[attr-defined]
        return None if datamodule is None else id(datamodule)

    def search(self, fingerprint: str, signature: str, has_data: bool) -> Search:
        """On process 0: the banks in memory, the named one, those of the checkpoint, and those of other runs."""
        state, settings, search = self.state, self.settings, Search(self.settings, fingerprint, signature)
        in_memory = dict.fromkeys((state.bank, *map(driver.bank_of, settings.bank_rankers)))
        for bank in in_memory:
            is_trial = bank is not None and bank.notes.get("is_trial") and not compat.trial_batches(self.trainer)
            if bank is not None and not is_trial:
                search.offer(bank, state.bank_path if bank is state.bank else None)
        folders = list(state.folders)
        # Lightning 2.2 shows callbacks a checkpoint only in `fit`.
        if self.trainer.ckpt_path and not self._has_pointer:
            with suppress(Exception):
                self.load_checkpoint(self.trainer.strategy.checkpoint_io.load_checkpoint(self.trainer.ckpt_path))
        if settings.bank is not None:
            search.offer(saved.load_bank(settings.bank)[0], files.absolute(settings.bank))
            search.look_in([files.parent(files.absolute(settings.bank))], only_these_weights=True)
        if settings.source is not Reference.LOADER:  # A loader that the user names outranks what lies elsewhere.
            folders += folders_near(self.trainer.ckpt_path and str(self.trainer.ckpt_path), self._pointer, self.name)
        search.look_in(folders)
        is_named = settings.bank is not None or any(bank not in (None, state.bank) for bank in in_memory)
        if not is_named and (not has_data or (settings.source is not Reference.LOADER and not self.trainer.ckpt_path)):
            search.look_in(self._other_folders(), only_these_weights=True, only_fits=has_data)
        return search

    def _other_folders(self) -> Iterator[Place]:
        """A model from ``load_from_checkpoint`` brings no pointer."""
        yield self._folders.own
        for root, pattern in self._folders.siblings:
            with suppress(OSError, DuFPError):
                yield from reversed(files.glob(root, pattern))

    def save(self, bank: Bank, is_main: bool) -> Place | None:
        if (folders := self.folders) is None:
            return None

        def write() -> Place | None:
            with only_warning(
                "write its bank, which stays in memory",
                "Check the folder and its free space, or set `dirpath=` to another.",
            ):
                return saved.save(bank, folders, self.settings, is_main)
            return None

        bank.notes["home"] = str(folders.own)
        if (path := self.processes.decide(write)) is not None:
            self.state.folders = list(dict.fromkeys([folders.own, *self.state.folders]))
        return path

    def use(self, bank: Bank | None, path: Place | None, held_out: HeldOut | None, is_new: bool) -> None:
        """Make the rankers ready, and log what they show of new validation data."""
        seen = {}
        if is_new or not self.state.is_ready(bank, held_out):
            seen = self.state.hand_over(bank, held_out, self.trainer.strategy.root_device)
        self.state.bank_path = path
        if is_new and seen and held_out is not None:
            classes, rankers = held_out.outputs.shape[1], self.settings.rankers
            rankings = {
                name: driver.conclude(rankers[name], found, classes, quiet=True) for name, found in seen.items()
            }
            self.publish([Outcome(rankings, held_out.labels)], "val")

    def publish(self, outcomes: Sequence[Outcome], stage: str, predicted: Predicted | None = None) -> None:
        # `global_step` stands still outside training, and repeated runs should not overwrite each other.
        step = self.state.steps[stage] = max(self.trainer.global_step, self.state.steps.get(stage, -1) + 1)
        if self.trainer.is_global_zero:
            publish(self.trainer, self.settings, outcomes, f"{self.name}/{stage}", step, predicted)
