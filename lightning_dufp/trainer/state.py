"""What a callback keeps between runs: the latest results, and whatever may save a later run a pass."""

from dataclasses import dataclass, field
from typing import Any

import torch

from lightning_dufp import files
from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.bank.file import save_bank
from lightning_dufp.files import Place
from lightning_dufp.rankers import driver
from lightning_dufp.rankers.evidence import Evidence
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.trainer.distributed.spawn import SpawnResults
from lightning_dufp.trainer.reference.history import History
from lightning_dufp.trainer.settings import Settings


@dataclass(eq=False)
class State:
    """Nothing here is trusted by a later run until its checks have passed."""

    settings: Settings
    results: list[dict[str, Ranking]] = field(default_factory=list)
    steps: dict[str, int] = field(default_factory=dict)  # The latest step logged, by stage.
    history: History = field(default_factory=History)
    bank: Bank | None = None
    bank_path: Place | None = None
    folders: list[Place] = field(default_factory=list)  # Where its runs have saved banks, the latest first.
    datasets: dict[str, Any] = field(default_factory=dict)  # By bank: what its positions refer to.
    asked: dict[str, object] = field(default_factory=dict)  # By bank: who gave its data, if no `fit` did.
    validation: tuple[str, HeldOut] | None = None  # For rankers with no bank, with the weights' hash.
    announced: str | None = None
    _held_out: HeldOut | None = None
    _spawned: SpawnResults = field(default_factory=SpawnResults)

    def __getstate__(self) -> dict[str, object]:
        """A bank that has a file is opened from there again."""
        lighter = {"bank": None, "_held_out": None} if self.bank_path is not None else {}
        return self.__dict__ | {"datasets": {}} | lighter

    def is_ready(self, bank: Bank | None, held_out: HeldOut | None) -> bool:
        has_bank = all(driver.bank_of(ranker) is bank for ranker in self.settings.bank_rankers)
        return has_bank and self.bank is bank and self._held_out is held_out

    def hand_over(self, bank: Bank | None, held_out: HeldOut | None, device: torch.device) -> dict[str, Evidence]:
        """Give the rankers a bank and validation data. Return what each saw of the latter."""
        self.bank, self._held_out = bank, held_out
        for ranker in self.settings.bank_rankers:
            driver.use_bank(ranker, bank)
        device = device if device.type == "cuda" else torch.device("cpu")
        seen = {name: driver.learn_from(ranker, held_out, device) for name, ranker in self.settings.rankers.items()}
        return {name: evidence for name, evidence in seen.items() if evidence}

    def send(self) -> None:
        """From a spawned process to the one that made the callback."""
        if self.bank is not None and self.bank_path is None:  # The run's folder could not take it.
            self.bank_path = self._spawned.open() / "bank.safetensors"
            save_bank(self.bank, self.bank_path, {})
        folders = [*self.folders, *([files.parent(self.bank_path)] if self.bank_path else [])]
        state = {
            "steps": self.steps,
            "bank": self.bank_path and str(self.bank_path),
            "folders": list(map(str, folders)),
        }
        self._spawned.send(state, self.results)

    def receive(self) -> "State":
        if (sent := self._spawned.collect()) is not None:
            state, self.results = sent
            self.steps, self.folders = state["steps"], list(map(files.place, state["folders"]))
            self.bank_path = files.place(state["bank"]) if state["bank"] else None
        return self
