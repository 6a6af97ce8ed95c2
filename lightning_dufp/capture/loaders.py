"""What a DataLoader covers, and where its rows sit in its data set."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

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
    WeightedRandomSampler,
)

from lightning_dufp.errors import warn


def has_positions(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def sampler_of(loader: Any) -> Any:
    """The sampler of single positions, under any batch sampler."""
    if not has_positions(loader):
        return None
    batches = loader.batch_sampler if loader.batch_sampler is not None else loader.sampler
    return getattr(batches, "sampler", batches)


def users_sampler(loader: Any) -> Any:
    """``sampler_of``, without the wrapper that Lightning adds under DDP."""
    sampler = sampler_of(loader)
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def in_dataset_order(loader: Any) -> bool:
    sampler = users_sampler(loader)
    return isinstance(sampler, SequentialSampler) or (isinstance(sampler, DistributedSampler) and not sampler.shuffle)


def covered_positions(loader: DataLoader[Any]) -> Sequence[int]:
    """The whole data set, unless the sampler lists a part of it, as in a train and validation split."""
    sampler = users_sampler(loader)
    listed = getattr(sampler, "indices", sampler)
    if isinstance(listed, list | tuple | range) or hasattr(listed, "tolist"):
        return torch.as_tensor(listed).unique().tolist() if _are_positions(listed) else range(len(loader.dataset))  # type: ignore[arg-type]
    return range(len(loader.dataset))  # type: ignore[arg-type]


def _are_positions(listed: Any) -> bool:
    return len(listed) > 0 and not isinstance(listed[0], list | tuple)


def same_data(first: Any, second: Any) -> bool:
    if has_positions(first) and has_positions(second):
        return first.dataset is second.dataset and list(covered_positions(first)) == list(covered_positions(second))
    return getattr(first, "dataset", first) is getattr(second, "dataset", second)


def parent_positions(dataset: Any, positions: Tensor) -> Tensor | None:
    """Follow nested ``Subset``s down to the data set under them."""
    if not isinstance(dataset, Subset):
        return None
    while isinstance(dataset, Subset):
        positions, dataset = torch.as_tensor(dataset.indices).long()[positions], dataset.dataset
    return positions


@dataclass
class Sweep:
    """One process's share of a pass. ``positions`` has a tensor for each batch (-1 pads), or is None for a stream."""

    batches: Iterable[Any]
    positions: list[Tensor] | None = None
    total_rows: int | None = None


def sweep(loader: Any, rank: int, world_size: int, max_batches: int | None = None) -> Sweep:
    """Cover every sample of ``loader`` once, in order, without drawing from its random generators."""
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        return Sweep(loader)
    options: dict[str, Any] = {
        name: getattr(loader, name)
        for name in ("dataset", "collate_fn", "num_workers", "worker_init_fn", "pin_memory", "multiprocessing_context")
    }
    options["generator"] = torch.Generator().manual_seed(0)
    batch_sampler = loader.batch_sampler if loader.batch_sampler is not None else loader.sampler
    if not has_positions(loader) or not (loader.batch_sampler is not None or isinstance(batch_sampler, BatchSampler)):
        return Sweep(DataLoader(batch_size=loader.batch_size, **options))

    positions = torch.as_tensor(covered_positions(loader), dtype=torch.int64)
    _warn_of_short_sampler(users_sampler(loader), len(positions))
    size = getattr(batch_sampler, "batch_size", None) or math.ceil(len(positions) / max(len(batch_sampler), 1))  # type: ignore[arg-type]
    batches = list(positions.split(size))[: max_batches and max_batches * world_size] if len(positions) else []
    mine, owned = batches[rank::world_size], batches[rank::world_size]
    if batches and not mine:  # Every process runs a first step, which may hold a collective of the user's.
        mine, owned = batches[:1], [torch.full_like(batches[0], -1)]
    lists = [batch.tolist() for batch in mine]
    sampling: dict[str, Any] = (
        {"batch_sampler": lists} if loader.batch_sampler is not None else {"sampler": lists, "batch_size": None}
    )
    return Sweep(DataLoader(**sampling, **options), owned, len(positions))


def _warn_of_short_sampler(sampler: Any, covered: int) -> None:
    usual = RandomSampler | SequentialSampler | WeightedRandomSampler | DistributedSampler
    if not isinstance(sampler, usual) and not hasattr(sampler, "batch_size") and hasattr(sampler, "__len__"):
        first = next(iter(sampler), None) if len(sampler) < covered else None
        if isinstance(first, int):
            warn(
                f"The sampler {type(sampler).__name__} yields {len(sampler):,} of {covered:,} inputs, and DuFP reads "
                "them all. If the others are held out, pass `reference=DataLoader(Subset(...))`."
            )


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
