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
from lightning_dufp.ranking.checks import Check
from lightning_dufp.ranking.core import Ranking


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked worker inherits this finalizer.
        shutil.rmtree(folder, ignore_errors=True)


def _to_plain(ranking: Ranking) -> dict[str, Any]:
    values = {entry.name: getattr(ranking, entry.name) for entry in fields(ranking)}
    return values | {"checks": {name: check.to_json() for name, check in ranking.checks.items()}}


def _from_plain(values: dict[str, Any]) -> Ranking:
    checks = {name: Check.from_json(check) for name, check in values.pop("checks").items()}
    return Ranking(**values, checks=checks)


class SpawnResults:
    def __init__(self) -> None:
        self.folder = Path(tempfile.gettempdir()) / f"lightning-dufp-{uuid.uuid4().hex}"
        self._owner = os.getpid()
        self._read: str | None = None
        weakref.finalize(self, _remove, self.folder, self._owner)

    def open(self) -> Path:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        return self.folder

    def send(self, state: dict[str, Any], results: list[dict[str, Ranking]]) -> None:
        plain = [{name: _to_plain(ranking) for name, ranking in by_name.items()} for by_name in results]
        older = list(self.open().glob("*.results"))
        with atomic_path(self.folder / f"{uuid.uuid4().hex}.results") as scratch:
            torch.save((state, plain), scratch)
        for file in older:
            file.unlink()

    def collect(self) -> tuple[dict[str, Any], list[dict[str, Ranking]]] | None:
        """Return the latest results, once."""
        file = next(self.folder.glob("*.results"), None)
        if file is None or file.name == self._read:
            return None
        self._read = file.name
        state, plain = torch.load(file, weights_only=True)
        return state, [{name: _from_plain(values) for name, values in by_name.items()} for by_name in plain]
