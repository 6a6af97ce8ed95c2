"""Arrays and lists named on the command line. Nothing is unpickled."""

import json
import re
import zipfile
import zlib
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from safetensors import SafetensorError, safe_open

from lightning_dufp.errors import DuFPError
from lightning_dufp.tables.text import read_bytes, readings

if TYPE_CHECKING:
    from lightning_dufp.ranking.core import Ranking

_ARRAY_FILES = (".npy", ".npz", ".safetensors")


def _split(argument: str) -> tuple[Path, str | None]:
    name, _, key = argument.rpartition(":")
    return (Path(name), key) if name.lower().endswith(_ARRAY_FILES) else (Path(argument), None)


def _choose(keys: list[str], key: str | None, usual: str, path: Path) -> str:
    key = key or (keys[0] if len(keys) == 1 else usual)
    if key not in keys:
        raise DuFPError(f"{path} holds the arrays {keys}. Pick one, as in {path}:{keys[0] if keys else 'KEY'}.")
    return key


def read_array(argument: str, usual_key: str) -> Any:
    path, key = _split(argument)
    if not path.is_file():
        raise DuFPError(f"There is no file at {path}.")
    if path.suffix.lower() not in _ARRAY_FILES:
        raise DuFPError(f"{path} is not a .npy, .npz or .safetensors file. Save the array with `numpy.save`.")
    try:
        if path.suffix.lower() == ".safetensors":
            with safe_open(str(path), framework="pt") as file:
                return file.get_tensor(_choose(list(file.keys()), key, usual_key, path))
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        array = stored if isinstance(stored, np.ndarray) else stored[_choose(list(stored), key, usual_key, path)]
    except DuFPError:
        raise
    except (ValueError, EOFError, SafetensorError, zipfile.BadZipFile, zlib.error) as error:
        cause = str(error).partition(". ")[0]
        raise DuFPError(
            f"{path} is damaged, or holds Python objects ({cause}). Save it again as a plain array."
        ) from None
    if np.ndim(array) == 0:
        raise DuFPError(f"{path} holds a single value. It needs one row for each input.")
    return array


def read_list(argument: str, usual_key: str) -> Any:
    path = _split(argument)[0]
    if path.suffix.lower() in _ARRAY_FILES:
        return read_array(argument, usual_key)
    text, guessed = next(readings(read_bytes(path), path))
    if guessed:  # Unlike a sheet, a list has nothing to check a code page against.
        raise DuFPError(f"{path} is not UTF-8 or UTF-16, so its letters are uncertain. Save it as UTF-8.")
    if path.suffix.lower() != ".json":
        return [line.strip() for line in re.split(r"\r\n|\r|\n", text.rstrip())]
    try:
        entries = json.loads(text)
    except ValueError as error:
        raise DuFPError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(entries, list):
        raise DuFPError(f"{path} must hold one JSON list.")
    return entries


def read_pool(arguments: Namespace, ranking: "Ranking") -> tuple[Any, Any]:
    """Return ``--pool`` and ``--reference``, each indexed by position, or None if it was not given."""
    pool = read_list(arguments.pool, "pool") if arguments.pool else None
    if pool is not None and len(pool) != len(ranking.score):
        raise DuFPError(f"The pool has {len(ranking.score):,} inputs, but {arguments.pool} has {len(pool):,} entries.")
    return pool, read_list(arguments.reference, "reference") if arguments.reference else None
