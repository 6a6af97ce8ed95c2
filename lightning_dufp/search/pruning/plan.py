"""Chooses between a full search and a sweep, and the sweep's codes. The choice changes the time, never the result.

Costs are nanoseconds on one core of the benchmark's machine. Only their ratios matter.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.search.pruning.codes import MOST_INT8_WIDTH, Coder, has_fast_int8
from lightning_dufp.search.pruning.slabs import Slabs, are_large
from lightning_dufp.search.rows import ClassRows, sample_of, squared_norms
from lightning_dufp.search.task import Task

_FLOAT_PRODUCT, _INT8_PRODUCT = 0.023, 0.005  # For each value.
_TOP_K, _TOP_K_OF_PAIR, _CLASS_CALL = 2.0, 1000, 1.5e5
_TABLE_ENTRY, _COPY, _QUANTISE, _LISTED_ROW, _INT8_SET_UP = 0.3, 1.5, 2.0, 100, 1.5e6
_CONE_SHARE = 0.4  # Of a large class, a rival's sweep reads about so much.

_SAMPLE_ROWS, _SAMPLE_QUERIES = 768, 256
_FLOAT_WIDTHS, _INT8_WIDTHS = (32, 64, 128, 256), (64, 128, 256)
# What leftovers may add to a squared distance, as a share of that between neighbours in the sample.
_FLOAT_BLUR, _INT8_BLUR = 0.7, 0.35


class Plan:
    def __init__(self, rows: ClassRows, slabs: Slabs, task: Task) -> None:
        self._rows, self._task = rows, task
        queries, counts, large = len(task.named), rows.counts, are_large(rows.counts)
        asking = (
            np.full(len(counts), queries) if task.has_rivals else np.bincount(task.named.ravel(), None, len(counts))
        )
        self.full_cost = float(
            asking @ (counts * (rows.width * _FLOAT_PRODUCT + _TOP_K) + _TOP_K_OF_PAIR)
            + np.count_nonzero(asking) * _CLASS_CALL
        )
        self._entries = float(asking[large] @ counts[large]) * (_CONE_SHARE if task.has_rivals else 1) + sum(
            min(queries, asking[run.slots].sum()) * len(run.places) for run in slabs.runs
        )
        self._values = (len(rows) + queries) * rows.width
        self._float_cost = self._entries * (rows.width * _FLOAT_PRODUCT + _TABLE_ENTRY) + self._values * _COPY
        self._int8_cost = np.inf
        if rows.width <= MOST_INT8_WIDTH and has_fast_int8():
            listed = task.contest_count * (task.ks.mean() + 3) * _LISTED_ROW
            sweeping = self._entries * (rows.width * _INT8_PRODUCT + _TABLE_ENTRY)
            self._int8_cost = sweeping + self._values * (_COPY + _QUANTISE) + listed + _INT8_SET_UP

    @property
    def sweep_cost(self) -> float:
        return min(self._float_cost, self._int8_cost)

    def coder(self) -> Coder:
        rows, in_int8 = self._rows, self._int8_cost < self._float_cost
        widths = [width for width in (_INT8_WIDTHS if in_int8 else _FLOAT_WIDTHS) if self._may_pay(width, in_int8)]
        coder = Coder(rows.noise)
        if not (widths or in_int8):
            return coder
        bank, pool = sample_of(rows.vectors, _SAMPLE_ROWS), sample_of(self._task.queries, _SAMPLE_QUERIES)
        sample = torch.cat([bank, pool])
        norms = squared_norms(sample)
        if widths:
            nearest = torch.addmm(norms[: len(bank)], pool, bank.T, alpha=-2).amin(1) + norms[len(bank) :]
            blur = (_INT8_BLUR if in_int8 else _FLOAT_BLUR) * nearest.mean()
            for width in widths:
                projecting = replace(coder, basis=_basis(sample, width))
                if 2 * projecting.project(pool, norms[len(bank) :])[:, -1].square().mean() <= blur:
                    coder = projecting
                    break
        if not in_int8:
            return coder
        low, high = coder.project(sample, norms).aminmax(dim=0)
        return replace(coder, centre=(low + high) / 2, step=max(float((high - low).max()) / 254, 1e-5))

    def _may_pay(self, width: int, in_int8: bool) -> bool:
        """Whether a projection to ``width`` would save a few times what it costs to try."""
        dropped = self._rows.width - width
        saved = self._entries * dropped * (_INT8_PRODUCT if in_int8 else _FLOAT_PRODUCT)
        saved += self._values * (in_int8 * _QUANTISE * dropped / self._rows.width - width * _FLOAT_PRODUCT)
        trial = self._rows.width * width * (4 * _SAMPLE_ROWS + 50 * width) * _FLOAT_PRODUCT + _INT8_SET_UP
        return dropped >= width and saved > 4 * trial


def _basis(sample: Tensor, width: int) -> Tensor:
    """The leading directions, by one step of subspace iteration. Mixing them gives all coordinates a like range."""
    random = np.random.default_rng(0)
    start, mixing = (
        torch.from_numpy(random.standard_normal((n, width - 1), np.float32)) for n in (len(sample), width - 1)
    )
    rough = torch.linalg.qr(sample.T @ start).Q
    basis = torch.linalg.qr(sample.T @ (sample @ rough)).Q @ torch.linalg.qr(mixing).Q
    return torch.nn.functional.pad(basis, (0, 1))
