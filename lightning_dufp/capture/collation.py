"""A way to make batches of plain inputs, where the loader's own mixes or augments them."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from lightning_dufp.capture import trees
from lightning_dufp.capture.loaders import Collate
from lightning_dufp.capture.matching import cost_tables, is_exact
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.randomness import seeded

_TRIES = 6  # Mixing is often left to chance.


def collated(collate: Collate, items: Sequence[Any], seed: int = 0) -> Any:
    with seeded(seed):
        return collate([trees.clone(item) for item in items])


def alone(collate: Collate, item: object) -> object:
    """The batch of one item, or None if ``collate`` leaves that item out."""
    with suppress(Exception):
        batch = collated(collate, [item])
        return batch if trees.likely_rows(batch) else None
    return None


def is_repeatable(collate: Collate, items: Sequence[Any]) -> bool:
    first = collated(collate, items)
    return all(trees.equal(first, collated(collate, items, seed)) for seed in range(1, _TRIES))


def is_plain(collate: Collate, items: Sequence[Any]) -> bool:
    """Whether each row is its own item's, with nothing drawn at random or taken from the others."""
    if collate is default_collate:
        return True
    if not is_repeatable(collate, items):
        return False
    batch = collated(collate, items)
    singles = [single for item in items if (single := alone(collate, item)) is not None]
    if not singles:  # It takes only whole batches, as some kinds of mixup do.
        singles = [single for item in items if (single := alone(SelfPaired(collate), item)) is not None]
    tables = cost_tables(batch, singles, min(len(singles), trees.likely_rows(batch) or 0))
    return all(is_exact(costs) for costs, telling in tables if telling)


class SelfPaired:
    """Gives ``collate`` each item paired with itself, which no mixing changes, so its other work is kept."""

    def __init__(self, collate: Collate) -> None:
        self._collate = collate

    def __call__(self, items: list[Any]) -> Any:
        pairs = [self._collate([trees.clone(item), trees.clone(item)]) for item in items]
        columns = zip(*([leaf for _, leaf in trees.leaves(pair)] for pair in pairs), strict=True)
        return trees.map_leaves(lambda _: _first_rows(next(columns)), pairs[0])


def _first_rows(column: Sequence[Any]) -> object:
    if trees.is_column(column[0]):
        return [pair[0] for pair in column]
    if not isinstance(column[0], Tensor) or column[0].ndim == 0:
        return 1.0 if isinstance(column[0], float | Tensor) else column[0]  # The mixing weight.
    rows = torch.stack([pair[0] for pair in column])
    if rows.ndim == 2 and rows.is_floating_point() and rows.shape[1] > 1:
        top = rows == rows.amax(1, keepdim=True)
        others = rows.masked_select(~top)
        if (top.sum(1) == 1).all() and ((rows.sum(1) - 1).abs() < 1e-4).all() and others.max() - others.min() < 1e-6:
            return top.to(rows.dtype)  # Smoothed labels.
    return rows


def _inputs(batch: object) -> Tensor:
    return trees.plain(max(trees.tensors(batch).values(), key=lambda x: x.numel()))


def plain_collate(own: Collate, others: Iterable[Collate], items: Sequence[Any]) -> Collate | None:
    """What prepares ``items`` as ``own`` does, without its mixing and its chance. None if nothing does."""
    paired, is_steady = SelfPaired(own), False
    try:
        wanted = _inputs(collated(paired, items))
        is_steady = all(_close(wanted, _inputs(collated(paired, items, seed))) for seed in range(1, _TRIES))
    except Exception:
        wanted = _inputs(collated(own, items))
    for other in (*others, default_collate):
        with suppress(Exception):
            batch = collated(other, items)
            found, has_labels = _inputs(batch), len(trees.tensors(batch)) > 1
            if is_steady:
                fits = _close(found, wanted)
            else:
                fits = found.dtype == wanted.dtype and found.ndim == wanted.ndim
                fits = fits and (other is not default_collate or found.shape == wanted.shape)
                fits = fits and not Moments.of(found).is_far_from(Moments.of(wanted))
            if fits and has_labels and is_plain(other, items):
                return other
    return paired if is_steady else None


def _close(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and first.dtype == second.dtype and torch.allclose(first, second, atol=1e-5)
