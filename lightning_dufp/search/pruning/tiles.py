"""Finds the few low entries in a table of (queries, rows) while it is still in the processor's cache."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from lightning_dufp.search.pruning.codes import FAR
from lightning_dufp.search.pruning.slabs import BLOCK, Run

TILE_VALUES = 1 << 20
_LEAST_LANES = 64
_CROWDED_LANES = 0.95


def padded(rows: int) -> int:
    return -(-rows // BLOCK) * BLOCK


class Entries(NamedTuple):
    """Entries of a table, grouped by ``which`` pair they belong to. The ``crowded`` pairs had too many to read."""

    which: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    crowded: np.ndarray


def _below(values: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat places, rows and columns of the values that are at most their row's cut."""
    places = (values <= cuts[:, None]).ravel().nonzero()[0]
    rows = places // values.shape[1]
    return places, rows, places - rows * values.shape[1]


class Windows:
    """Some (query, class) pairs of a table over small classes. Each pair's entries are copied to a row of their own."""

    def __init__(
        self, table: np.ndarray, run: Run, queries: np.ndarray, classes: np.ndarray, least: np.ndarray
    ) -> None:
        # The last windows reach into the spare row.
        sliding = as_strided(table, (*table.shape, run.floors.shape[1]), (*table.strides, table.itemsize))
        self._starts, self._least = run.starts[classes], least
        self._values = sliding[queries, self._starts]
        np.fmax(self._values, run.floors.astype(table.dtype, copy=False).take(classes, 0), out=self._values)

    def kth(self, ks: np.ndarray) -> np.ndarray:
        return self._least if ks.max() == 1 else np.sort(self._values)[np.arange(len(ks)), ks - 1]

    def below(self, cuts: np.ndarray) -> Entries:
        places, which, columns = _below(self._values, cuts.astype(self._values.dtype))
        return Entries(which, columns + self._starts[which], self._values.take(places), which[:0])


class Lanes:
    """A table over one class, whose columns are dealt into lanes.

    Taking minima costs a tenth of what choosing does, and only a lane with a low minimum can hold a low entry.
    """

    def __init__(self, table: Tensor, k: int) -> None:
        (count, columns), depth = table.shape, 1
        while depth < BLOCK and columns >= 2 * depth * max(_LEAST_LANES, 3 * depth * (3 * k + 8)):
            depth *= 2
        self._table, self._k = table.view(count, depth, -1), k
        self._minima = (self._table.amin(1) if depth > 1 else table).numpy()
        self._queries = np.arange(count)

    def keep_open(self, cuts: np.ndarray) -> np.ndarray:
        """Go on only with the queries that have an entry within their cuts, and return their numbers."""
        if cuts.min() < FAR // 2:
            self._queries = (torch.from_numpy(self._minima).amin(1).numpy() <= cuts).nonzero()[0]
            self._minima = self._minima[self._queries]
        return self._queries

    def kth(self, ks: np.ndarray) -> np.ndarray:
        """For each query, a value that k of its entries are within, and not many more."""
        minima, (count, lanes) = self._minima, self._minima.shape
        if self._k > lanes:
            return np.full(count, np.inf)
        if (depth := lanes // max(_LEAST_LANES, 4 * self._k)) > 1:
            minima = torch.from_numpy(minima[:, : lanes // depth * depth].reshape(count, depth, -1)).amin(1).numpy()
        return np.sort(minima)[:, self._k - 1]

    def below(self, cuts: np.ndarray) -> Entries:
        minima = self._minima
        _, which, lanes = _below(minima, cuts := cuts.astype(minima.dtype))
        is_crowded = (np.bincount(which) > _CROWDED_LANES * minima.shape[1]) & (self._table.shape[1] > 1)
        if is_crowded.any():
            which, lanes = (part[~is_crowded[which]] for part in (which, lanes))
        held = self._table[torch.from_numpy(self._queries[which]), :, torch.from_numpy(lanes)].numpy()
        places, lane, level = _below(held, cuts[which])
        return Entries(which[lane], lanes[lane] + level * minima.shape[1], held.take(places), is_crowded.nonzero()[0])
