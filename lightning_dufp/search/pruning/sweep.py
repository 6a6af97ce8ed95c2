"""One pass of a task's queries over the bank's codes, which lists every row that may be within its contest's limit."""

import numpy as np
from torch import Tensor

from lightning_dufp.search.pruning.coded_bank import CodedBank, Part
from lightning_dufp.search.pruning.codes import Codes
from lightning_dufp.search.pruning.shortlist import Listed, Shortlist
from lightning_dufp.search.pruning.slabs import BLOCK, Cone, Run
from lightning_dufp.search.pruning.tiles import Lanes, Windows
from lightning_dufp.search.rows import pick, spans
from lightning_dufp.search.task import Task

_LEAST_TILE_VALUES = 1 << 18  # A smaller tile would go mostly on its overhead.


class Sweep:
    """``wanted`` and ``guessing`` are (queries, classes). ``limits`` has a weighted radius for each contest.

    For a pair that is ``guessing``, the codes' own k-th distance lowers the limit. Limits never rise, so in the end the
    ``shortlist`` has all the rows of the wanted pairs that are within them.
    """

    def __init__(
        self, bank: CodedBank, task: Task, codes: Codes, wanted: np.ndarray, guessing: np.ndarray, limits: np.ndarray
    ) -> None:
        self._bank, self._coder, self._task, self._codes = bank, bank.coder, task, codes
        self._wanted, self._guessing, self.limits = wanted, guessing, limits
        self.shortlist = Shortlist(bank.rows, bank.slabs, task, are_measured=bank.coder.is_exact)

    def over_run(self, run: Run) -> None:
        asking = np.flatnonzero(self._wanted[:, run.slots].any(1))
        for part in self._bank.parts(run) if len(asking) else ():
            for span in spans(0, len(asking), part.queries_per_tile(len(part.values))):
                self._list_from_run(run, part, asking[span])

    def over_cone(self, cone: Cone, angles: np.ndarray) -> None:
        """Queries that reach about equally far into the cone share a tile."""
        slot, task, done = cone.slots.start, self._task, 0
        asking = self._wanted[:, slot].nonzero()[0]
        reach = cone.reach(angles[asking], self.limits[task.contests[asking, slot]] / task.class_weights[slot])
        order = np.argsort(-reach)[: np.count_nonzero(reach)]
        asking, reach = asking[order], reach[order] * BLOCK
        for part in self._bank.parts(cone) if len(asking) else ():
            needed, at = np.minimum(reach[reach > done] - done, len(part.places)), 0
            while at < len(needed):
                columns = self._bank.padded(int(needed[at]))
                alike = max(int((2 * needed[at:] > columns).sum()), _LEAST_TILE_VALUES // columns, 1)
                stop = min(len(needed), at + min(alike, part.queries_per_tile(columns)))
                self._list_from_cone(slot, part, asking[at:stop], columns)
                at = stop
            if reach[0] <= (done := done + len(part.places)):
                break

    def _table(self, part: Part, asking: np.ndarray, columns: int) -> Tensor:
        queries = pick(self._codes.values, asking)
        return self._coder.table(queries, part.values[:columns], part.halves[:columns], frugal=self._bank.is_shared)

    def _list_from_cone(self, slot: int, part: Part, asking: np.ndarray, columns: int) -> None:
        lanes, slots = Lanes(self._table(part, asking, columns), self._task.ks[slot]), np.full(len(asking), slot)
        if len(kept := lanes.keep_open(self._cuts(part, asking, slots, self._task.contests[asking, slot]))):
            self._list(lanes, part, asking[kept], slots[kept])

    def _list_from_run(self, run: Run, part: Part, asking: np.ndarray) -> None:
        """The named classes and each query's likeliest rival go first, and lower the limit for the other rivals."""
        task, table = self._task, self._table(part, asking, len(part.values)).numpy()
        least, contests = np.minimum.reduceat(table, run.starts, axis=1), task.contests[asking, run.slots]

        def take(turn: np.ndarray) -> None:
            queries, classes = np.divmod(places := turn.ravel().nonzero()[0], turn.shape[1])
            slots, lows = classes + run.slots.start, least.take(places)
            if len(kept := (lows <= self._cuts(part, asking[queries], slots, contests.take(places))).nonzero()[0]):
                windows = Windows(table, run, queries[kept], classes[kept], lows[kept])
                self._list(windows, part, asking[queries[kept]], slots[kept])

        first, *later = task.turns(self._wanted[asking, run.slots], contests, least)
        take(first)
        for turn in later:  # The class of the least weight has the highest cut.
            highest = self._cuts(part, asking, task.class_weights.argmin(), task.named.size + asking)
            take(turn & (least <= highest.astype(least.dtype)[:, None]))

    def _list(self, tile: Windows | Lanes, part: Part, asking: np.ndarray, slots: np.ndarray) -> None:
        task, halves = self._task, self._codes.halves[asking]
        pairs = asking * task.classes + slots
        contests, guessing = task.contests.take(pairs), self._guessing.take(pairs)
        guesses = self._coder.guess(tile.kth(task.ks[slots]) + halves, self._codes.left[asking])
        np.minimum.at(self.limits, contests[guessing], (guesses * task.class_weights[slots])[guessing])
        which, columns, values, crowded = tile.below(self._cuts(part, asking, slots, contests))
        self.shortlist.give_up(pairs[crowded])
        self.shortlist.add(Listed(pairs[which], part.places[columns], 2 * (values + halves[which])), len(part.places))

    def _cuts(self, part: Part, asking: np.ndarray, slots: np.ndarray | np.intp, contests: np.ndarray) -> np.ndarray:
        distances = self.limits[contests] / self._task.class_weights[slots] + (self._codes.moved[asking] + part.moved)
        return self._coder.cut(distances, self._codes.halves[asking])
