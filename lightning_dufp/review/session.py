"""A review on NumPy arrays. It needs no torch, so the commands answer at once; ``Review`` documents its methods."""

import threading
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.ranking.curve import budget_count
from lightning_dufp.ranking.digest import predictions_digest
from lightning_dufp.ranking.file import read_ranking
from lightning_dufp.ranking.sketch_file import sketch_layers
from lightning_dufp.ranking.table import RankingTable
from lightning_dufp.review import carry, notices, sampling
from lightning_dufp.review.arguments import Values, as_labelling, as_positions
from lightning_dufp.review.classes import Classes
from lightning_dufp.review.estimate import Estimate, estimate_pool, reach
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.hints import Hints
from lightning_dufp.review.identity import origin_of
from lightning_dufp.review.learning import Learner
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.progress import Progress, progress_of
from lightning_dufp.review.records import SOURCES, Draw, Event, Handout, Ints
from lightning_dufp.review.store import Store, Transaction


class Entry(NamedTuple):
    """One line of the history.

    Attributes:
        position: The input's position in the pool.
        label: Its class; `None` for a withdrawal, and -1 if it matches none of today's classes for certain.
        source: `"pick"`, `"draw"` or `"sheet"`.
        time: When it was stored, in UTC.
    """

    position: int
    label: int | None
    source: str
    time: datetime


class Session:
    def __init__(
        self,
        ranking: RankingTable,
        layers: Sequence[np.ndarray] | None = None,
        run: RunFolder | None = None,
        quiet: bool = False,
    ) -> None:
        self._ranking, self._layers, self._run = ranking, layers, run
        self.dataloader_idx = run.dataloader_idx if run else 0
        self.folder = str(run.place) if run else None
        self._hints, self._origin = Hints(ranking), origin_of(ranking, self.dataloader_idx)
        self._predictions = predictions_digest(ranking)
        self._store, self._ledger = run.open_store() if run else Store(), Ledger(self._origin, ranking.classes)
        self._lock = threading.RLock()
        self._offered = np.empty(0, np.int64)
        if run is not None and not quiet:
            with self._store.reading() as store:
                self._ledger.sync(store)
                notices.tell_of_other_labels(run, store, self._origin, self._ledger)
            notices.tell_of_classes(self._ledger)

    @classmethod
    def open(cls, folder: files.PathLike, dataloader_idx: int = 0, quiet: bool = False) -> "Session":
        """``quiet`` is for a caller that is about to do what the warnings would advise."""
        run = RunFolder.find(folder, dataloader_idx)
        return cls(read_ranking(run.ranking), run=run, quiet=quiet)

    @property
    def ranking(self) -> RankingTable:
        """Its classes are followed by those that only the labels have."""
        with self._lock:
            classes = self._ledger.classes
            if classes.count != self._ranking.classes:
                self._ranking = replace(self._ranking, classes=classes.count, class_names=classes.names)
            return self._ranking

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
            return _owed(ledger)

    @property
    def drawn(self) -> Ints:
        """Like ``pending``, but with what the page has drawn ahead."""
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
        ranking = self.ranking
        self.put(as_labelling(positions, labels, self._hints.ranked, ranking.class_names, ranking.classes), source)

    def put(self, given: dict[int, int], source: str | None) -> None:
        """Store classes by position, which have been checked."""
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
            store.append(self._ledger.classes.origin_for(given.values()), events)

    def add_late(self, given: dict[int, int], source: str, age: timedelta, passive: Collection[int]) -> dict[int, int]:
        """Store labels that were given ``age`` ago to inputs that then seemed to have none. Return what they found.

        Each goes into the history where it belongs, so a newer label holds. The ``passive`` ones, which somebody only
        let stand, are dropped where there is any label.
        """
        as_positions(list(given), self._hints.ranked)
        with self._changing() as store:
            found = {place: int(self._ledger.labels[place]) for place in given}
            now, events = store.now(), []
            then = (datetime.fromisoformat(now) - age).isoformat(timespec="microseconds")
            for place, label in given.items():
                if found[place] < 0 or (found[place] != label and place not in passive):
                    is_late = found[place] >= 0 and self._ledger.latest[place][1].time > then
                    events.append(self._event(then if is_late else now, place, label, source))
            store.append(self._ledger.classes.origin_for(given.values()), events)
        return found

    def withdraw(self, positions: Values) -> None:
        places = dict.fromkeys(as_positions(positions, self._hints.ranked))
        with self._changing() as store:
            time, arrivals = store.now(), self._ledger.arrivals
            store.append(self._origin, [self._event(time, p, None, arrivals[p]) for p in places if p in arrivals])

    def _event(self, time: str, position: int, label: int | None, source: str) -> Event:
        ids = self.ranking.ids
        return Event(time, position, label, source, None if ids is None else str(ids[position]))

    def sample(self, n: float, seed: int | None = None, open_ended: bool = False) -> Ints:
        with self.drawing(n, seed, open_ended) as positions:
            return positions

    @contextmanager
    def drawing(self, n: float, seed: int | None = None, open_ended: bool = False) -> Iterator[Ints]:
        """Yield a random draw, and store it if the block succeeds."""
        if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
            raise DuFPError(f"`seed` must be a whole number from 0 up, or None, not {seed!r}.")
        wanted, order, taken = budget_count(n, len(self._hints.order), smallest=0), self._hints.order, self.labels >= 0
        if open_ended:  # The page shows these first, so they will have labels before this draw has any.
            taken[self.drawn] = True
        excluded, left = np.flatnonzero(taken), order[~taken[order]]
        if (count := min(wanted, len(left))) == 0:
            yield left[:0]
            return
        # With the same seed again after more labels, the draw must still be a fresh one.
        state = None if seed is None else [int(seed), count, zlib.crc32(excluded.astype("<i8").tobytes())]
        generator = np.random.default_rng(state)
        effort = sampling.effort(self._hints.ranks[left, 0])
        chances = sampling.chances(effort, count)
        rows = sampling.draw_rows(chances, count, generator)
        yield left[rows]
        with self._changing() as store:
            spread = float(effort.sum())
            draw = Draw(store.now(), self._predictions, left[rows], chances[rows], excluded, spread, open_ended)
            if not any(draw.repeats(earlier) for earlier in self._ledger.draws):
                store.append(self._origin, draws=[draw])

    def _estimate(self, ledger: Ledger) -> Estimate:
        estimate = estimate_pool(ledger, self._hints, self._predictions)
        return replace(estimate, waiting=min(estimate.waiting, len(_owed(ledger))))

    def estimate(self) -> Estimate:
        with self._current() as ledger:
            estimate = self._estimate(ledger)
        if estimate.note:
            warn(estimate.note)
        return estimate

    def progress(self) -> Progress:
        with self._current() as ledger:
            try:
                estimate = self._estimate(ledger)
            except DuFPError as error:
                return progress_of(ledger, self._hints, None, str(error), len(_owed(ledger)))
            return progress_of(ledger, self._hints, estimate, estimate.note, len(_owed(ledger)))

    def hand_out(self, draws: bool) -> tuple[Ints, Ints]:
        """Return the labelled positions and their labels, for training. The estimate must know if draws were in it."""
        with self._current() as ledger:
            rows = np.sort(ledger.labelled)
            if ledger.classes.known is not None:  # The model has no output for any other class.
                rows = rows[ledger.labels[rows] < ledger.classes.known]
            drawn = np.isin(rows, np.concatenate([rows[:0], *(draw.positions for draw in ledger.draws)]))
            rows = rows if draws else rows[~drawn]
            labels = ledger.labels[rows]
        if draws and drawn.any():
            with suppress(DuFPError), self._changing() as store:  # A folder that is read-only still gives its labels.
                store.append(self._origin, handouts=[Handout(store.now(), self._predictions)])
        return rows, labels

    def carry_over(
        self,
        source: files.PathLike | None = None,
        pool: str | None = None,
        force: bool = False,
        renames: carry.Renames | None = None,
    ) -> int:
        with self._lock:
            other, before = self._store if source is None else RunFolder.store_at(source), self.labels
            is_here = other.path == self._store.path
            if not (is_here and pool is None and renames and self._rename(renames)):
                with other.reading() as store:
                    pools = [p for p in carry.stored_pools(store, self._origin) if not (is_here and p.is_ours)]
                chosen = carry.choose(pools, self._origin, pool, str(other.path or "this review"))
                self._copy(chosen, force, renames or {})
            after = self.labels
            vars(self).pop("_learner", None)  # The labels may have brought classes with them.
            notices.tell_of_classes(self._ledger)
        return int(((after != before) & (after >= 0)).sum())

    def _rename(self, renames: carry.Renames) -> bool:
        """Give anew this pool's labels that were stored under other classes. Return whether there were any."""
        earlier = [record for record in self._ledger.latest.values() if record[0] != self._origin]
        if not (records := carry.renamed(earlier, renames)):
            return False
        events = carry.translated(records, classes := Classes(self._origin, self._ledger.classes.known), renames)
        with self._changing() as store:
            time = store.now()
            store.append(classes.origin_for(e.label for e in events), [e._replace(time=time) for e in events])
        return True

    def _copy(self, chosen: carry.StoredPool, force: bool, renames: carry.Renames) -> None:
        theirs, ours, ids = chosen.origin, self._origin, self.ranking.ids
        records, draws, same_order = chosen.ledger.records, chosen.ledger.draws, True
        if not chosen.is_ours:
            if not force and theirs.ids_digest and ids and theirs.ids_digest != ours.ids_digest:
                records, draws, same_order = carry.moved_by_id(records, ids, self._hints.ranked), [], False
            else:
                carry.require_same_inputs(theirs, ours, self._hints.prediction, renames, force)
        events = carry.translated(records, classes := Classes(ours, self._ledger.classes.known, same_order), renames)
        with self._changing() as store:
            store.append(classes.origin_for(event.label for event in events), events, draws, chosen.ledger.handouts)

    def copy_back(self) -> str:
        if self._run is None:
            raise DuFPError("This review is in memory and has no folder. Use `Review.open` to keep labels.")
        with self._lock:
            return self._run.copy_back(self._store)


def _owed(ledger: Ledger) -> Ints:
    """Drawn positions that have no label, but for those that the page drew ahead and nobody got to."""
    known, answered = ledger.labels >= 0, ledger.answered
    asked = [d.positions[: reach(d, known, answered) if d.open_ended else None] for d in ledger.draws]
    pending = ledger.pending
    return pending[np.isin(pending, np.concatenate([pending[:0], *asked]))]
