"""One pass of a task's queries over the bank's codes, which lists every row that may be within its contest's limit."""

import numpy as np
from torch import Tensor

from lightning_dufp.search.pruning.coded_bank import CodedBank, Part
from lightning_dufp.search.pruning.codes import Codes
from lightning_dufp.search.pruning.shortlist import Listed, Shortlist
from lightning_dufp.search.pruning.slabs import Cone, Run
from lightning_dufp.search.pruning.tiles import Lanes, Windows, empty_table, padded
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
        order = np.argsort(-reach, kind="stable")
        asking, reach = asking[order], reach[order]
        for part in self._bank.parts(cone) if reach.any() else ():
            needed, at = np.minimum(reach[reach > done] - done, len(part.places)), 0
            while at < len(needed):
                columns = padded(int(needed[at]))
                alike = max(int((2 * needed[at:] > columns).sum()), _LEAST_TILE_VALUES // columns, 1)
                stop = min(len(needed), at + min(alike, part.queries_per_tile(columns)))
                lanes = Lanes(self._table(part, asking[at:stop], columns), task.ks[slot])
                self._list(lanes, part, asking[at:stop], np.full(stop - at, slot))
                at = stop
            if reach[0] <= (done := done + len(part.places)):
                break

    def _table(self, part: Part, asking: np.ndarray, columns: int) -> Tensor:
        table = empty_table(len(asking), columns, part.halves.dtype)
        return self._coder.table(pick(self._codes.values, asking), part.values[:columns], part.halves[:columns], table)

    def _list_from_run(self, run: Run, part: Part, asking: np.ndarray) -> None:
        table, slots = self._table(part, asking, len(part.values)).numpy(), np.arange(run.slots.start, run.slots.stop)
        least, contests = np.minimum.reduceat(table, run.starts, axis=1), self._task.contests[asking, run.slots]
        wanted = self._wanted[asking, run.slots]
        for turn in self._task.turns(wanted, contests, least):
            is_open = turn & (least <= self._cuts(part, asking[:, None], slots, contests))
            queries, classes = is_open.nonzero()
            if len(queries):
                self._list(Windows(table, run, queries, classes, least[is_open]), part, asking[queries], slots[classes])

    def _list(self, tile: Windows | Lanes, part: Part, asking: np.ndarray, slots: np.ndarray) -> None:
        task, halves = self._task, self._codes.halves[asking]
        pairs = asking * task.classes + slots
        contests, guessing = task.contests.take(pairs), self._guessing.take(pairs)
        guesses = self._coder.guess(tile.kth(task.ks[slots]) + halves, self._codes.left[asking])
        np.minimum.at(self.limits, contests[guessing], (guesses * task.class_weights[slots])[guessing])
        which, columns, values, crowded = tile.below(self._cuts(part, asking, slots, contests))
        self.shortlist.give_up(pairs[crowded])
        self.shortlist.add(Listed(pairs[which], part.places[columns], 2 * (values + halves[which])), len(part.places))

    def _cuts(self, part: Part, asking: np.ndarray, slots: np.ndarray, contests: np.ndarray) -> np.ndarray:
        distances = self.limits[contests] / self._task.class_weights[slots] + (self._codes.moved[asking] + part.moved)
        return self._coder.cut(distances, self._codes.halves[asking])
