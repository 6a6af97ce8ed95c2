"""A short summary of each pool input's features, and its file. ``docs/formats.md`` describes both."""

import hashlib
import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.ranking.core import Ranking

FORMAT_VERSION = 1
_KEY = "lightning_dufp"
_VALUES = 240
_MAX_BLOCKS = 8


@lru_cache(maxsize=32)
def _shuffle(width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """An order and a sign for each column. They come from a hash, so no seed or library version changes them."""
    noise = np.frombuffer(hashlib.shake_128(b"lightning_dufp sketch").digest(8 * width), "<u8")
    signs = (noise & np.uint64(1)).astype(np.float32) * 2 - 1
    return torch.from_numpy(noise.argsort(kind="stable")).to(device), torch.from_numpy(signs).to(device)


def _fold(layer: Tensor, width: int) -> Tensor:
    """A count sketch: columns are added up in groups, with random signs, which keeps distances on average."""
    rows = layer.detach().flatten(1).float()
    if rows.shape[1] > width:
        order, signs = _shuffle(rows.shape[1], rows.device)
        rows = rows.index_select(1, order).mul_(signs)
    groups = -(-rows.shape[1] // width)
    folded = F.pad(rows, (0, groups * width - rows.shape[1])).view(len(rows), groups, width).sum(1)
    return (folded / folded.abs().amax(1, keepdim=True) * 127).nan_to_num_(0, 0, 0).round_().to(torch.int8)


def sketch_rows(layers: Sequence[Tensor]) -> Tensor:
    """Summarise a chunk of inputs in at most 241 bytes each. A row depends on its own input alone.

    Args:
        layers: Features of shape (inputs, width) for each layer, the penultimate first.

    Returns:
        int8 rows on the layers' device: the number of layers, and then a block of equal width for each.
    """
    layers = layers[:_MAX_BLOCKS]
    width = min(_VALUES // len(layers), max(layer.shape[1:].numel() for layer in layers))
    blocks = [_fold(layer, width) for layer in layers]
    return torch.cat([torch.full_like(blocks[0][:, :1], len(blocks)), *blocks], 1)


def sketch_layers(sketch: Tensor) -> list[Tensor]:
    """Views of each layer's block. Only a row's direction has meaning, not its length."""
    blocks = int(sketch[:, 0].max()) if len(sketch) else 0  # A position that was not ranked holds -1.
    return list(sketch[:, 1:].chunk(blocks, 1)) if blocks > 0 else []


def ranking_digest(ranking: Ranking) -> str:
    """A hash of a ranking's scores, predictions and ids, which saving and loading do not change."""
    digest = hashlib.sha256()
    score = ranking.score.detach().cpu().float().numpy()
    digest.update(np.where(np.isnan(score), -np.inf, score + 0.0).astype("<f4").tobytes())
    digest.update(np.where(np.isnan(score), -1, ranking.prediction.cpu().numpy()).astype("<i8").tobytes())
    digest.update((ids_digest(ranking) or "").encode())
    return digest.hexdigest()


def ids_digest(ranking: Ranking) -> str | None:
    """A hash of the ranked inputs' ids as text, if they have any."""
    if ranking.ids is None:
        return None
    skipped = ranking.score.isnan().tolist()
    texts = ["" if skip or name is None else str(name) for name, skip in zip(ranking.ids, skipped, strict=True)]
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()


def write_sketch(ranking: Ranking, path: PathLike) -> None:
    """Save ``ranking.sketch``, if there is one, tied to this very ranking."""
    if ranking.sketch is None:
        return
    about = {"format": FORMAT_VERSION, "ranking": ranking_digest(ranking), "pool_id": ranking.pool_id}
    with atomic_path(path) as scratch:
        save_file({"sketch": ranking.sketch.cpu().contiguous()}, scratch, {_KEY: json.dumps(about)})


def read_sketch(ranking: Ranking, path: PathLike) -> Tensor:
    """Read the sketch of ``ranking``. One that was written for any other ranking is refused."""
    try:
        with safe_open(Path(path), "pt") as file:
            about = json.loads(file.metadata()[_KEY])
            if about["format"] > FORMAT_VERSION:
                raise DuFPError(f"{path} is in the newer sketch format {about['format']}. Upgrade lightning-dufp.")
            if (about["ranking"], about["pool_id"]) != (ranking_digest(ranking), ranking.pool_id):
                raise DuFPError(f"{path} was written for another ranking. Run `predict` again to renew it.")
            # A copy, because the next `predict` replaces the file.
            sketch: Tensor = file.get_tensor("sketch").clone()
        if sketch.dtype != torch.int8 or sketch.ndim != 2 or len(sketch) != len(ranking.score):
            raise ValueError("its rows do not fit the ranking")
    except DuFPError:
        raise
    except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise DuFPError(f"{path} is not a whole sketch ({error}). Run `predict` again to renew it.") from None
    return sketch
