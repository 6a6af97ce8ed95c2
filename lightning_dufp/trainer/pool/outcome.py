"""From a whole pool's numbers to its rankings, and to the labels that they may be measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.bank.heap import ROWS_PER_TRIM, trim_heap
from lightning_dufp.capture.batches import NOT_A_CLASS, plain_ids, require_classes
from lightning_dufp.capture.digests import pool_id
from lightning_dufp.capture.samplers import has_positions, parent_positions
from lightning_dufp.errors import DuFPError, log, warn
from lightning_dufp.rankers import driver
from lightning_dufp.ranking.checks import Check
from lightning_dufp.ranking.core import Ranking, spread
from lightning_dufp.trainer.checks.data import skill
from lightning_dufp.trainer.pool.positions import Pool
from lightning_dufp.trainer.pool.scorer import is_id_list
from lightning_dufp.trainer.settings import Settings

_ENOUGH_TO_JUDGE = 50


@dataclass(eq=False)
class Outcome:
    """``rankings`` is by ranker, the main one first. ``labels`` is in pool order."""

    rankings: dict[str, Ranking]
    labels: Tensor | None = None
    dataset: object = None

    @property
    def main(self) -> Ranking:
        return next(iter(self.rankings.values()))


def conclude(
    settings: Settings,
    pool: Pool,
    listed_ids: list[Any] | None,
    checks: dict[str, Check],
    has_gaps: bool,
    estimates: bool,
) -> Outcome:
    """Without ``estimates``, the fault probabilities are left out."""
    ids, size = pool.ids, len(pool.positions)
    if pool.dataset is not None and (has_gaps or (size and pool.positions[-1] >= size)):
        size = len(pool.dataset)  # Some rows were skipped, so the tensors span the data set.
    if listed_ids is not None:
        if size > len(listed_ids):
            raise DuFPError(f"`ids` has {len(listed_ids):,} entries, but the pool has {size:,}. Give one for each.")
        ids = [listed_ids[position] for position in pool.positions.tolist()]
    about: dict[str, Any] = {
        "ids": ids,
        "parent_index": parent_positions(pool.dataset, pool.positions),
        "features": pool.rows.get("features"),
        "sketch": pool.rows.get("sketch"),
        "class_names": settings.class_names,
        "checks": checks,
        "pool_id": pool_id(pool.positions, pool.rows.get("digests", pool.positions)),
    }
    about |= {} if estimates else {"fault_probability": None}
    rankings: dict[str, Ranking] = {}
    for name, ranker in settings.rankers.items():
        if size >= ROWS_PER_TRIM:
            trim_heap()
        main = next(iter(rankings.values()), None)
        ranking = driver.conclude(ranker, pool.evidence.pop(name), pool.classes, quiet=main is not None)
        ranking = rankings[name] = replace(ranking, **about)._placed_at(pool.positions, size)
        if main is not None:  # These are the model's, so one copy serves all.
            ranking.prediction, ranking.confidence, ranking.sketch = main.prediction, main.confidence, main.sketch
    return Outcome(rankings, None, pool.dataset)


def true_labels(pool: Pool, ranking: Ranking, predicting: bool, usual_skill: float) -> Tensor | None:
    """A pool's batches often carry an index or a placeholder where labels would be."""
    labels = pool.rows.get("labels")
    if labels is None or not (labels >= 0).any():
        return None
    if not predicting:
        require_classes(labels, pool.classes or 0)
    elif (labels == NOT_A_CLASS).any():
        log.info("The pool's batches hold values that are not classes, so DuFP takes the pool as unlabelled.")
        return None
    known, predictions = labels[labels >= 0], ranking.prediction[pool.positions][labels >= 0]
    if known.min() == known.max() and (len(known) == len(labels) or len(known) >= _ENOUGH_TO_JUDGE):
        log.info(
            "Every pool label is %d, which DuFP takes as a placeholder. "
            "If they are real, call `ranking.evaluate(labels)`.",
            known[0],
        )
        return None
    found, by_chance = skill(known, predictions)
    if len(known) >= _ENOUGH_TO_JUDGE and usual_skill > 0.4 and abs(found) < min(by_chance, usual_skill / 3):
        warn(
            "The pool's labels agree with the model no more than chance would, so DuFP takes them as placeholders. "
            "If they are real, measure the ranking with `ranking.evaluate(labels)`."
        )
        return None
    size = len(ranking.score)
    return labels if len(labels) == size else spread(labels, pool.positions, size)


def id_lists(ids: Any, loaders: Sequence[Any]) -> list[list[Any] | None]:
    if not is_id_list(ids):
        return [None] * len(loaders)
    first = next(iter(ids), None)
    nested = isinstance(first, list | tuple | range) or getattr(first, "ndim", 0) > 0
    lists = [plain_ids(part) for part in (ids if nested else [ids])]
    if len(lists) != len(loaders):
        raise DuFPError(f"There are {len(loaders)} pool loaders. Give `ids=` as a list with one sequence for each.")
    for part, loader in zip(lists, loaders, strict=True):
        if has_positions(loader) and loader.batch_sampler is not None and len(part) != (size := len(loader.dataset)):  # type: ignore[arg-type]
            raise DuFPError(f"`ids` has {len(part):,} entries, but the pool has {size:,}. Give one for each.")
        if not has_positions(loader) and torch.distributed.is_initialized() and torch.distributed.get_world_size() > 1:
            raise DuFPError(
                "A sequence of ids cannot follow a stream across processes. Put them in the batch, under a key."
            )
    return list(lists)
