"""A number for each input of a batch that depends on its content alone, not on its label, batch or model."""

import hashlib
import zlib
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_dufp.capture import trees

_COLUMNS = 2048  # Wider inputs are sampled.
_PARTS, _DEPTH = 32, 6


@lru_cache(maxsize=1)
def _factors() -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(b"lightning-dufp").digest(8 * _COLUMNS), "<i8") | 1


def _of_rows(values: Tensor) -> Tensor:
    """Zeros add nothing, so padding at the end does not count."""
    rows = values.flatten(1) if values.ndim > 1 else values[:, None]
    rows = rows[:, :: -(-rows.shape[1] // _COLUMNS) | 1]
    rows = rows.float().contiguous().view(torch.int32) if rows.is_floating_point() else rows
    # NumPy multiplies and sums without a widened copy, and wraps around.
    return torch.from_numpy(np.einsum("ij,j->i", rows.cpu().numpy(), _factors()[: rows.shape[1]]))


class Digests:
    """Taken at once, since hooks and steps may change the batch. How many rows it has is known only later."""

    def __init__(self, batch: object) -> None:
        self._parts: list[tuple[bool, Tensor]] = []
        found = dict(trees.leaves(batch))
        for path, leaf in found.items():
            if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "bif":
                leaf = torch.from_numpy(np.array(leaf))
            if trees.is_column(leaf):
                codes = torch.tensor([zlib.crc32(str(item).encode(errors="replace")) for item in leaf])
                self._parts.append((False, _of_rows(codes)))
            elif _is_dense(leaf):
                values, mask = trees.plain(leaf), found.get((*path[:-1], "attention_mask"))
                if isinstance(mask, Tensor) and mask.shape == values.shape:
                    values = values * (mask != 0)
                self._parts.append((values[0].numel() > 1, _of_rows(values)))

    def of(self, rows: int) -> Tensor:
        """Single values, such as labels and ids, count only if the batch has nothing wider."""
        any_wide = any(wide for wide, _ in self._parts)
        digests = torch.zeros(rows, dtype=torch.int64)
        for wide, part in self._parts:
            if wide == any_wide:
                digests += part if len(part) == rows else part.sum() + torch.arange(rows)
        return digests


def _is_dense(leaf: object) -> bool:
    if not isinstance(leaf, Tensor) or leaf.is_nested or leaf.layout != torch.strided:
        return False
    return leaf.ndim > 0 and leaf.numel() > 0 and not (leaf.is_complex() or leaf.is_quantized)


def label_mark(data: Any, depth: int = 0) -> int:
    """Changes with the whole numbers that a data set holds in lists and arrays, as it does when labels are corrected.

    No item is read, so it costs next to nothing.
    """
    if hasattr(data, "select_dtypes"):
        data = data.select_dtypes("integer").to_numpy().ravel()
    if isinstance(data, Tensor | np.ndarray):
        is_flat = data.ndim == 1 or (data.ndim == 2 and data.shape[1] == 1)
        with suppress(TypeError, RuntimeError):
            return zlib.crc32(np.array(data.cpu() if isinstance(data, Tensor) else data).data) if is_flat else 0
    if isinstance(data, list | tuple) and len(data) > _PARTS:  # Labels, or records such as (path, label).
        rows = (row.values() if type(row) is dict else row if type(row) in (tuple, list) else (row,) for row in data)
        return hash(tuple(x for row in rows for x in islice(row, _PARTS) if isinstance(x, int | str | np.integer)))
    parts = data if isinstance(data, list | tuple) else data.values() if isinstance(data, dict) else ()
    parts = vars(data).values() if isinstance(data, Dataset) or (not depth and hasattr(data, "__dict__")) else parts
    return hash(tuple(label_mark(part, depth + 1) for part in islice(parts, _PARTS))) if depth < _DEPTH else 0


def pool_id(positions: Tensor, digests: Tensor) -> str:
    digest = hashlib.sha256()
    for column in (positions, digests):
        digest.update(column.contiguous().numpy().astype("<i8", copy=False).data)
    return digest.hexdigest()[:32]
