"""One pool's labels and draws, kept in step with a store that other processes may write to."""

import numpy as np

from lightning_dufp.review.classes import GONE, Classes
from lightning_dufp.review.identity import same_pool
from lightning_dufp.review.records import Draw, Event, Handout, Ints, Mask, Origin, Record
from lightning_dufp.review.store import Transaction


class Ledger:
    """Labels are numbered as ``classes`` numbers them.

    Attributes:
        labels: By pool position, with -1 for none.
        arrivals: For each labelled position, oldest first, the source of the label that it got when it had none.
        events: The history, oldest first. A label that cannot be matched with a class is -1.
        records: The same as it is stored, each with the ranking whose class numbers it uses.
        latest: Each position's newest record.
        maps: For each of those rankings, by its number in the store, what its classes mean now.
    """

    def __init__(self, origin: Origin, classes: int | None) -> None:
        self._origin, self._classes = origin, classes
        self._forget({})

    def _forget(self, origins: dict[int, Origin]) -> None:
        self._origins = origins
        self.classes = Classes(self._origin, self._classes)
        self.maps = {number: self.classes.map_of(origins[number]) for number in same_pool(self._origin, origins)}
        self._last_read: dict[str, tuple[int, str | None]] = {"labels": (0, None), "draws": (0, None)}
        self.labels: Ints = np.full(self._origin.positions, -1, np.int64)
        self.arrivals: dict[int, str] = {}
        self.records: list[Record] = []
        self.latest: dict[int, Record] = {}
        self.events: list[Event] = []
        self.draws: list[Draw] = []
        self.handouts: list[Handout] = []

    def sync(self, store: Transaction) -> None:
        """Read what is new. If the past has changed, because rows were copied in or the file replaced, read all."""
        origins = store.origins()
        if origins != self._origins or any(store.time_of(t, n) != time for t, (n, time) in self._last_read.items()):
            self._forget(origins)
        rows = store.events(self._last_read["labels"][0])
        if self.events and any(event.time <= self.events[-1].time for *_, event in rows):
            self._forget(origins)
            rows = store.events()
        # A record that was carried over twice has the same time.
        ours = {(e.time, e.position): (owner, e) for _, owner, e in rows if owner in self.maps}
        for owner, event in sorted(ours.values(), key=lambda pair: pair[1].time):
            self._apply(owner, event)
        draws = store.draws(self._last_read["draws"][0])
        known = [*self.draws, *(draw for _, owner, draw in draws if owner in self.maps)]
        self.draws = sorted({draw.time: draw for draw in known}.values(), key=lambda draw: draw.time)
        self.handouts = [handout for _, owner, handout in store.handouts() if owner in self.maps]
        for table, read in (("labels", rows), ("draws", draws)):
            if read:
                self._last_read[table] = (read[-1][0], read[-1][2].time)

    def _apply(self, owner: int, event: Event) -> None:
        self.records.append(record := (self._origins[owner], event))
        self.latest[event.position] = record
        if event.label is not None:
            label = self.maps[owner](event.label)
            label = self.classes.beyond(self._origins[owner], event.label) if label == GONE else max(label, -1)
            event = event._replace(label=label)
        self.events.append(event)
        self.labels[event.position] = -1 if event.label is None else event.label
        if self.labels[event.position] < 0:
            self.arrivals.pop(event.position, None)
        else:
            self.arrivals.setdefault(event.position, event.source)

    @property
    def labelled(self) -> Ints:
        """The labelled positions, oldest first."""
        return np.fromiter(self.arrivals, np.int64, len(self.arrivals))

    @property
    def answered(self) -> Mask:
        """The positions whose labels did not come from picks."""
        mask = np.zeros(len(self.labels), bool)
        mask[[position for position, source in self.arrivals.items() if source != "pick"]] = True
        return mask

    @property
    def pending(self) -> Ints:
        """Drawn positions that have no label, in the order of their draws."""
        waiting = dict.fromkeys(p for d in self.draws for p in d.positions[self.labels[d.positions] < 0].tolist())
        return np.fromiter(waiting, np.int64, len(waiting))
