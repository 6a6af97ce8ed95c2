"""The rows that a sweep could not rule out, and from them each pair's nearest."""

from typing import NamedTuple

import numpy as np

from lightning_dufp.search.pruning.slabs import Slabs
from lightning_dufp.search.rows import NEAR_DUPLICATE, ClassRows, run_starts
from lightning_dufp.search.task import Found, Task

_MOST_WAITING = 1 << 17
_MOST_TIES = 256
_CROWDED_SHARE = 1 / 6  # A listed row costs as much as so many rows of a full search.


class Listed(NamedTuple):
    """Rows by their ``places``, with ``squared`` distances from float32 products once they are measured."""

    pairs: np.ndarray
    places: np.ndarray
    squared: np.ndarray

    def at(self, which: np.ndarray) -> "Listed":
        return Listed(self.pairs[which], self.places[which], self.squared[which])

    def ordered(self, again: bool = False) -> "Listed":
        """By pair, and then by distance. Positive floats are in the same order as their bits.

        Merging is the faster ``again``, when few rows are out of order.
        """
        bits = np.maximum(self.squared, 0, dtype=np.float32).view(np.int32)
        return self.at((self.pairs << 32 | bits).argsort(kind="stable" if again else "quicksort"))


def _joined(parts: list[Listed]) -> Listed:
    return parts[0] if len(parts) == 1 else Listed(*map(np.concatenate, zip(*parts, strict=True)))


class Shortlist:
    """A pair is *crowded* if it lists so many rows that a full search is cheaper."""

    def __init__(self, rows: ClassRows, slabs: Slabs, task: Task, are_measured: bool) -> None:
        self._rows, self._slabs, self._task, self._are_measured = rows, slabs, task, are_measured
        self._most_ties = 4 * task.ks.max() + _MOST_TIES
        self._waiting: list[Listed] = []
        self._kept: list[Listed] = []
        self._crowded = [np.empty(0, np.intp)]
        self._count = 0

    def add(self, listed: Listed, among: int) -> None:
        """``listed`` is grouped by pair, and was chosen ``among`` so many rows."""
        self._waiting.append(self._without_crowds(listed, self._most_ties + _CROWDED_SHARE * among))
        self._count += len(listed.pairs)
        if self._count > _MOST_WAITING:
            self._measure()
            listed = self._kept.pop().ordered()
            kept = listed.at(~(self._beyond_kth(listed) > 2 * self._rows.noise))
            self._kept.append(self._without_crowds(kept, self._most_ties))

    def give_up(self, pairs: np.ndarray) -> None:
        if len(pairs):
            self._crowded.append(pairs)

    def settle(self) -> tuple[Found, np.ndarray]:
        """Return the pairs that list k rows or more, and the crowded ones."""
        if self._waiting:
            self._measure()
        if not self._kept:
            return self._task.nothing_found(), self._crowded[0]
        listed, crowded = _joined(self._kept), self._crowded[0]
        if len(self._crowded) > 1:
            crowded = np.unique(np.concatenate(self._crowded))
            listed = listed.at(~np.isin(listed.pairs, crowded))
        listed, noise, order = listed.ordered(), self._rows.noise, self._slabs.order

        # Products cannot order the rows that nearly tie with the k-th, nor measure near duplicates.
        beyond = self._beyond_kth(listed)
        kept = (beyond <= 2 * noise).nonzero()[0]
        listed = pairs, places, squared = listed.at(kept)
        again = ((beyond[kept] >= -2 * noise) | (squared < NEAR_DUPLICATE)).nonzero()[0]
        asking = pairs[again] // self._task.classes
        squared[again] = self._rows.by_difference(self._task.queries, asking, order[places[again]])

        pairs, places, squared = listed.ordered(again=True)
        edges, counted = run_starts(pairs), self._counted(places)
        ranks = counted[edges[:-1], None] + self._task.ranks[pairs[edges[:-1]] % self._task.classes]
        at = counted.searchsorted(ranks, "right") - 1
        return Found(pairs[edges[:-1]], squared[at], order[places[at] + ranks - counted[at]]), crowded

    def _measure(self) -> None:
        listed, task, self._waiting, self._count = _joined(self._waiting), self._task, [], 0
        if not self._are_measured:
            asking, numbers = listed.pairs // task.classes, self._slabs.order[listed.places]
            listed = listed._replace(squared=self._rows.by_product(task.queries, task.norms, asking, numbers))
        self._kept.append(listed)

    def _counted(self, places: np.ndarray) -> np.ndarray:
        """How many rows come before each place, and then in all. A place stands for all the rows that equal it."""
        counted = np.zeros(len(places) + 1, np.intp)
        self._slabs.copies[places].cumsum(out=counted[1:])
        return counted

    def _beyond_kth(self, ordered: Listed) -> np.ndarray:
        """How much each squared distance exceeds its pair's k-th, or NaN if the pair lists fewer rows."""
        edges, counted = run_starts(ordered.pairs), self._counted(ordered.places)
        firsts = edges[:-1]
        at = counted.searchsorted(counted[firsts] + self._task.ks[ordered.pairs[firsts] % self._task.classes]) - 1
        kth = np.where(at < edges[1:], ordered.squared.take(at, mode="clip"), np.nan)
        return ordered.squared - kth.repeat(edges[1:] - firsts)

    def _without_crowds(self, listed: Listed, most: float) -> Listed:
        edges = run_starts(listed.pairs)
        sizes = edges[1:] - edges[:-1]
        if not (too_many := sizes > most).any():
            return listed
        self.give_up(listed.pairs[edges[:-1][too_many]])
        return listed.at(~too_many.repeat(sizes))
