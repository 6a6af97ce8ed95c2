"""Where a pool's rows belong, and the merge of all processes' rows into dataset order."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, SequentialSampler, SubsetRandomSampler

from lightning_dufp import compat
from lightning_dufp.capture.batches import plain_ids
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.capture.samplers import Arrivals, has_positions, in_dataset_order, sampler_of
from lightning_dufp.capture.throwaway import Copier
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.rankers.evidence import Evidence, join, select
from lightning_dufp.trainer.checks.rows import RowMatcher
from lightning_dufp.trainer.distributed.banks import distinct_senders
from lightning_dufp.trainer.distributed.processes import Processes
from lightning_dufp.trainer.pool.scorer import PoolShare, join_common

_DIFFERENT_SHUFFLES = (
    "The pool is shuffled differently on each process, so some inputs would be repeated and others lost. "
    "Use `shuffle=False` for the pool."
)


@dataclass(eq=False)
class Pool:
    """A whole pool, in the order of its ``positions``."""

    positions: Tensor
    rows: Evidence
    evidence: dict[str, Evidence]
    ids: list[Any] | None
    classes: int | None
    dataset: Any  # None unless the positions index it.


class Locator:
    """Gives each row a key: its position if Lightning records one, or else its turn in the order of arrival."""

    def __init__(self, loader: Any, predicting: bool, has_ids: bool, processes: Processes) -> None:
        self._loader, self._processes = loader, processes
        self._recorded = has_positions(loader) and compat.records_indices(loader)
        self.left_out = 0  # Inputs that were asked for, and gave no row.
        self._arrivals = Arrivals(None if predicting else loader)
        # With `batch_size=None`, each item of the data set is a batch, and Lightning deals the items out.
        self._by_item = predicting and has_positions(loader) and not self._recorded
        if not predicting:
            return
        if not getattr(loader, "in_order", True) and loader.num_workers > 0 and self._recorded:
            raise DuFPError("With `in_order=False`, the pool's batches cannot be matched to positions. Leave it True.")
        if self._by_item and not has_ids and not _items_in_order(loader):
            raise DuFPError(
                "The pool is shuffled and has `batch_size=None`, so its rows have no positions. Turn shuffling off, "
                "or set `ids=` to a key of the batch."
            )
        sampler = compat.users_sampler(sampler_of(loader))
        if (
            processes.size > 1
            and sampler is not sampler_of(loader)
            and isinstance(sampler, RandomSampler | SubsetRandomSampler)
        ):
            state = (sampler.generator or torch.default_generator).get_state()
            if len(set(processes.gather(hashlib.sha256(state.numpy().data).digest()))) > 1:
                raise DuFPError(_DIFFERENT_SHUFFLES)

    def keys(self, batch_idx: int, batch: object, rows: int, matcher: Callable[[], RowMatcher]) -> Tensor:
        if self._recorded and rows > 1 and len(self._loader.dataset) == 1:
            self._recorded = False  # One item holds all the inputs, as a graph holds its nodes.
        if self._recorded:
            try:
                asked = torch.as_tensor(compat.batch_indices(self._loader, batch_idx), dtype=torch.int64).tolist()
            except (TypeError, ValueError, RuntimeError):
                raise DuFPError(
                    "The pool's sampler yields keys that are not integers. Index the data set by position."
                ) from None
            except (AttributeError, IndexError):
                raise DuFPError(
                    "The pool's loader does not take its batches from its sampler, so their rows have no positions. "
                    "Pass a plain DataLoader."
                ) from None
            self.left_out += len(asked) - rows
            keys = torch.tensor(matcher().keys_of(asked, batch, rows, batch_idx) if rows else [], dtype=torch.int64)
            return keys % len(self._loader.dataset) if (keys < 0).any() else keys
        sampler = self._loader.sampler if self._by_item else None
        if isinstance(sampler, DistributedSampler):
            item = sampler.rank + sampler.num_replicas * batch_idx
            return (item << 32) + torch.arange(rows) if item < len(sampler.dataset) else torch.full((rows,), -1)  # type: ignore[arg-type]
        return self._arrivals.take(rows)

    def merge(self, share: PoolShare) -> Pool:
        """Gather the scores, drop repeats, and sort. Every process gets the same pool."""
        shares = self._processes.gather(share)
        dealt = self._arrivals.shared or (self._by_item and isinstance(self._loader.sampler, DistributedSampler))
        if not (self._recorded or dealt):
            shares = [shares[rank] for rank in distinct_senders([part.checksum for part in shares])]
        shares = [part for part in shares if part.rows]
        if not shares:
            return Pool(torch.arange(0), {}, {name: {} for name in share.evidence}, None, None, None)
        rows = join_common([part.rows for part in shares]) if len(shares) > 1 else shares[0].rows
        ids = plain_ids([x for part in shares for x in part.ids or []]) if all(part.ids for part in shares) else None

        keys = rows["keys"]
        order = keys.argsort(stable=True)
        order = order[keys[order] >= 0]
        if self._recorded:
            order = order[torch.cat([torch.ones(1, dtype=torch.bool), keys[order].diff() != 0])]
            self._require_none_lost(len(keys), len(order))
        elif ids is not None:
            order = _first_of_each(ids, order, expected=len(shares) > 1)
        elif len(shares) > 1 and not dealt and not has_positions(self._loader):
            warn(
                "Each process read a part of the stream, so the ranking's positions do not follow the stream's order. "
                "To tell which input is which, set `ids=` to a key of the batch."
            )

        in_place = len(shares) == 1 and torch.equal(order, torch.arange(len(keys)))
        evidence = {
            name: shares[0].evidence[name] if in_place else select(join(part.evidence[name] for part in shares), order)
            for name in share.evidence
        }
        rows = dict(rows) if in_place else select(rows, order)
        keys = rows.pop("keys")
        return Pool(
            keys if self._recorded else torch.arange(len(keys)),
            rows,
            evidence,
            None if ids is None else [ids[row] for row in order.tolist()],
            shares[0].classes,
            self._loader.dataset if self._recorded else None,
        )

    def _require_none_lost(self, seen: int, distinct: int) -> None:
        sampler = compat.users_sampler(sampler_of(self._loader))
        dealt_by_lightning = self._processes.size > 1 and sampler is not sampler_of(self._loader)
        if dealt_by_lightning and distinct < seen and not getattr(sampler, "replacement", False):
            with seeded():
                repeats_itself = len(set(Copier()(sampler))) < len(sampler)
            if not repeats_itself:
                raise DuFPError(_DIFFERENT_SHUFFLES)


def _items_in_order(loader: Any) -> bool:
    sampler = compat.users_sampler(sampler_of(loader))
    return in_dataset_order(loader) or (
        isinstance(sampler, BatchSampler) and isinstance(sampler.sampler, SequentialSampler)
    )


def _first_of_each(ids: list[Any], order: Tensor, expected: bool) -> Tensor:
    first: dict[Any, int] = {}
    for row in order.tolist():
        first.setdefault(ids[row], row)
    if len(first) < len(order) and not expected:
        warn(f"{len(order) - len(first):,} rows of the stream repeat an earlier id, and are left out of the ranking.")
    return torch.tensor(list(first.values()), dtype=torch.int64)
