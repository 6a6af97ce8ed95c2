"""What a search is asked, and what it answers.

A *pair* is a query with a class, numbered ``query * classes + slot``. Its *radius* is the distance to the k-th nearest
row of that class. Each pair that is asked for enters a *contest*, which the least weighted radius wins. A class that is
asked for by name is alone in its contest. A query's rivals share one, so that a rival which cannot win can be skipped.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lightning_dufp.search.rows import MIN_DISTANCE


class Found(NamedTuple):
    """For some ``pairs``: the ``squared`` distances and the ``rows`` at the task's ranks."""

    pairs: np.ndarray
    squared: np.ndarray
    rows: np.ndarray

    def at(self, places: np.ndarray) -> "Found":
        return Found(*(part[places] for part in self))

    def joined(self, other: "Found") -> "Found":
        return Found(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Task:
    """``queries`` are float32 on the host, with their squared ``norms``. ``named`` has a row of slots for each.

    ``ranks`` has a row for each class: which of its nearest rows to report, from 0 and ending with k - 1. With
    ``weights``, one for each class, all the classes that a query does not name are its rivals.
    """

    queries: Tensor
    norms: Tensor
    named: np.ndarray
    ranks: np.ndarray
    weights: np.ndarray | None = None

    @property
    def classes(self) -> int:
        return len(self.ranks)

    @property
    def has_rivals(self) -> bool:
        return self.weights is not None

    @property
    def contest_count(self) -> int:
        return self.named.size + len(self.named) * self.has_rivals

    @cached_property
    def ks(self) -> np.ndarray:
        return self.ranks[:, -1] + 1

    @cached_property
    def class_weights(self) -> np.ndarray:
        return np.ones(self.classes) if self.weights is None else self.weights

    @cached_property
    def contests(self) -> np.ndarray:
        """Each pair's contest, or -1, as (queries, classes). The rivals' contests come after the named ones."""
        queries = np.arange(len(self.named))[:, None]
        contests = np.empty((len(queries), self.classes), np.intp)
        contests[:] = self.named.size + queries if self.has_rivals else -1
        contests[queries, self.named] = np.arange(self.named.size).reshape(self.named.shape)
        return contests

    def nothing_found(self) -> Found:
        shape = 0, self.ranks.shape[1]
        return Found(np.empty(0, np.intp), np.empty(shape, np.float32), np.empty(shape, np.intp))

    def turns(self, wanted: np.ndarray, contests: np.ndarray, nearness: np.ndarray) -> list[np.ndarray]:
        """Split some columns of ``wanted`` pairs. All of a query's rivals wait, but the least in ``nearness``."""
        if not self.has_rivals:
            return [wanted]
        later = wanted & (contests >= self.named.size)
        later[np.arange(len(later)), np.where(later, nearness, nearness.dtype.type(2**30)).argmin(1)] = False
        return [wanted ^ later, later]

    def weighted(self, pairs: np.ndarray, squared: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(squared, MIN_DISTANCE**2, dtype=float)) * self.class_weights[pairs % self.classes]

    def least(self, contests: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each value, the least of its contest."""
        least = np.full(self.contest_count, np.inf)
        np.minimum.at(least, contests, values.astype(float, copy=False))
        return least[contests]

    def winners(self, found: Found) -> Found:
        """A row for each query: its named classes, and then its best rival. Of rivals that tie, the first wins."""
        contests, places = self.contests.take(found.pairs), np.arange(len(found.pairs))
        if self.has_rivals:
            radii = self.weighted(found.pairs, found.squared[:, -1])
            places = places[radii == self.least(contests, radii)]
            places = places[found.pairs[places] == self.least(contests[places], found.pairs[places])]
        winning = np.full(self.contest_count, len(found.pairs))  # Out of range, so that a gap could not go unseen.
        winning[contests[places]] = places
        queries = np.arange(len(self.named))[:, None]
        asked = self.contests[queries, self.named]  # A class may be named twice.
        return found.at(winning[np.hstack([asked, self.named.size + queries]) if self.has_rivals else asked])
