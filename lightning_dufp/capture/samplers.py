"""Which rows of its data set a DataLoader draws, and where the rows of a loop sit in it."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
)

from lightning_dufp import compat
from lightning_dufp.capture.randomness import seeded

_MAX_EPOCHS = 200
_QUIET_EPOCHS = 12
_MAX_DRAWS = 3_000_000


def has_positions(loader: object) -> TypeGuard[DataLoader[Any]]:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def sampler_of(loader: object) -> Any:
    """The sampler of single positions, under any batch sampler."""
    if not has_positions(loader):
        return None
    batches = loader.batch_sampler if loader.batch_sampler is not None else loader.sampler
    return getattr(batches, "sampler", batches)


def in_dataset_order(loader: object) -> bool:
    sampler = compat.users_sampler(sampler_of(loader))
    return isinstance(sampler, SequentialSampler) or (isinstance(sampler, DistributedSampler) and not sampler.shuffle)


def parent_positions(dataset: object, positions: Tensor) -> Tensor | None:
    """Follow nested ``Subset``s down to the data set under them."""
    if not isinstance(dataset, Subset):
        return None
    while isinstance(dataset, Subset):
        positions, dataset = torch.as_tensor(dataset.indices).long()[positions], dataset.dataset
    return positions


@dataclass
class Coverage:
    """All that a sampler can draw. It is not ``complete`` if new keys were still turning up when we stopped."""

    keys: Sequence[Any]
    batch_size: int | None  # None where each key gives a whole batch.
    complete: bool = True


def coverage(loader: DataLoader[Any]) -> Coverage:
    """Draws from the sampler, so ``loader`` must be a copy."""
    batched = loader.batch_sampler is not None
    batches = compat.users_batch_sampler(loader.batch_sampler if loader.batch_sampler is not None else loader.sampler)
    batches = batches if batched else compat.users_sampler(batches)
    size: int | None
    if type(batches) is BatchSampler:  # Whatever `drop_last` says, since shuffling gives every row its turn.
        sampler, size, batched = compat.users_sampler(batches.sampler), batches.batch_size, False
    else:
        with seeded():
            sampler, first = batches, next(iter(batches), None)
        batched = batched or isinstance(first, list) or getattr(first, "ndim", 0) > 0
        size = max(len(_plain(first) or ()), 2) if batched else None
    rows = len(loader.dataset) if isinstance(loader.dataset, Sized) else 0
    if type(sampler) in (RandomSampler, SequentialSampler, DistributedSampler):
        source: Any = sampler.dataset if isinstance(sampler, DistributedSampler) else sampler.data_source
        return Coverage(range(len(source)), size)
    if isinstance(weights := getattr(sampler, "weights", None), Tensor) and weights.shape == (rows,):
        return Coverage(weights.nonzero()[:, 0].tolist(), size)
    keys, complete = _drawn(sampler, batched, rows)
    if all(type(key) is int for key in keys):
        keys = sorted({key + rows if key < 0 else key for key in keys})
    return Coverage(keys, size, complete)


def _plain(key: Any) -> Any:
    return key.tolist() if hasattr(key, "tolist") else key


def _drawn(sampler: Iterable[Any], batched: bool, rows: int) -> tuple[list[Any], bool]:
    """Draw epochs until they bring nothing new."""
    found: dict[Hashable, None] = {}
    draws = quiet = 0
    for epoch in range(_MAX_EPOCHS):
        for part in (sampler, getattr(sampler, "sampler", None)):
            if callable(set_epoch := getattr(part, "set_epoch", None)):
                set_epoch(epoch)
        with seeded(epoch):
            keys: Iterator[Any] = (key for batch in sampler for key in _plain(batch)) if batched else iter(sampler)
            drawn = dict.fromkeys(map(_plain, islice(keys, 4 * rows + 1000)))  # A sampler may be endless.
        known, draws = len(found), draws + len(drawn)
        found |= drawn
        quiet = quiet + 1 if len(found) == known else 0
        if len(found) == rows or quiet >= (2 if len(drawn) == len(found) else _QUIET_EPOCHS):
            return list(found), True
        if draws > max(_MAX_DRAWS, 3 * rows):
            break
    return list(found), False


class Arrivals:
    """Numbers the rows of a loop that Lightning runs, and marks the repeats that pad a ``DistributedSampler``."""

    def __init__(self, loader: Any) -> None:
        sampler = sampler_of(loader)
        self.shared = isinstance(sampler, DistributedSampler)  # Whether the numbers hold across processes.
        self.located = in_dataset_order(loader) and loader.batch_sampler is not None
        self._rank: int = sampler.rank if self.shared else 0
        self._step: int = sampler.num_replicas if self.shared else 1
        self._end = len(sampler.dataset) if self.shared else math.inf
        if has_positions(loader) and type(loader.batch_sampler) is not BatchSampler:
            self.located, self._end = False, math.inf  # It may reorder the rows, so the last need not be the repeat.
        self._seen = 0

    def take(self, rows: int) -> Tensor:
        keys = self._rank + self._step * torch.arange(self._seen, self._seen + rows)
        self._seen += rows
        return keys.masked_fill(keys >= self._end, -1)
