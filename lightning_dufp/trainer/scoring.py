"""One run of ``predict`` or ``test``, from its batches to its rankings."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.capture.batches import NOT_A_CLASS, plain_ids, require_classes, shallow_copy
from lightning_dufp.capture.loaders import has_positions, parent_positions
from lightning_dufp.capture.tap import Tap
from lightning_dufp.errors import DuFPError, log
from lightning_dufp.ranking.core import Ranking, spread
from lightning_dufp.trainer.heap import ROWS_PER_TRIM, trim_heap
from lightning_dufp.trainer.keeper import Keeper
from lightning_dufp.trainer.peers import Peers
from lightning_dufp.trainer.pool import PoolScorer, is_id_list
from lightning_dufp.trainer.positions import Locator, Pool


@dataclass(eq=False)
class Outcome:
    """``rankings`` is by ranker, the main one first. ``labels`` is in pool order."""

    rankings: dict[str, Ranking]
    labels: Tensor | None
    dataset: Any = None

    @property
    def main(self) -> Ranking:
        return next(iter(self.rankings.values()))


class Scoring:
    def __init__(self, trainer: Any, keeper: Keeper, loaders: list[Any], predicting: bool) -> None:
        settings = self._settings = keeper.settings
        self._keeper, self._predicting, self._peers = keeper, predicting, Peers(trainer)
        self._id_lists = _id_lists(settings.ids, loaders) if predicting else [None] * len(loaders)
        ids_in_batch = settings.ids is not None and not is_id_list(settings.ids)
        self._locators = [Locator(loader, predicting, ids_in_batch, self._peers) for loader in loaders]
        self._scorers = [PoolScorer(settings, predicting) for _ in loaders]
        self._taps = [Tap(trainer.lightning_module, keeper.request) for _ in loaders]
        self._batch: Any = None
        self._error: Exception | None = None

    def before(self, batch: Any, loader: int) -> None:
        if self._error is None:
            self._batch = shallow_copy(batch)
            self._taps[loader].begin()

    def unhook(self) -> None:
        for tap in self._taps:
            tap.unhook()

    def after(self, returned: Any, batch_idx: int, loader: int) -> None:
        if self._error is not None:
            return
        try:
            tap = self._taps[loader]
            first, captured = tap.wiring is None, tap.end()
            if first and tap.wiring is not None:
                self._keeper.require_comparable(tap.wiring, captured.logits.shape[1])
                _require_names(self._settings.class_names, captured.logits.shape[1])
            keys = self._locators[loader].keys(batch_idx, len(captured))
            self._scorers[loader].add(captured, self._batch, returned, keys)
        except DuFPError as error:
            if self._predicting:
                raise
            self._error = error  # The user's own test figures should still come out.

    def finish(self) -> list[Outcome]:
        def local_shares() -> list[Any]:
            if self._error is not None:
                raise self._error
            return [scorer.share() for scorer in self._scorers]

        shares = self._peers.together(local_shares)
        pools = [locator.merge(shares.pop(0)) for locator in self._locators]
        return [self._conclude(pool, ids) for pool, ids in zip(pools, self._id_lists, strict=True)]

    def _conclude(self, pool: Pool, listed_ids: list[Any] | None) -> Outcome:
        ids, size = pool.ids, len(pool.positions)
        if size and pool.positions[-1] >= size:  # A sampler skipped some, so the tensors span the data set.
            size = len(pool.dataset)
        if listed_ids is not None:
            if size > len(listed_ids):
                raise DuFPError(f"`ids` has {len(listed_ids):,} entries, but the pool has {size:,}. Give one for each.")
            ids = [listed_ids[position] for position in pool.positions.tolist()]
        parents = parent_positions(pool.dataset, pool.positions)
        rankings: dict[str, Ranking] = {}
        for name, ranker in self._settings.rankers.items():
            if size >= ROWS_PER_TRIM:
                trim_heap()
            main = next(iter(rankings.values()), None)
            ranking = ranker._conclude(pool.evidence.pop(name), pool.classes, quiet=main is not None)
            ranking.ids, ranking.parent_index, ranking.features = ids, parents, pool.rows.get("features")
            ranking.class_names = self._settings.class_names
            ranking = rankings[name] = ranking._placed_at(pool.positions, size)
            if main is not None:  # These are the model's, so one copy serves all.
                ranking.prediction, ranking.confidence = main.prediction, main.confidence
        outcome = Outcome(rankings, None, pool.dataset)
        if (labels := self._true_labels(pool, outcome.main)) is not None:
            outcome.labels = labels if len(labels) == size else spread(labels, pool.positions, size)
        return outcome

    def _true_labels(self, pool: Pool, ranking: Ranking) -> Tensor | None:
        """A pool's batches often carry an index or a placeholder where labels would be."""
        labels = pool.rows.get("labels")
        if labels is None or not (labels >= 0).any():
            return None
        if not self._predicting:
            require_classes(labels, pool.classes or 0)
        elif (labels == NOT_A_CLASS).any():
            log.info("The pool's batches hold values that are not classes, so DuFP takes the pool as unlabeled.")
            return None
        elif labels.min() == labels.max() and (ranking.prediction[pool.positions] != labels).float().mean() > 0.25:
            log.info(
                "Every pool label is %d, which DuFP takes as a placeholder. If not, call `ranking.evaluate`.", labels[0]
            )
            return None
        return labels


def _require_names(names: Any, classes: int) -> None:
    if names is not None and len(names) != classes:
        raise DuFPError(
            f"`class_names` has {len(names)} names, but the model has {classes} classes. Give one for each."
        )


def _id_lists(ids: Any, loaders: list[Any]) -> list[list[Any] | None]:
    if not is_id_list(ids):
        return [None] * len(loaders)
    first = next(iter(ids), None)
    nested = isinstance(first, list | tuple | range) or getattr(first, "ndim", 0) > 0
    lists = [plain_ids(part) for part in (ids if nested else [ids])]
    if len(lists) != len(loaders):
        raise DuFPError(f"There are {len(loaders)} pool loaders. Give `ids=` as a list with one sequence for each.")
    for part, loader in zip(lists, loaders, strict=True):
        if has_positions(loader) and loader.batch_sampler is not None and len(part) != len(loader.dataset):
            raise DuFPError(
                f"`ids` has {len(part):,} entries, but the pool has {len(loader.dataset):,}. Give one for each."
            )
        if not has_positions(loader) and torch.distributed.is_initialized() and torch.distributed.get_world_size() > 1:
            raise DuFPError(
                "A sequence of ids cannot follow a stream across processes. Put them in the batch, under a key."
            )
    return list(lists)
