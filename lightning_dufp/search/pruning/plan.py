"""Chooses between a full search and a sweep, and the sweep's codes. The choice changes the time, never the result.

Costs are nanoseconds on one core of the benchmark's machine. Only their ratios matter.
"""

from functools import cached_property

import numpy as np

from lightning_dufp.search.backends.choice import Backend
from lightning_dufp.search.backends.torch_backend import TorchBackend
from lightning_dufp.search.pruning.codes import MOST_INT8_WIDTH, Coder
from lightning_dufp.search.pruning.products import has_fast_float, has_fast_int8
from lightning_dufp.search.pruning.slabs import Slabs, are_large
from lightning_dufp.search.pruning.trial import SAMPLE_ROWS, Trial
from lightning_dufp.search.rows import ClassRows
from lightning_dufp.search.task import Task

_FLOAT_PRODUCT, _FAST_FLOAT_PRODUCT, _INT8_PRODUCT = 0.028, 0.014, 0.003  # For each value, as are the next.
_READ, _QUANTISE, _LISTED_VALUE = 0.6, 0.8, 0.3
_TOP_K_ENTRY, _FLOAT_ENTRY, _INT8_ENTRY, _CODED_ROW, _LISTED_ROW, _TOP_K_PAIR = 2.0, 0.6, 0.35, 150, 150, 1000
_CLASS_CALL, _SET_UP = 1.5e5, 1.5e6
_LEFT_TO_FAISS = 2e7  # Whoever asks for faiss gets it alone for a search that costs less than this.
_CONE_SHARE = 0.25  # Of a large class, the sweep for a rival reads about so much.
_LEAST_CROWDING = 2.0
_WIDTHS, _LEAST_INT8_WIDTH = (32, 64, 128, 256), 64


class Plan:
    def __init__(self, rows: ClassRows, slabs: Slabs, task: Task) -> None:
        self._rows, self._task = rows, task
        queries, counts, large = len(task.named), rows.counts, are_large(rows.counts)
        naming = np.bincount(task.named.ravel(), None, len(counts))
        asking = np.full(len(counts), queries) if task.has_rivals else naming
        per_pair = counts * (rows.width * _FLOAT_PRODUCT + _TOP_K_ENTRY) + _TOP_K_PAIR
        self._full_cost = float(asking @ per_pair + np.count_nonzero(asking) * _CLASS_CALL)

        share = max(_CONE_SHARE, 1 / max(len(counts) - 1, 1))  # The first rival is read whole.
        self._entries = float((naming + share * (asking - naming))[large] @ counts[large])
        self._entries += sum(min(queries, int(asking[run.slots].sum())) * len(run.places) for run in slabs.runs)
        self._vectors, self._k = len(rows) + queries, float(task.ks.mean())
        self._float_product = _FAST_FLOAT_PRODUCT if has_fast_float() else _FLOAT_PRODUCT
        may_round = rows.width <= MOST_INT8_WIDTH and has_fast_int8()
        self._in_int8 = may_round and self._cost(None, True) < self._cost(None, False)
        self._sweep_cost = self._cost(None, self._in_int8)

    def prefers_sweep(self, backend: Backend) -> bool:
        return self._full_cost > max(self._sweep_cost, 0 if isinstance(backend, TorchBackend) else _LEFT_TO_FAISS)

    def coder(self) -> Coder:
        """Try int8, and then wider and wider projections, while one could save a few times what its trial costs."""
        best, cost = Coder(self._rows.noise), self._cost(None, False)
        if self._in_int8:
            rounding = self._trial.rounding(best)
            if (its_cost := self._cost(None, True, self._trial.crowding(rounding))) < cost:
                best, cost = rounding, its_cost
        for width in (width for width in _WIDTHS if 2 * width <= self._rows.width):
            in_int8 = self._in_int8 and width >= _LEAST_INT8_WIDTH
            trying = self._rows.width * width * (4 * SAMPLE_ROWS + 50 * width) * _FLOAT_PRODUCT + _SET_UP
            if cost - self._cost(width, in_int8, _LEAST_CROWDING) < 3 * trying:
                continue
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
        entry = kept * _INT8_PRODUCT + _INT8_ENTRY if in_int8 else kept * self._float_product + _FLOAT_ENTRY
        code = whole * (_READ + (width or 0) * self._float_product) + in_int8 * kept * _QUANTISE + _CODED_ROW
        sweeping, coding = self._entries * entry, self._vectors * code
        listed = self._task.contest_count * crowding
        if not (width or in_int8):
            return sweeping + coding + listed * self._k * _LISTED_ROW
        return sweeping + coding + listed * (self._k + 3) * (_LISTED_ROW + whole * _LISTED_VALUE) + _SET_UP
