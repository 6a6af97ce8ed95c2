"""Carries results from spawned processes back to the one that made the callback.

Lightning returns no callback state from ``ddp_spawn`` or ``ddp_notebook``, and its result queue blocks on anything
large. So a worker leaves files in a private temporary folder, which the main process reads when asked.
"""

import os
import shutil
import tempfile
import uuid
import weakref
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from lightning_dufp.files import atomic_path
from lightning_dufp.ranking.core import Ranking


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker inherits this finalizer.
        shutil.rmtree(folder, ignore_errors=True)


class Mailbox:
    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()) / f"lightning-dufp-{uuid.uuid4().hex}"
        self._owner = os.getpid()
        self._read: str | None = None
        weakref.finalize(self, _remove, self.folder, self._owner)

    def is_needed(self, trainer: Any) -> bool:
        launcher = type(trainer.strategy.launcher).__name__
        return launcher == "_MultiProcessingLauncher" and trainer.local_rank == 0

    def open(self) -> Path:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        return self.folder

    def post(self, state: dict[str, Any], results: list[dict[str, Ranking]]) -> None:
        plain = [
            {name: {f.name: getattr(r, f.name) for f in fields(r) if f.name != "checks"} for name, r in by_name.items()}
            for by_name in results
        ]
        older = list(self.open().glob("*.letter"))
        with atomic_path(self.folder / f"{uuid.uuid4().hex}.letter") as scratch:
            torch.save((state, plain), scratch)
        for letter in older:
            letter.unlink()

    def collect(self) -> tuple[dict[str, Any], list[dict[str, Ranking]]] | None:
        """Return the latest post, once."""
        letter = next(self.folder.glob("*.letter"), None)
        if letter is None or letter.name == self._read:
            return None
        self._read = letter.name
        state, plain = torch.load(letter, weights_only=True)
        return state, [{name: Ranking(**values) for name, values in by_name.items()} for by_name in plain]
