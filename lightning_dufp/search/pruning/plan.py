"""Chooses between a full search and a sweep, and the sweep's codes. The choice changes the time, never the result.

Costs are nanoseconds on one core of the benchmark's machine. Only their ratios matter.
"""

from functools import cached_property

import numpy as np

from lightning_dufp.search.backends.choice import Backend
from lightning_dufp.search.backends.torch_backend import TorchBackend
from lightning_dufp.search.pruning.codes import MOST_INT8_WIDTH, Coder, has_fast_int8
from lightning_dufp.search.pruning.slabs import Slabs, are_large
from lightning_dufp.search.pruning.trial import SAMPLE_ROWS, Trial
from lightning_dufp.search.rows import ClassRows
from lightning_dufp.search.task import Task

_FLOAT_PRODUCT, _INT8_PRODUCT, _READ, _QUANTISE, _LISTED_VALUE = 0.028, 0.005, 3.0, 2.0, 0.35  # For each value.
_TOP_K_ENTRY, _TABLE_ENTRY, _LISTED_ROW, _TOP_K_PAIR = 2.0, 0.4, 120, 1000
_CLASS_CALL, _SET_UP = 1.5e5, 1.5e6
_LEFT_TO_FAISS = 2e7  # Whoever asks for faiss gets it alone for a search that costs less than this.
_CONE_SHARE = 0.3  # Of a large class, the sweep for a rival reads about so much.
_LEAST_CROWDING = 2.0
_FLOAT_WIDTHS, _INT8_WIDTHS = (32, 64, 128, 256), (64, 128, 256)


class Plan:
    def __init__(self, rows: ClassRows, slabs: Slabs, task: Task) -> None:
        self._rows, self._task = rows, task
        queries, counts, large = len(task.named), rows.counts, are_large(rows.counts)
        asking = (
            np.full(len(counts), queries) if task.has_rivals else np.bincount(task.named.ravel(), None, len(counts))
        )
        per_pair = counts * (rows.width * _FLOAT_PRODUCT + _TOP_K_ENTRY) + _TOP_K_PAIR
        self._full_cost = float(asking @ per_pair + np.count_nonzero(asking) * _CLASS_CALL)

        self._entries = float(asking[large] @ counts[large]) * (_CONE_SHARE if task.has_rivals else 1)
        self._entries += sum(min(queries, int(asking[run.slots].sum())) * len(run.places) for run in slabs.runs)
        self._vectors, self._k = len(rows) + queries, float(task.ks.mean())
        may_round = rows.width <= MOST_INT8_WIDTH and has_fast_int8()
        self._in_int8 = may_round and self._cost(None, True) < self._cost(None, False)
        self._sweep_cost = self._cost(None, self._in_int8)

    def prefers_sweep(self, backend: Backend) -> bool:
        return self._full_cost > max(self._sweep_cost, 0 if isinstance(backend, TorchBackend) else _LEFT_TO_FAISS)

    def coder(self) -> Coder:
        """Try int8, and then wider and wider projections, while one could save a few times what its trial costs."""
        best, in_int8 = Coder(self._rows.noise), self._in_int8
        cost = self._cost(None, False)
        if in_int8:
            rounding = self._trial.rounding(best)
            if (its_cost := self._cost(None, True, self._trial.crowding(rounding))) < cost:
                best, cost = rounding, its_cost
        for width in _INT8_WIDTHS if in_int8 else _FLOAT_WIDTHS:
            trying = self._rows.width * width * (4 * SAMPLE_ROWS + 50 * width) * _FLOAT_PRODUCT + _SET_UP
            if 2 * width > self._rows.width or cost - self._cost(width, in_int8, _LEAST_CROWDING) < 3 * trying:
                break
            coder = self._trial.projecting(width)
            coder = self._trial.rounding(coder) if in_int8 else coder
            if (its_cost := self._cost(width, in_int8, self._trial.crowding(coder))) < cost:
                best, cost = coder, its_cost
        return best

    @cached_property
    def _trial(self) -> Trial:
        return Trial(self._rows, self._task.queries, self._k)

    def _cost(self, width: int | None, in_int8: bool, crowding: float = 1.0) -> float:
        """Of a sweep, projected to ``width`` or not at all. ``crowding`` multiplies the rows that it lists."""
        whole, kept = self._rows.width, width or self._rows.width
        sweeping = self._entries * (kept * (_INT8_PRODUCT if in_int8 else _FLOAT_PRODUCT) + _TABLE_ENTRY)
        coding = self._vectors * (whole * (_READ + (width or 0) * _FLOAT_PRODUCT) + in_int8 * kept * _QUANTISE)
        listed = self._task.contest_count * crowding
        if not (width or in_int8):
            return sweeping + coding + listed * self._k * _LISTED_ROW
        return sweeping + coding + listed * (self._k + 3) * (_LISTED_ROW + whole * _LISTED_VALUE) + _SET_UP
