"""The labelled data that is at hand."""

from contextlib import suppress
from typing import Any

from lightning_dufp.capture.isolation import untouched
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.steps import overrides


def as_loaders(loaders: Any) -> list[Any]:
    """Flatten a Trainer's dataloaders. A plain list of batches is itself one loader."""
    if loaders is None:
        return []
    if hasattr(loaders, "flattened"):
        return list(loaders.flattened)
    parts = list(loaders.values()) if isinstance(loaders, dict) else loaders
    if isinstance(parts, list | tuple) and parts and all(map(_holds_loaders, parts)):
        return [loader for part in parts for loader in as_loaders(part)]
    return [loaders]


def _holds_loaders(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return len(value) > 0 and all(map(_holds_loaders, value.values() if isinstance(value, dict) else value))
    return (
        hasattr(value, "__iter__")
        and not isinstance(value, str)
        and not hasattr(value, "shape")
        and not hasattr(value, "keys")
    )


class Sources:
    """Loaders that a run showed us, or else those of the datamodule or the module."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.seen: dict[str, list[Any]] = {}
        self.stream_batches: int | None = None  # How far training read a stream whose end it never reached.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"seen": {}}  # A loader with live workers does not pickle.

    def reference(self, trainer: Any) -> Any:
        source = self._settings.source
        if source == "loader":
            return self._settings.reference
        if source == "validation":
            return self.validation(trainer)
        loaders = self._loaders(trainer, "train_dataloader")
        if len(loaders) > 1:
            raise DuFPError("There are several training loaders. Set `reference=` to one DataLoader of labelled data.")
        return loaders[0] if loaders else None

    def validation(self, trainer: Any) -> Any:
        loaders = self._loaders(trainer, "val_dataloader")
        return loaders[0] if loaders else None

    def _loaders(self, trainer: Any, hook: str) -> list[Any]:
        if hook in self.seen:
            return self.seen[hook]
        module = trainer.lightning_module
        owner = next((owner for owner in (trainer.datamodule, module) if overrides(owner, hook)), None)
        if owner is None:
            return []
        with untouched(module, owner):
            with suppress(Exception):
                loaders = as_loaders(getattr(owner, hook)())
                if all(getattr(loader, "dataset", loader) is not None for loader in loaders):
                    return loaders
            # Lightning has set it up for this stage only.
            try:
                owner.setup("fit")
                return as_loaders(getattr(owner, hook)())
            except Exception as error:
                raise DuFPError(
                    f"{type(owner).__name__}.{hook}() failed with {error!r}. Set `reference=` to a DataLoader of "
                    "labelled data, or `bank=` to a bank that was saved for these weights."
                ) from error
