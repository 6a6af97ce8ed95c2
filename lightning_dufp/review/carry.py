"""Copies labels that were stored for another run, or under another hash, to this pool."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_dufp.errors import DuFPError
from lightning_dufp.review.identity import ClassMap, same_pool
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.records import Event, Ints, Mask, Origin
from lightning_dufp.review.store import Store, Transaction

_LEAST_KAPPA = 0.3


@dataclass(frozen=True)
class StoredPool:
    """A pool that has labels in a store, under the newest of its rankings."""

    origin: Origin
    ledger: Ledger
    is_ours: bool

    def __str__(self) -> str:
        return f"{len(self.ledger.arrivals):,} labels for pool {self.origin.name!r} ({self.origin.inputs:,} inputs)"


def stored_pools(store: Transaction, ours: Origin) -> list[StoredPool]:
    origins, pools = store.origins(), []
    seen, mine = set[int](), same_pool(ours, origins)
    for number in sorted(origins, reverse=True):
        if number not in seen:
            seen |= same_pool(origins[number], origins)
            ledger = Ledger(origins[number], None)
            ledger.sync(store)
            if ledger.arrivals:
                pools.append(StoredPool(origins[number], ledger, number in mine))
    return pools


def unapplied(store: Transaction, ours: Origin, ledger: Ledger) -> list[StoredPool]:
    """Other pools of this dataloader, unless their labels have been carried over."""
    origins = store.origins()
    if len(same_pool(ours, origins)) == len(origins):
        return []
    times = {event.time for event in ledger.events}
    return [
        pool
        for pool in stored_pools(store, ours)
        if not pool.is_ours
        and pool.origin.dataloader_idx == ours.dataloader_idx
        and pool.ledger.events[-1].time not in times
    ]


def find_labels(paths: Sequence[Path], ours: Origin) -> Path | None:
    """The folder of the store that has the newest labels for this pool."""
    newest = {}
    for path in paths:
        with suppress(DuFPError), Store(path).reading() as store:
            ledger = Ledger(ours, None)
            ledger.sync(store)
            if ledger.arrivals:
                newest[ledger.events[-1].time] = path.parent
    return newest[max(newest)] if newest else None


def choose(pools: Sequence[StoredPool], ours: Origin, name: str | None, where: str) -> StoredPool:
    if name is not None:
        fitting = [pool for pool in pools if pool.origin.name == name]
    else:
        same_loader = [pool for pool in pools if pool.origin.dataloader_idx == ours.dataloader_idx]
        fitting = [pool for pool in pools if pool.is_ours] or same_loader or list(pools)
    if len(fitting) == 1:
        return fitting[0]
    if not pools:
        raise DuFPError(f"There are no labels to carry over in {where}. Give the folder of the run that has them.")
    raise DuFPError(f"{where} holds {' and '.join(map(str, pools))}. Name one with `pool=`.")


def _kappa(old: Ints, new: Ints) -> float:
    """Cohen's kappa: 0 if two lists of classes agree as often as by chance, and 1 if always."""
    counts = Counter(old.tolist())
    luck = sum(counts[value] for value in new.tolist()) / len(old) ** 2
    return float(((old == new).mean() - luck) / (1 - luck)) if luck < 1 else 0.0


def require_same_inputs(theirs: Origin, ours: Origin, force: bool) -> None:
    """Refuse to match by position where the two rankings themselves speak against it."""
    if (theirs.positions, theirs.inputs) != (ours.positions, ours.inputs):
        raise DuFPError(
            f"Those labels are for a pool of {theirs.inputs:,} inputs, and this one has {ours.inputs:,}, so they "
            "cannot be matched by position. They can be matched by id if both runs have `ids=`."
        )
    mapped = ClassMap(theirs.class_names, ours.class_names, None)
    old, new = np.array([mapped(number) for number in theirs.probe]), np.array(ours.probe)
    if not force and _kappa(old, new) < _LEAST_KAPPA:
        raise DuFPError(
            f"The two runs predict the same class for {(old == new).mean():.0%} of the positions, which is little "
            "more than chance. So these are probably other inputs, or the same in another order, and nothing was "
            "copied. If you are sure that they are the same, in the same order, pass `force=True`."
        )


def moved_by_id(events: Sequence[Event], ids: Sequence[object], ranked: Mask) -> list[Event]:
    """The events of the inputs whose ids this pool has too, at their positions here."""
    places: dict[str | None, list[int]] = {}
    for position in np.flatnonzero(ranked).tolist():
        places.setdefault(str(ids[position]), []).append(position)
    moved, owners = [], dict[str | None, int]()
    for event in events:
        found = places.get(event.input_id, [])
        if len(found) > 1 or (found and owners.setdefault(event.input_id, event.position) != event.position):
            raise DuFPError(f"Several inputs have the id {event.input_id!r}, so labels cannot be matched by id.")
        moved += [event._replace(position=position) for position in found]
    if not moved:
        raise DuFPError("None of the labelled inputs has an id that this pool has, so nothing was copied.")
    return moved
