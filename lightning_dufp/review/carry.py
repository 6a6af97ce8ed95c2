"""Copies labels that were stored for another run, or under another hash, to this pool."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.console import counted
from lightning_dufp.review.arguments import as_class
from lightning_dufp.review.classes import GONE, UNSURE, Classes, ClassMap, name_in
from lightning_dufp.review.identity import probed, same_pool
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.records import Event, Ints, Mask, Origin, Record
from lightning_dufp.review.store import Store, Transaction

_LEAST_KAPPA, _CLEAR_KAPPA = 0.3, 0.5
_NEAR, _FAR = 8, 64  # Shifts, in positions.
_PARTS = 8

Renames = Mapping[Any, int | str | None]


@dataclass(frozen=True)
class StoredPool:
    """A pool that has labels in a store, under the newest of its rankings."""

    origin: Origin
    ledger: Ledger
    is_ours: bool

    def __str__(self) -> str:
        labels = counted(len(self.ledger.arrivals), "label")
        return f"{labels} for pool {self.origin.name!r} ({self.origin.inputs:,} inputs)"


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


def _misfit(old: Ints, new: Ints) -> str | None:
    """What speaks against the same inputs in the same order. ``old`` is at the probed positions, ``new`` at all.

    Chance is judged at nearby positions too, because in a pool that is sorted by class nearly all of those agree.
    """
    positions, reach = probed(len(new)), min(_FAR, len(new) // 2)
    shifts = np.arange(-reach, reach + 1)
    agrees = new[(positions + shifts[:, None]) % len(new)] == old
    same, near = agrees[reach], np.abs(shifts[:, None] - shifts) <= _NEAR
    np.fill_diagonal(near, False)
    around = near / np.maximum(near.sum(1, keepdims=True), 1)
    anywhere = float((old[:, None] == new[positions]).mean())
    luck = max(anywhere, float(around[reach] @ agrees.mean(1)))
    if anywhere == 1 or same.mean() - luck < _LEAST_KAPPA * (1 - luck):  # Cohen's kappa.
        return f"agree for {same.mean():.0%} of the positions, which is little more than chance"
    # An input that was put in or left out shifts only those after it, so parts of the pool are judged too.
    for parts, margin in ((1, 2), (_PARTS, 10)):
        for part in np.array_split(np.arange(len(old)), parts):
            hits = agrees[:, part].sum(1)
            peaks = hits - around @ hits  # Where two models err alike for a stretch, all nearby shifts agree as well.
            better = (hits > hits[reach] + margin) & (peaks > max(peaks[reach], margin))
            if (better := better & (peaks > _CLEAR_KAPPA * (len(part) - hits + peaks))).any():
                shift = shifts[np.where(better, hits, -1).argmax()]
                return f"agree better when inputs are moved by {counted(abs(shift), 'position')}"
    return None


def require_same_inputs(theirs: Origin, ours: Origin, predictions: Ints, renames: Renames, force: bool) -> None:
    """Refuse to match by position where the two rankings themselves speak against it."""
    if (theirs.positions, theirs.inputs) != (ours.positions, ours.inputs):
        raise DuFPError(
            f"Those labels are for a pool of {theirs.inputs:,} inputs, and this one has {ours.inputs:,}, so they "
            "cannot be matched by position. They can be matched by id if both runs have `ids=`."
        )
    mapped, chosen = ClassMap(theirs, ours, None), _chosen(renames, Classes(ours, None))
    old = np.array([chosen.get(name_in(theirs, number), mapped(number)) for number in theirs.probe])
    if not force and (misfit := _misfit(old, predictions)):
        unsure = [name_in(theirs, a) for a, b in zip(theirs.probe, old, strict=True) if a >= 0 and b == UNSURE]
        raise DuFPError(
            f"The two runs' predictions {misfit}. So these are probably other inputs, or the same in another order, "
            "and nothing was copied. If you are sure that they are the same, in the same order, pass `force=True` "
            "(`--force`)." + (f" Or do the classes have new names? {how_to_rename(unsure[0])}" if unsure else "")
        )


def moved_by_id(records: Sequence[Record], ids: Sequence[object], ranked: Mask) -> list[Record]:
    """The records of the inputs whose ids this pool has too, at their positions here."""
    places: dict[str | None, list[int]] = {}
    for position in np.flatnonzero(ranked).tolist():
        places.setdefault(str(ids[position]), []).append(position)
    moved, owners = [], dict[str | None, int]()
    for origin, event in records:
        found = places.get(event.input_id, [])
        if len(found) > 1 or (found and owners.setdefault(event.input_id, event.position) != event.position):
            raise DuFPError(f"Several inputs have the id {event.input_id!r}, so labels cannot be matched by id.")
        moved += [(origin, event._replace(position=position)) for position in found]
    if not moved:
        raise DuFPError("None of the labelled inputs has an id that this pool has, so nothing was copied.")
    return moved


def _chosen(renames: Renames, classes: Classes) -> dict[str, int]:
    chosen = {}
    for old, new in renames.items():
        try:
            chosen[str(old)] = GONE if new is None else as_class(new, classes.origin.class_names or (), classes.known)
        except DuFPError as error:
            raise DuFPError(f"{new!r}, which is given for the earlier class {old!r}, {error}") from None
    return chosen


def renamed(records: Sequence[Record], renames: Renames) -> list[Record]:
    """The labels whose classes ``renames`` speaks of."""
    names = set(map(str, renames))
    return [(old, event) for old, event in records if event.label is not None and name_in(old, event.label) in names]


def translated(records: Sequence[Record], classes: Classes, renames: Renames) -> list[Event]:
    """The events in the numbers of ``classes``. A label that still holds must have a certain meaning."""
    chosen, maps, events = _chosen(renames, classes), dict[int, ClassMap](), []
    unsure: dict[int, str | None] = {}
    for old, event in records:
        unsure[event.position] = None
        if event.label is not None:
            mapped = maps[id(old)] = maps.get(id(old)) or classes.map_of(old)  # An origin is slow to hash.
            label = chosen.get(name := name_in(old, event.label), mapped(event.label))
            if name not in chosen and event.label in dict(mapped.crossed):
                label = UNSURE  # A copy would hide the doubt, which the earlier ranking's predictions raise.
            label = classes.beyond(old, event.label) if label == GONE else max(label, -1)
            event, unsure[event.position] = event._replace(label=label), name if label < 0 else None
        events.append(event)
    if names := sorted({name for name in unsure.values() if name is not None}):
        raise DuFPError(
            f"It is unclear which of this model's classes were called {some_of(names)} there, so nothing was copied. "
            + how_to_rename(names[0])
        )
    return events


def some_of(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def how_to_rename(name: str) -> str:
    return (
        f"Say what each is called now, as in `carry_over(classes={{{name!r}: NEW}})`, or with `lightning-dufp add` "
        f"and `--class '{name}=NEW'`. For a class that the model lacks, give None, or nothing after the `=`."
    )
