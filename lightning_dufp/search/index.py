"""The one entry point of the search."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError
from lightning_dufp.search.backends.choice import HOST, choose_backend
from lightning_dufp.search.backends.full import FullSearch
from lightning_dufp.search.precision import full_precision
from lightning_dufp.search.pruning.passes import PrunedSearch
from lightning_dufp.search.rows import MIN_DISTANCE, ClassRows, grouped_by_value, pick, spans, squared_norms
from lightning_dufp.search.task import Found, Task

_TASK_VALUES = 1 << 21  # Bounds a task's pairs, and its neighbours.
_MANY_ROWS = 4096  # From here on, looking for equal queries costs little beside searching them.


class Neighbours(NamedTuple):
    """Euclidean ``distances`` (float64, ascending, at least 1e-6) and the ``rows`` at them."""

    distances: Tensor
    rows: Tensor


class Radii(NamedTuple):
    """``radius`` (float64) and ``nearest`` (rows) have two columns: the predicted class, and then the ``rival``."""

    rival: Tensor
    radius: Tensor
    nearest: Tensor


class Index:
    """Exact search among rows that are grouped by class. A class's place among ``counts`` is its *slot*.

    Rows and queries have length 1 or 0. Queries may be on any device, and all results are on the CPU. Autocast and TF32
    have no effect here.

    Args:
        rows: Shape (rows, width), float32 or float16. They are only read, and may be a mapped file of any size.
        counts: How many rows each class has, at least 1. By default all rows are of one class.
        backend: ``"auto"``, ``"faiss"`` or ``"torch"``.
        device: Where to search.

    Example:
        >>> index = Index(torch.eye(3), counts=torch.tensor([1, 2]))
        >>> index.nearest(torch.tensor([[0.0, 0.6, 0.8]]), 2, slots=torch.tensor([[1, 0]])).rows
        tensor([[[ 2,  1],
                 [ 0, -1]]])
    """

    def __init__(
        self, rows: Tensor, counts: Tensor | None = None, backend: str = "auto", device: torch.device | str = HOST
    ) -> None:
        sizes = np.array([len(rows)]) if counts is None else counts.cpu().numpy()
        self._rows, self._asked_backend = ClassRows(rows.detach().cpu().contiguous(), sizes), backend
        self._full = FullSearch(self._rows, choose_backend(backend, torch.device(device)))
        self._pruned = PrunedSearch(self._full)
        self.width = self._rows.width

    @property
    def backend(self) -> str:
        """The backend's name, such as ``"torch on cpu"``."""
        return self._full.backend.name

    @property
    def device(self) -> torch.device:
        return self._full.backend.device

    def nearest(self, queries: Tensor, k: int, slots: Tensor | None = None) -> Neighbours:
        """Find each query's ``k`` nearest rows. Where there are fewer, infinity and -1 fill the rest.

        Args:
            queries: Shape (queries, width).
            k: How many rows to find.
            slots: Shape (queries,) or (queries, n): the classes to search for each query, each on its own. The result
                then has the shape ``(*slots.shape, k)``. By default all rows are searched together.
        """
        if slots is None:
            return self._as_one_class.nearest(queries, k, torch.zeros(len(queries), dtype=torch.int64, device=HOST))
        asked, counts = slots.cpu().numpy(), self._rows.counts
        ranks = np.minimum(np.arange(k), counts[:, None] - 1)
        found = self._search(queries, asked if asked.ndim == 2 else asked[:, None], ranks)
        distances, rows = (part.reshape(*asked.shape, k) for part in (_distances(found), found.rows))
        if k > counts.min():
            missing = np.arange(k) >= counts[asked][..., None]
            distances[missing], rows[missing] = np.inf, -1
        return Neighbours(torch.from_numpy(distances), torch.from_numpy(rows))

    def radii(self, queries: Tensor, ks: Tensor) -> Tensor:
        """For ``ks`` of shape (settings, classes), the k-th distances as (settings, queries, classes)."""
        wanted, classes = ks.cpu().numpy() - 1, len(self._rows.counts)
        ranks = np.minimum(np.arange(wanted.max() + 1), wanted.max(0)[:, None])
        radii = np.empty((len(queries), len(wanted), classes))
        for span in spans(0, len(queries), max(1, _TASK_VALUES // ranks.size)):
            found = self._search(queries[span], np.tile(np.arange(classes), (span.stop - span.start, 1)), ranks)
            radii[span] = _distances(found)[:, np.arange(classes), wanted]
        return torch.from_numpy(radii).transpose(0, 1)

    def predicted_and_rival(self, queries: Tensor, predicted: Tensor, ks: Sequence[int]) -> Radii:
        """The k-th distances of each query's ``predicted`` slot and of its rival, with a k for each class.

        The rival is the other class with the highest ``log k - width * log radius``.
        """
        last = np.array(ks) - 1
        ranks, weights = np.stack([0 * last, last], 1), (last + 1.0) ** (-1 / self.width)
        found = self._search(queries, predicted.cpu().numpy()[:, None], ranks, weights)
        parts = found.pairs[:, 1] % len(last), _distances(found)[..., 1], found.rows[..., 0]
        return Radii(*map(torch.from_numpy, parts))

    @cached_property
    def _as_one_class(self) -> "Index":
        return Index(self._rows.vectors, None, self._asked_backend, self.device)

    def _search(
        self, queries: Tensor, named: np.ndarray, ranks: np.ndarray, weights: np.ndarray | None = None
    ) -> Found:
        """The winners, with a row for each query and a column for each of its contests."""
        # Rounded as the bank was, so that a duplicate of a row is at distance zero.
        queries = queries.detach().cpu().to(self._rows.vectors.dtype).float().contiguous()
        shape = len(named), named.shape[1] + (weights is not None), ranks.shape[1]
        winners = Found(np.empty(shape[:2], np.intp), np.empty(shape, np.float32), np.empty(shape, np.intp))
        step = max(1, _TASK_VALUES // max(len(ranks), shape[1] * (ranks.max() + 1)))
        with full_precision(self.device):
            for span in spans(0, len(named), step) if named.size else ():
                task = Task(queries[span], squared_norms(queries[span]), named[span], ranks, weights)
                self._require_sound(task)
                for whole, part in zip(winners, self._solve_distinct(task), strict=True):
                    whole[span] = part
        return winners

    def _require_sound(self, task: Task) -> None:
        if not task.norms.numpy().max() < 1.01:
            raise DuFPError("Nearest rows can be found only for finite features of length 1.")
        if task.named.min() < 0 or task.named.max() >= task.classes:
            raise DuFPError("Nearest rows can be found only in the classes that the bank has.")

    def _solve_distinct(self, task: Task) -> Found:
        """Pools of words or of table rows repeat many inputs, and each is searched once."""
        if len(self._rows) < _MANY_ROWS:
            return self._solve(task)
        hashes = (task.queries @ torch.from_numpy(np.sin(np.arange(self.width, dtype=np.float32)))).abs().numpy()
        order, edges = grouped_by_value(task.queries, hashes, task.named[:, 0])
        firsts, copy_of = order[edges[:-1]], np.empty_like(order)
        copy_of[order] = np.arange(len(firsts)).repeat(np.diff(edges))
        if len(firsts) == len(order) or (task.named[firsts][copy_of] != task.named).any():
            return self._solve(task)
        queries, norms = pick(task.queries, firsts), pick(task.norms, firsts)
        return self._solve(replace(task, queries=queries, norms=norms, named=task.named[firsts])).at(copy_of)

    def _solve(self, task: Task) -> Found:
        found = self._pruned.search(task) if self.device == HOST else None
        return task.winners(found or self._full.search(task, (task.contests.ravel() >= 0).nonzero()[0]))


def _distances(found: Found) -> np.ndarray:
    return np.sqrt(np.maximum(found.squared, MIN_DISTANCE**2, dtype=float))
