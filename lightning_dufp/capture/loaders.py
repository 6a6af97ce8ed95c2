"""Reads a loader's data through a copy, so that its position, its workers and its generators stay as they are."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice
from typing import Any

import torch
from torch.utils.data import DataLoader, default_collate

from lightning_dufp import compat
from lightning_dufp.capture import trees
from lightning_dufp.capture.digests import Digests
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.capture.samplers import Coverage, coverage, has_positions

Collate = Callable[[list[Any]], Any]
Mark = tuple[int | None, tuple[int, ...]]  # How many rows there are, and the digests of a few.

_WORKER_OPTIONS = ("num_workers", "worker_init_fn", "pin_memory", "multiprocessing_context")


class _Listed(list[Any]):
    """Keys to fetch, which tells whether a loader asked for them."""

    was_read = False

    def __iter__(self) -> Iterator[Any]:
        self.was_read = True
        return super().__iter__()


class Reader:
    """``new_copy`` gives a fresh throwaway copy of the loader. An iterator that is ours to use up may give itself."""

    def __init__(self, new_copy: Callable[[], Iterable[Any]]) -> None:
        self._new_copy = new_copy
        self.loader = new_copy()
        self._peeked: list[object] = []

    @cached_property
    def coverage(self) -> Coverage | None:
        """None for a stream."""
        return coverage(self.loader) if has_positions(self.loader) else None

    @property
    def collate(self) -> Collate | None:
        """None unless the loader makes its batches from single items."""
        makes_batches = isinstance(self.loader, DataLoader) and self.loader.batch_sampler is not None
        return self.loader.collate_fn if isinstance(self.loader, DataLoader) and makes_batches else None

    def spread(self, count: int) -> list[Any]:
        """Keys from all over the data, which may be sorted by class."""
        keys = self.coverage.keys if self.coverage is not None else ()
        count = min(count, len(keys))
        return [keys[place * len(keys) // count] for place in range(count)]

    def fetch(self, keys: Sequence[Any]) -> list[Any]:
        dataset = self.loader.dataset  # type: ignore[attr-defined]
        fetch_many = getattr(dataset, "__getitems__", None)
        return fetch_many(list(keys)) if fetch_many else [dataset[key] for key in keys]

    def items(self, count: int) -> list[Any] | None:
        """A few items as the data set gives them, or None if they cannot be had here."""
        if self.collate is not None:
            with suppress(Exception):  # Some data sets work only in a worker process.
                if self.coverage is not None:
                    return [item for key in self.spread(count) for item in _as_list(self.fetch([key]))]
                return list(islice(self._new_copy().dataset, count))  # type: ignore[attr-defined]
        return None

    def sample(self, count: int, collate: Collate | None = None) -> object:
        """One batch, of ``count`` rows if the loader allows it; None if there is no data."""
        if isinstance(self.loader, Iterator):
            self._peeked = self._peeked or list(islice(self.loader, 1))
            return trees.clone(next(iter(self._peeked), None))
        keys = None if self.coverage is None else self.spread(count)
        if self.coverage is not None and keys is not None:
            keys = ([keys] if keys else []) if self.coverage.batch_size else keys[:1]
        try:
            return next(self.batches(keys, collate, workers=False), None)
        except Exception:
            if not getattr(self.loader, "num_workers", 0):
                raise
            return next(self.batches(keys, collate), None)

    @cached_property
    def mark(self) -> Mark:
        """Equal for the same rows, whatever their labels and their batches."""
        with seeded():
            try:
                batch = default_collate(self.items(8))  # type: ignore[arg-type]
            except Exception:
                batch = self.sample(min(8, (self.coverage and self.coverage.batch_size) or 8))
        digests = Digests(batch).of(trees.likely_rows(batch) or 0)
        return None if self.coverage is None else len(self.coverage.keys), tuple(digests.tolist())

    @property
    def dataset_mark(self) -> Mark:
        """Equal for the same data set, whatever is drawn from it."""
        dataset = self.loader.dataset  # type: ignore[attr-defined]
        options = {"collate_fn": self.loader.collate_fn, "batch_size": None if self.collate is None else 1}  # type: ignore[attr-defined]
        with suppress(Exception):
            return Reader(lambda: DataLoader(dataset, **options)).mark
        return self.mark

    def batches(self, keys: list[Any] | None, collate: Collate | None = None, workers: bool = True) -> Iterator[Any]:
        """One batch for each entry of ``keys``, or all of a stream. The caller may change them."""
        if isinstance(self.loader, Iterator):
            batches: Iterable[Any] = chain(self._peeked, self.loader)
        elif keys is None and not isinstance(self.loader, DataLoader):
            batches = self._new_copy()
        else:
            source = self._new_copy() if keys is None else self.loader
            batches = self._rebuilt(source, keys and _Listed(keys), collate, workers, self._runs_its_own_iter)
        batches = islice(batches, None if keys is None else len(keys))  # A subclass may go round for ever.
        return iter(batches) if self.collate is not None else map(trees.clone, batches)

    @cached_property
    def _runs_its_own_iter(self) -> bool:
        """A subclass may prepare batches in its ``__iter__``. That is kept if it can be steered to our rows."""
        if not isinstance(self.loader, DataLoader) or type(self.loader).__iter__ is DataLoader.__iter__:
            return False
        keys = None
        if self.coverage is not None:
            keys = _Listed([self.spread(2)] if self.coverage.batch_size else self.spread(1))
        try:
            next(iter(self._rebuilt(self._new_copy(), keys, None, False, True)))
        except Exception:
            return False
        return keys is None or keys.was_read

    def _rebuilt(
        self, source: Any, keys: list[Any] | None, collate: Collate | None, workers: bool, own_class: bool
    ) -> DataLoader[Any]:
        options = {name: getattr(source, name) for name in _WORKER_OPTIONS} if workers else {}
        options |= {"collate_fn": collate or source.collate_fn, "generator": torch.Generator().manual_seed(0)}
        if keys is None:
            options["batch_size"] = source.batch_size
        else:
            options |= {"batch_sampler": keys} if self.collate is not None else {"sampler": keys, "batch_size": None}
        plain = DataLoader(source.dataset, **options)
        if not own_class:
            return plain
        own = copy.copy(source)
        compat.restart_loader(own, **vars(plain))
        return own


def _as_list(fetched: object) -> list[Any]:
    if not isinstance(fetched, list):
        raise TypeError("The data set fetches whole batches.")
    return fetched
