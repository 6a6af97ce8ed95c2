"""The few nearest rows in chosen classes, from short lists where they pay."""

from torch import Tensor

from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.plan import choose_lister
from lightning_dufp.search.shortlist import listed_distances

_MIN_SETTLED = 0.4  # A list costs about this share of a full search, and is wasted where it settles nothing.


class Neighbours:
    """``slots`` has a row for each query: the classes that will be searched for it."""

    def __init__(self, index: ClassIndex, queries: Tensor, slots: Tensor, k: int) -> None:
        self._index, self._queries, self._k = index, queries, k
        self._lister = choose_lister(index, queries, slots, k)

    def distances(self, asking: Tensor, slot: int) -> tuple[Tensor, Tensor]:
        """As ``ClassIndex.distances``, to which the queries that a list does not settle are passed."""
        queries = self._queries.index_select(0, asking)
        listed = listed_distances(self._index, self._lister, queries, self._k, slot)
        if listed is None:
            return self._index.distances(queries, self._k, slot)
        distances, numbers, settled = listed
        if len(rest := (~settled).nonzero()[:, 0]):
            distances[rest], numbers[rest] = self._index.distances(queries[rest], self._k, slot)
        if settled.float().mean() < _MIN_SETTLED:
            self._lister = None
        return distances, numbers
