"""Chooses between a full search and a sweep, and the sweep's codes. The choice changes the time, never the result.

Costs are nanoseconds on one core of the benchmark's machine. Only their ratios matter.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.search.backends.choice import Backend
from lightning_dufp.search.backends.torch_backend import TorchBackend
from lightning_dufp.search.pruning.codes import LEFTOVER_WEIGHT, MOST_INT8_WIDTH, Coder, has_fast_int8
from lightning_dufp.search.pruning.slabs import Slabs, are_large
from lightning_dufp.search.rows import ClassRows, sample_of, squared_norms
from lightning_dufp.search.task import Task

_FLOAT_PRODUCT, _INT8_PRODUCT, _READ, _QUANTISE, _LISTED_VALUE = 0.023, 0.005, 1.5, 2.0, 0.35  # For each value.
_TOP_K_ENTRY, _TABLE_ENTRY, _LISTED_ROW, _TOP_K_PAIR = 2.0, 0.4, 120, 1000
_CLASS_CALL, _SET_UP = 1.5e5, 1.5e6
_LEFT_TO_FAISS = 2e7  # Whoever asks for faiss gets it alone for a search that costs less than this.
_CONE_SHARE = 0.3  # Of a large class, the sweep for a rival reads about so much.

_SAMPLE_ROWS, _SAMPLE_QUERIES = 768, 192
_WIDTHS = (32, 64, 128, 256)
_DIMENSIONS = 6  # Near one of its rows, a class of learned features spreads in about so many.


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
        self._entries += sum(min(queries, asking[run.slots].sum()) * len(run.places) for run in slabs.runs)
        self._vectors, self._k = len(rows) + queries, float(task.ks.mean())
        may_round = rows.width <= MOST_INT8_WIDTH and has_fast_int8()
        self._in_int8 = may_round and self._cost(None, True) < self._cost(None, False)
        self._sweep_cost = self._cost(None, self._in_int8)

    def prefers_sweep(self, backend: Backend) -> bool:
        return self._full_cost > max(self._sweep_cost, 0 if isinstance(backend, TorchBackend) else _LEFT_TO_FAISS)

    def coder(self) -> Coder:
        """Try wider and wider projections, while one could save a few times what its trial costs."""
        coder, cost, sample = Coder(self._rows.noise), self._sweep_cost, None
        for width in _WIDTHS[self._in_int8 :]:
            trial = self._rows.width * width * (4 * _SAMPLE_ROWS + 50 * width) * _FLOAT_PRODUCT + _SET_UP
            if 2 * width > self._rows.width or cost - self._cost(width, self._in_int8) < 3 * trial:
                break
            sample = sample or _Sample(self._rows, self._task.queries)
            projecting = Coder(self._rows.noise, sample.basis(width))
            if (its_cost := self._cost(width, self._in_int8, sample.crowding(projecting, self._k))) < cost:
                coder, cost = projecting, its_cost
        return (sample or _Sample(self._rows, self._task.queries)).with_grid(coder) if self._in_int8 else coder

    def _cost(self, width: int | None, in_int8: bool, crowding: float = 1.0) -> float:
        """Of a sweep, projected to ``width`` or not at all. ``crowding`` multiplies the rows that it lists."""
        whole, kept = self._rows.width, width or self._rows.width
        sweeping = self._entries * (kept * (_INT8_PRODUCT if in_int8 else _FLOAT_PRODUCT) + _TABLE_ENTRY)
        coding = self._vectors * (whole * (_READ + (width or 0) * _FLOAT_PRODUCT) + in_int8 * kept * _QUANTISE)
        listed = self._task.contest_count * crowding
        if not (width or in_int8):
            return sweeping + coding + listed * self._k * _LISTED_ROW
        return sweeping + coding + listed * (self._k + 3) * (_LISTED_ROW + whole * _LISTED_VALUE) + _SET_UP


class _Sample:
    """Some of the bank's rows, and then some queries."""

    def __init__(self, rows: ClassRows, queries: Tensor) -> None:
        self._bank, self._bank_rows = sample_of(rows.vectors, _SAMPLE_ROWS), len(rows)
        self._vectors = torch.cat([self._bank, sample_of(queries, _SAMPLE_QUERIES)])
        self._norms = squared_norms(self._vectors)

    def basis(self, width: int) -> Tensor:
        """The leading directions, by a step of subspace iteration. Mixing them gives all coordinates a like range."""
        vectors, random = self._vectors, np.random.default_rng(0)
        start, mixing = (random.standard_normal((n, width - 1), np.float32) for n in (len(vectors), width - 1))
        rough = torch.linalg.qr(vectors.T @ torch.from_numpy(start)).Q
        basis = torch.linalg.qr(vectors.T @ (vectors @ rough)).Q @ torch.linalg.qr(torch.from_numpy(mixing)).Q
        return torch.nn.functional.pad(basis, (0, 1))

    def crowding(self, coder: Coder, k: float) -> float:
        """A leftover widens the radius within which rows are listed, and their number grows as a power of that."""
        count = len(self._bank)
        queries, norms = self._vectors[count:], self._norms[count:]
        nearest = torch.addmm(self._norms[:count], queries, self._bank.T, alpha=-2).amin(1) + norms
        squared_radii = nearest.clamp_min(1e-3) * (k * count / self._bank_rows) ** (2 / _DIMENSIONS)
        widening = 1 + LEFTOVER_WEIGHT * coder.project(queries, norms)[:, -1].square() / squared_radii
        return float(widening.pow(_DIMENSIONS / 2).clamp_max(300).mean())

    def with_grid(self, coder: Coder) -> Coder:
        points = coder.project(self._vectors, self._norms)
        low, high = points.amin(0), points.amax(0)
        return replace(coder, centre=(low + high) / 2, step=max(float((high - low).max()) / 254, 1e-5))
