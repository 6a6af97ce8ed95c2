"""The file that holds a pool's sketch, tied to one ranking. ``docs/formats.md`` describes it."""

import json
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from lightning_dufp import files
from lightning_dufp.errors import DuFPError
from lightning_dufp.ranking.digest import ranking_digest
from lightning_dufp.ranking.table import RankingTable

if TYPE_CHECKING:
    from lightning_dufp.ranking.core import Ranking

FORMAT_VERSION = 1
_KEY = "lightning_dufp"


def sketch_layers(sketch: NDArray[np.int8]) -> list[NDArray[np.int8]]:
    """Views of each layer's block. Only a row's direction has meaning, not its length."""
    blocks = int(sketch[:, 0].max(initial=0))  # A position that was not ranked holds -1.
    return np.split(sketch[:, 1:], blocks, 1) if blocks else []


def write_sketch(ranking: "Ranking", path: files.PathLike) -> None:
    """Save ``ranking.sketch``, if there is one."""
    if ranking.sketch is None:
        return
    about = {"format": FORMAT_VERSION, "ranking": ranking_digest(ranking.table), "pool_id": ranking.pool_id}
    with files.atomic_path(path) as scratch:
        save_file({"sketch": ranking.sketch.cpu().contiguous().numpy()}, scratch, {_KEY: json.dumps(about)})


def read_sketch(ranking: RankingTable, path: files.PathLike) -> NDArray[np.int8]:
    """Read the sketch of ``ranking``. One that was written for any other ranking is refused."""
    try:
        with safe_open(files.local_copy(path), "np") as file:
            about = json.loads(file.metadata()[_KEY])
            if about["format"] > FORMAT_VERSION:
                raise DuFPError(f"{path} is in the newer sketch format {about['format']}. Upgrade lightning-dufp.")
            if (about["ranking"], about["pool_id"]) != (ranking_digest(ranking), ranking.pool_id):
                raise DuFPError(f"{path} was written for another ranking. Run `predict` again to renew it.")
            sketch: NDArray[np.int8] = file.get_tensor("sketch")
        if sketch.dtype != np.int8 or sketch.ndim != 2 or len(sketch) != len(ranking.score):
            raise ValueError("its rows do not fit the ranking")
        sketch_layers(sketch)
    except DuFPError:
        raise
    except (SafetensorError, OSError, KeyError, IndexError, TypeError, ValueError) as error:
        raise DuFPError(f"{path} is not a whole sketch ({error}). Run `predict` again to renew it.") from None
    return sketch
