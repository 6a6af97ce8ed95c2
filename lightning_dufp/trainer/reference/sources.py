"""The labelled data that is at hand."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pytorch_lightning import Trainer

from lightning_dufp.capture.loaders import Mark, Reader
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks import data
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.messages import describe
from lightning_dufp.trainer.reference.history import Training
from lightning_dufp.trainer.reference.routes import overrides
from lightning_dufp.trainer.reference.sandbox import Sandbox
from lightning_dufp.trainer.settings import Reference, Settings

Loader = Iterable[Any]


class NoDataError(DuFPError):
    """The labelled data cannot be had."""


def as_loaders(loaders: Any) -> list[Loader]:
    """Flatten a Trainer's dataloaders. A plain list of batches is itself one loader."""
    if loaders is None:
        return []
    if hasattr(loaders, "flattened"):
        return list(loaders.flattened)
    parts = list(loaders.values()) if isinstance(loaders, dict) else loaders
    if isinstance(parts, list | tuple) and parts and all(map(_holds_loaders, parts)):
        return [loader for part in parts for loader in as_loaders(part)]
    return [loaders]


def _holds_loaders(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return len(value) > 0 and all(map(_holds_loaders, value.values() if isinstance(value, dict) else value))
    is_data = isinstance(value, str) or hasattr(value, "shape") or hasattr(value, "keys")
    return isinstance(value, Iterable) and not is_data


@dataclass
class _Loaders:
    train: list[Loader]
    validation: list[Loader]
    findings: Findings = field(default_factory=Findings)


def _owner(trainer: Trainer, hook: str) -> object | None:
    owners = (trainer.datamodule, trainer.lightning_module)  # type: ignore[attr-defined]
    return next((owner for owner in owners if overrides(owner, hook)), None)


def may_have_data(trainer: Trainer, settings: Settings, training: Training | None) -> bool:
    """Without running any of the user's code."""
    if settings.source is Reference.LOADER:
        return True
    if settings.source is Reference.VALIDATION:
        return bool(training and training.validation) or _owner(trainer, "val_dataloader") is not None
    return bool(training and training.train) or _owner(trainer, "train_dataloader") is not None


class Sources:
    """The loaders of the ``fit`` that made these weights, or else those of a copy of the datamodule or the module.

    ``is_known`` tells whether the weights are known to come from ``training``.
    """

    def __init__(
        self, trainer: Trainer, box: Sandbox, training: Training | None, is_known: bool, pools: Iterable[Loader] = ()
    ) -> None:
        self._trainer, self._box, self._is_known, self.pools = trainer, box, is_known, list(pools)
        self._source = box.settings.source
        self._hook = "val_dataloader" if self._source is Reference.VALIDATION else "train_dataloader"
        has_other = _owner(trainer, self._hook) is not None
        self.training = training if is_known or not has_other else None

    def reference(self, findings: Findings) -> Loader:
        if self._source is Reference.LOADER:
            assert not isinstance(self._box.settings.reference, str)
            return self._box.settings.reference
        from_validation = self._source is Reference.VALIDATION
        loaders = self.training and (self.training.validation if from_validation else self.training.train)
        if loaders and not self._is_known:
            data.note_unknown_weights(findings)
        if not loaders:
            loaders = self._from_owner.validation if from_validation else self._from_owner.train
            findings.update(self._from_owner.findings)
        if not loaders:
            raise NoDataError(f"No {'validation' if from_validation else 'training'} data is at hand.")
        if len(loaders) > 1 and not from_validation:
            raise DuFPError("There are several training loaders. Set `reference=` to one DataLoader of labelled data.")
        return loaders[0]

    def validation(self) -> Loader | None:
        if self.training is not None and (self.training.validation or self.training.train):
            return next(iter(self.training.validation), None)
        with suppress(NoDataError):
            return (
                next(iter(self._from_owner.validation), None)
                if _owner(self._trainer, "val_dataloader") is not None
                else None
            )
        return None

    @cached_property
    def _from_owner(self) -> _Loaders:
        """Lightning has set the owner up for this stage only, so its attributes may hold the pool, or nothing."""
        if _owner(self._trainer, "train_dataloader") is None and _owner(self._trainer, "val_dataloader") is None:
            return _Loaders([], [])
        as_it_is = None
        with suppress(Exception):
            loaders, mark = self._ask(seed=None)
            if not any(self._mark(pool) == mark for pool in self.pools):
                as_it_is = loaders, mark
        try:
            set_up, again = self._ask(seed=1), self._ask(seed=2)
        except Exception as error:
            if as_it_is is not None:
                return as_it_is[0]
            raise NoDataError(f"Asking for the data of `fit` failed with {describe(error)}") from error
        is_random = set_up[1] != again[1]
        loaders = (as_it_is if is_random and as_it_is is not None else set_up)[0]
        if is_random or (as_it_is is not None and as_it_is[1] != set_up[1]):
            data.note_other_draw(loaders.findings)
        return loaders

    def _ask(self, seed: int | None) -> tuple[_Loaders, Mark]:
        """With a ``seed``, the copies are first set up as for ``fit``."""
        hooks = {hook: _owner(self._trainer, hook) for hook in ("train_dataloader", "val_dataloader")}
        copies = {id(owner): self._box.copy(owner, afresh=True) for owner in hooks.values() if owner is not None}
        found: dict[str, list[Loader]] = {hook: [] for hook in hooks}
        with seeded(seed or 0):
            for owner in copies.values() if seed is not None else ():
                owner.setup("fit")  # type: ignore[attr-defined]
            for hook, owner in hooks.items():
                with suppress(*[Exception] * (hook != self._hook)):
                    found[hook] = [] if owner is None else as_loaders(getattr(copies[id(owner)], hook)())
        return _Loaders(found["train_dataloader"], found["val_dataloader"]), self._box.reader(
            (found[self._hook] or found["val_dataloader"])[0]
        ).mark

    def _mark(self, pool: Loader) -> Mark | None:
        with suppress(Exception):
            reader: Reader = self._box.reader(pool)
            return reader.mark if reader.coverage is not None else None
        return None
