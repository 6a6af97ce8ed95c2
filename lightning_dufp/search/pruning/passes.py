"""Sweeps until every contest's winner is proven.

Any k rows of a class bound its radius, and so its contest's winner. A pair is finished once all its rows within that
bound have been listed. The first pass takes the named classes and each query's likeliest rival, whose radius then
rules out most of the second. A pair whose limit was guessed too low goes again, at the bound.
"""

import numpy as np
import torch

from lightning_dufp.search.backends.full import FullSearch
from lightning_dufp.search.pruning.coded_bank import CodedBank
from lightning_dufp.search.pruning.plan import Plan
from lightning_dufp.search.pruning.slabs import Slabs, angles_from
from lightning_dufp.search.pruning.sweep import Sweep
from lightning_dufp.search.task import Found, Task


class PrunedSearch:
    def __init__(self, full: FullSearch) -> None:
        self._full, self._rows, self._slabs = full, full.rows, Slabs(full.rows)
        self._bank: CodedBank | None = None
        self._planned_for = 0

    def search(self, task: Task) -> Found | None:
        """Return some pairs, among which are the winners; or None where a full search would be faster."""
        plan = Plan(self._rows, self._slabs, task)
        if not plan.prefers_sweep(self._full.backend):
            return None
        if self._bank is None or len(task.named) > 2 * self._planned_for:
            self._bank, self._planned_for = CodedBank(self._rows, self._slabs, plan.coder()), len(task.named)
        return self._sweep(self._bank, task)

    def _sweep(self, bank: CodedBank, task: Task) -> Found:
        slabs, contests = self._slabs, task.contests
        codes, wanted = bank.coder.encode(task.queries, task.norms), contests >= 0
        angles = np.empty((len(contests), 0))
        if slabs.cones:
            slots = [cone.slots.start for cone in slabs.cones]
            axes = torch.stack([cone.axis for cone in slabs.cones], 1)
            angles = angles_from(task.queries @ axes, task.norms[:, None])
            wanted[:, slots] = task.turns(wanted[:, slots], contests[:, slots], angles)[0]

        # The last bound is for the pairs that are not asked for.
        bounds, listed_to = np.append(np.full(task.contest_count, np.inf), -1), np.full(contests.shape, -1.0)
        found = task.nothing_found()
        while wanted.any():
            sweep = Sweep(bank, task, codes, wanted, listed_to < 0, bounds.copy())
            for run in slabs.runs:
                sweep.over_run(run)
            for cone, cone_angles in zip(slabs.cones, angles.T, strict=True):
                sweep.over_cone(cone, cone_angles)
            new, crowded = sweep.shortlist.settle()
            np.copyto(listed_to, sweep.limits[contests], where=wanted)
            if len(crowded):
                new, listed_to.flat[crowded] = new.joined(self._full.search(task, crowded)), np.inf
            radii = task.weighted(new.pairs, new.squared[:, -1] + self._rows.noise)
            np.minimum.at(bounds, contests.take(new.pairs), radii)
            found = found.at(~wanted.take(found.pairs)).joined(new) if len(found.pairs) else new
            wanted = listed_to < bounds[contests]
        return found
