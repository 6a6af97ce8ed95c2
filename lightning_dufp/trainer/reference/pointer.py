"""The small pointer that a checkpoint holds, and the folders that it may mean."""

from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

from lightning_dufp import files
from lightning_dufp.files import PathLike, Place

FORMAT_VERSION = 1
_KEY = "lightning_dufp"
_LEVELS_UP = 4


def write_pointer(checkpoint: dict[str, Any], name: str, folder: Place) -> None:
    """Plain strings under a key of our own, so the checkpoint loads with ``weights_only`` and without this package."""
    checkpoint.setdefault(_KEY, {"format": FORMAT_VERSION, "folders": {}})["folders"][name] = str(folder)


def read_pointer(checkpoint: dict[str, Any], name: str) -> str | None:
    return checkpoint.get(_KEY, {}).get("folders", {}).get(name)


def folders_near(checkpoint: PathLike | None, pointer: str | None, name: str) -> Iterator[Place]:
    """Where the run's folder is now, if it was moved with the checkpoint; then where it was."""
    if checkpoint is not None:
        parts = PurePosixPath((pointer or name).replace("\\", "/").rpartition("://")[2].lstrip("/")).parts
        parent = files.absolute(checkpoint)
        for _ in range(_LEVELS_UP):
            parent = files.parent(parent)
            for length in range(1, min(len(parts), _LEVELS_UP) + 1):
                yield files.join(parent, *parts[-length:])
    if pointer is not None:
        yield files.place(pointer)
