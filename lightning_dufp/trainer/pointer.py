"""The small pointer that a checkpoint holds, and the search for the banks that it may mean."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

BANK_NAME = "bank.safetensors"
FORMAT_VERSION = 1
_KEY = "lightning_dufp"
_LEVELS_UP = 4


def write_pointer(checkpoint: dict[str, Any], name: str, folder: Path) -> None:
    """Plain strings under a key of our own, so the checkpoint loads with ``weights_only`` and without this package."""
    checkpoint.setdefault(_KEY, {"format": FORMAT_VERSION, "folders": {}})["folders"][name] = str(folder.absolute())


def read_pointer(checkpoint: dict[str, Any], name: str) -> str | None:
    return checkpoint.get(_KEY, {}).get("folders", {}).get(name)


def folders_near(checkpoint: str | None, pointer: str | None, name: str) -> Iterator[Path]:
    """Where the run's folder is now, if it was moved with the checkpoint; then where it was."""
    if checkpoint is not None:
        parts = Path((pointer or name).replace("\\", "/")).parts
        for parent in list(Path(checkpoint).absolute().parents)[:_LEVELS_UP]:
            for length in range(1, min(len(parts), _LEVELS_UP) + 1):
                yield parent.joinpath(*parts[-length:])
    if pointer is not None:
        yield Path(pointer)


def banks_in(folders: Sequence[Path]) -> list[Path]:
    return [
        path for folder in dict.fromkeys(folders) for path in sorted(folder.glob("bank*.safetensors"), reverse=True)
    ]
