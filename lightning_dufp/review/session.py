"""A review on NumPy arrays. It needs no torch, so the commands answer at once; ``Review`` documents its methods."""

import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, log, warn
from lightning_dufp.ranking.curve import budget_count
from lightning_dufp.ranking.digest import predictions_digest
from lightning_dufp.ranking.file import read_ranking
from lightning_dufp.ranking.sketch_file import sketch_layers
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review import carry, sampling
from lightning_dufp.review.arguments import Values, as_labelling, as_positions
from lightning_dufp.review.estimate import Estimate, estimate_pool
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.hints import Hints
from lightning_dufp.review.identity import ClassMap, origin_of
from lightning_dufp.review.learning import Learner
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.progress import Progress, progress_of
from lightning_dufp.review.records import SOURCES, Draw, Event, Handout, Ints
from lightning_dufp.review.store import Store, Transaction


class Entry(NamedTuple):
    """One line of the history.

    Attributes:
        position: The input's position in the pool.
        label: Its class; `None` for a withdrawal, and -1 for a class that this ranking does not have.
        source: `"pick"`, `"draw"` or `"sheet"`.
        time: When it was stored, in UTC.
    """

    position: int
    label: int | None
    source: str
    time: datetime


class Session:
    def __init__(
        self, ranking: RankingTable, layers: Sequence[np.ndarray] | None = None, run: RunFolder | None = None
    ) -> None:
        self.ranking, self._layers, self._run = ranking, layers, run
        self.dataloader_idx = run.dataloader_idx if run else 0
        self.folder = str(run.place) if run else None
        self._hints, self._origin = Hints(ranking), origin_of(ranking, self.dataloader_idx)
        self._predictions = predictions_digest(ranking)
        self._store, self._ledger = run.open_store() if run else Store(), Ledger(self._origin, ranking.classes)
        self._lock = threading.RLock()
        self._offered = np.empty(0, np.int64)
        if run is not None:
            self._tell_of_other_labels(run)

    @classmethod
    def open(cls, folder: files.PathLike, dataloader_idx: int = 0) -> "Session":
        run = RunFolder.find(folder, dataloader_idx)
        return cls(read_ranking(run.ranking), run=run)

    @property
    def store_path(self) -> Path | None:
        return self._store.path

    @contextmanager
    def _current(self) -> Iterator[Ledger]:
        with self._lock:
            with self._store.reading() as store:
                self._ledger.sync(store)
            yield self._ledger

    @contextmanager
    def _changing(self) -> Iterator[Transaction]:
        """No other process writes meanwhile. The ledger learns of the new rows only once they are on the disk."""
        with self._lock, self._store.writing() as store:
            self._ledger.sync(store)
            yield store

    @property
    def labels(self) -> Ints:
        with self._current() as ledger:
            return ledger.labels.copy()

    @property
    def pending(self) -> Ints:
        with self._current() as ledger:
            return ledger.pending

    def history(self, position: int | None = None) -> list[Entry]:
        wanted = None if position is None else as_positions(position, self._hints.ranked)
        with self._current() as ledger:
            events = [event for event in ledger.events if wanted is None or event.position in wanted]
        return [Entry(e.position, e.label, e.source, datetime.fromisoformat(e.time)) for e in events]

    def next(self, n: float) -> Ints:
        count, labels, order = budget_count(n, len(self._hints.order), smallest=0), self.labels, self._hints.order
        left = order[labels[order] < 0]
        if count and 1 < len(left) < len(order):
            with self._lock:
                keys = -self._learner.odds(labels)[left]
            best = (
                np.flatnonzero(keys <= np.partition(keys, count - 1)[count - 1]) if count < len(left) else slice(None)
            )
            left = left[best][np.argsort(keys[best], kind="stable")]
        self._offered = left[:count]
        return self._offered.copy()

    @cached_property
    def _learner(self) -> Learner:
        layers = self._layers
        if layers is None and self._run and (sketch := self._run.sketch(self.ranking)) is not None:
            layers = sketch_layers(sketch)
        return Learner(self._hints, layers or [], self.ranking.classes)

    def add(self, positions: Values, labels: Values, source: str | None = None) -> None:
        if source is not None and source not in SOURCES:
            raise DuFPError(f"`source` must be one of {', '.join(map(repr, SOURCES))}, not {source!r}.")
        given = as_labelling(positions, labels, self._hints.ranked, self._origin.class_names, self.ranking.classes)
        if not given:
            return
        with self._changing() as store:
            drawn = set() if source else set(self._ledger.pending.tolist())
            if not drawn.issuperset(given) and np.isin(list(given), self._offered).all():
                drawn = set()  # These are picks, of which a few happen to be drawn too.
            time, known, arrivals = store.now(), self._ledger.labels, self._ledger.arrivals
            events = [
                self._event(time, place, label, source or ("draw" if place in drawn else arrivals.get(place, "pick")))
                for place, label in given.items()
                if known[place] != label
            ]
            store.append(self._origin, events)

    def withdraw(self, positions: Values) -> None:
        places = dict.fromkeys(as_positions(positions, self._hints.ranked))
        with self._changing() as store:
            time, arrivals = store.now(), self._ledger.arrivals
            store.append(self._origin, [self._event(time, p, None, arrivals[p]) for p in places if p in arrivals])

    def _event(self, time: str, position: int, label: int | None, source: str) -> Event:
        ids = self.ranking.ids
        return Event(time, position, label, source, None if ids is None else str(ids[position]))

    def sample(self, n: float, seed: int | None = None) -> Ints:
        if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
            raise DuFPError(f"`seed` must be a whole number from 0 up, or None, not {seed!r}.")
        wanted, order = budget_count(n, len(self._hints.order), smallest=0), self._hints.order
        with self._changing() as store:
            excluded = np.sort(self._ledger.labelled)
            left = order[self._ledger.labels[order] < 0]
            if (count := min(wanted, len(left))) == 0:
                return left[:0]
            # With the same seed again after more labels, the draw must still be a fresh one.
            state = None if seed is None else [int(seed), count, zlib.crc32(excluded.astype("<i8").tobytes())]
            generator = np.random.default_rng(state)
            effort = sampling.effort(self._hints.ranks[left, 0])
            chances = sampling.chances(effort, count)
            rows = sampling.draw_rows(chances, count, generator)
            draw = Draw(store.now(), self._predictions, left[rows], chances[rows], excluded, float(effort.sum()))
            if not any(draw.repeats(earlier) for earlier in self._ledger.draws):
                store.append(self._origin, draws=[draw])
        return draw.positions

    def estimate(self) -> Estimate:
        with self._current() as ledger:
            estimate = estimate_pool(ledger, self._hints, self._predictions)
        if estimate.note:
            warn(estimate.note)
        return estimate

    def progress(self) -> Progress:
        with self._current() as ledger:
            try:
                estimate = estimate_pool(ledger, self._hints, self._predictions)
            except DuFPError as error:
                return progress_of(ledger, self._hints, None, str(error))
            return progress_of(ledger, self._hints, estimate, estimate.note)

    def hand_out(self, draws: bool) -> tuple[Ints, Ints]:
        """Return the labelled positions and their labels, for training. The estimate must know if draws were in it."""
        with self._current() as ledger:
            rows = np.sort(ledger.labelled)
            drawn = np.isin(rows, np.concatenate([rows[:0], *(draw.positions for draw in ledger.draws)]))
            rows = rows if draws else rows[~drawn]
            labels = ledger.labels[rows]
        if draws and drawn.any():
            with suppress(DuFPError), self._changing() as store:  # A folder that is read-only still gives its labels.
                store.append(self._origin, handouts=[Handout(store.now(), self._predictions)])
        return rows, labels

    def carry_over(self, source: files.PathLike | None = None, pool: str | None = None, force: bool = False) -> int:
        with self._lock:
            other = self._store if source is None else RunFolder.store_at(source)
            with other.reading() as store:
                pools = carry.stored_pools(store, self._origin)
            if other.path == self._store.path:
                pools = [stored for stored in pools if not stored.is_ours]
            chosen = carry.choose(pools, self._origin, pool, str(other.path or "this review"))
            theirs, ours = chosen.origin, self._origin
            events, draws, handouts = chosen.ledger.events, chosen.ledger.draws, chosen.ledger.handouts
            if not chosen.is_ours:
                if not force and theirs.ids_digest and self.ranking.ids and theirs.ids_digest != ours.ids_digest:
                    events, draws = carry.moved_by_id(events, self.ranking.ids, self._hints.ranked), []
                else:
                    carry.require_same_inputs(theirs, ours, force)
            mapped = ClassMap(theirs.class_names, ours.class_names, self.ranking.classes)
            events = [e if e.label is None else e._replace(label=mapped(e.label)) for e in events]
            with self._changing() as store:
                before = self._ledger.labels.copy()
                store.append(ours, events, draws, handouts)
            after = self.labels
            self._tell_of_orphans()
        return int(((after != before) & (after >= 0)).sum())

    def copy_back(self) -> str:
        if self._run is None:
            raise DuFPError("This review is in memory and has no folder. Use `Review.open` to keep labels.")
        with self._lock:
            return self._run.copy_back(self._store)

    def _tell_of_orphans(self) -> None:
        if orphans := sorted(self._ledger.orphans):
            warn(
                f"{len(orphans):,} labels are of classes that this ranking does not have (at the positions "
                f"{orphans[:5]}, among others). They stay stored, but those inputs count as unlabelled."
            )

    def _tell_of_other_labels(self, run: RunFolder) -> None:
        if files.is_remote(run.place):
            log.warning(
                f"Labels need a local disk, so those for {run.place} are kept in {self.store_path}. To upload them, "
                f"call `copy_back()`, or run `lightning-dufp copy-back {run.place}`."
            )
        with self._store.reading() as store:
            self._ledger.sync(store)
            others = carry.unapplied(store, self._origin, self._ledger)
        self._tell_of_orphans()
        if others:
            warn(
                f"{self.store_path} holds {' and '.join(map(str, others))}, but this ranking seems to be of another "
                "pool. They stay stored, and are not used. Random transforms change a pool's hash, and some rankings "
                f"have none: if the inputs are the same, {_how_to_carry(run, run.place)}."
            )
        if not self._ledger.events and (earlier := carry.find_labels(run.siblings(), self._origin)):
            warn(f"{earlier} has labels for this very pool. To use them here, {_how_to_carry(run, earlier)}.")


def _how_to_carry(run: RunFolder, source: files.Place) -> str:
    argument = "" if source == run.place else repr(str(source))
    return f"call `carry_over({argument})`, or run `lightning-dufp add {run.place} --from {source}`"
