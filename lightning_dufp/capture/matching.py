"""Finds, by content, which item each row of a batch came from."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from lightning_dufp.capture import trees
from lightning_dufp.capture.trees import Path

_COMPARED_VALUES = 2048  # Of each row; larger ones are sampled.
_EXACT = 1e-6


def _parts(batch: Any, path: Path = ()) -> dict[Path, Any]:
    if isinstance(batch, PackedSequence):
        return {path: pad_packed_sequence(batch, batch_first=True)[0]}
    if (children := trees.children(batch)) is None:
        return {path: trees.plain(batch).cpu() if isinstance(batch, Tensor) else batch}
    return {found: x for key, child in children.items() for found, x in _parts(child, (*path, key)).items()}


def _gaps(item: Tensor, rows: Tensor) -> Tensor:
    """Each row's mean distance from ``item``, which may lie at the start or at the end of its padding."""
    sizes = [min(pair) for pair in zip(item.shape, rows.shape[1:], strict=True)]
    per_axis = _COMPARED_VALUES ** (1 / max(sum(size > 4 for size in sizes), 1))
    steps = [1 if item.numel() <= _COMPARED_VALUES else int(size // per_axis) + 1 for size in sizes]
    own = item[tuple(slice(0, size, step) for size, step in zip(sizes, steps, strict=True))].double().nan_to_num()
    gaps = []
    for at_end in (False, True) if item.shape != rows.shape[1:] else (False,):
        starts = [at_end * (whole - size) for whole, size in zip(rows.shape[1:], sizes, strict=True)]
        window = (slice(start, start + size, step) for start, size, step in zip(starts, sizes, steps, strict=True))
        found = rows[(slice(None), *window)].double().nan_to_num()
        gaps.append((found - own).abs().reshape(len(rows), -1).sum(1) / own.abs().sum().clamp_min(1e-12))
    return torch.stack(gaps).amin(0)


def _costs(whole: Any, alone: Sequence[Any], rows: int) -> tuple[Tensor, bool] | None:
    """A (rows, items) table for one part of the batch, and whether that part can tell inputs apart."""
    if trees.is_column(whole) and len(whole) == rows and all(map(trees.is_column, alone)):
        return torch.tensor([[float(x != item[0]) for item in alone] for x in whole]), isinstance(whole[0], str)
    if not isinstance(whole, Tensor) or whole.layout != torch.strided or whole.is_complex():
        return None
    if not all(isinstance(x, Tensor) and x.ndim == whole.ndim for x in alone):
        return None
    for axis in range(min(whole.ndim, 2)):
        if whole.shape[axis] == rows and all(x.shape[axis] == 1 for x in alone):
            by_row = whole.movedim(axis, 0)
            return torch.stack([_gaps(x.select(axis, 0), by_row) for x in alone], 1), by_row[0].numel() > 1
    return None


def cost_tables(batch: object, singles: Sequence[object], rows: int) -> list[tuple[Tensor, bool]]:
    """``singles`` are batches of one item each."""
    alone = [_parts(single) for single in singles]
    tables = (_costs(whole, [x.get(path) for x in alone], rows) for path, whole in _parts(batch).items())
    return [table for table in tables if table is not None] if singles and rows else []


def is_exact(costs: Tensor) -> bool:
    return bool((costs.amin(1) <= _EXACT).all())


def match_rows(batch: object, singles: Sequence[object], rows: int) -> list[int] | None:
    """For each row, the number of its single. None if that cannot be told."""
    tables = cost_tables(batch, singles, rows)
    exact = [(costs, telling) for costs, telling in tables if is_exact(costs)]
    near = [costs for costs, telling in tables if telling and not is_exact(costs)]
    if len(singles) < rows or not tables:
        return None
    ruled_out = sum(((costs > _EXACT).double() for costs, _ in exact), torch.zeros(rows, len(singles))) > 0
    options = (~ruled_out).sum(1)
    if not near and not any(telling for _, telling in exact) and (options > 1).any():
        return None
    costs = sum(near, torch.zeros(rows, len(singles))).masked_fill(ruled_out, torch.inf)
    if near and len(singles) > 1 and not any(telling for _, telling in exact):
        best, second = costs.topk(2, largest=False).values.T
        if ((best > 0.5 * second) & (best != second)).any():  # Equal costs come from equal items.
            return None
    found = [-1] * rows
    for row in options.argsort(stable=True).tolist():
        found[row] = int(costs[row].argmin())
        if costs[row, found[row]].isinf():
            return None
        costs[:, found[row]] = torch.inf
    return found
