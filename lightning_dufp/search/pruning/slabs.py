"""The bank cut into slabs, each of which one product serves: a large class, or a run of small ones.

A large class is ordered by each row's angle to the class's axis, widest first. Two vectors' angles to one axis differ
by no more than the angle between them. So a query far from the axis can be near only the first rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.search.pruning.codes import FAR
from lightning_dufp.search.rows import ClassRows, grouped_by_value, sample_of

BLOCK = 32  # Products are up to twice as fast with rows in whole blocks.
_LARGE_CLASS = 768
_RUN_ROWS = 4096
_AXIS_SAMPLE = 256


@dataclass(frozen=True, eq=False)
class Run:
    """Consecutive small classes. ``starts`` and ``counts`` are theirs among the run's ``places``."""

    slots: slice
    places: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @cached_property
    def floors(self) -> np.ndarray:
        """For a window of the longest class's length, laid on each class: ``FAR`` where it reaches past the end."""
        return np.where(np.arange(self.counts.max()) < self.counts[:, None], np.int32(-FAR), np.int32(FAR))


@dataclass(frozen=True, eq=False)
class Cone:
    """A large class. ``places`` are those of its distinct rows, whose ``angles`` to the ``axis`` descend."""

    slots: slice
    places: np.ndarray
    axis: Tensor
    angles: np.ndarray

    def reach(self, angles: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """How many of the first blocks of rows may be within ``distances`` of queries at ``angles``."""
        # A row of zeros has no angle, but it is at distance 1. The margins cover float16 and the rounding of cosines.
        within = 2 * np.arcsin(np.minimum(distances, 1, dtype=np.float32) * 0.501) + 0.01
        within[distances >= 0.998] = np.inf
        return np.searchsorted(-self.angles[::BLOCK], within - angles, "right")


def angles_from(products: Tensor, norms: Tensor) -> np.ndarray:
    return (products * norms.clamp_min(0.5).rsqrt()).clamp_(-1, 1).acos_().numpy()


def are_large(counts: np.ndarray) -> np.ndarray:
    return counts >= _LARGE_CLASS


class Slabs:
    """``order`` has the bank's row at each *place*. Equal rows follow one another, and the first counts ``copies``."""

    def __init__(self, rows: ClassRows) -> None:
        self._rows, self.order, self.copies = rows, np.arange(len(rows)), np.ones(len(rows), np.int32)
        self.runs: list[Run] = []
        first, starts = 0, rows.starts
        for slot, is_large in enumerate([*are_large(rows.counts).tolist(), True]):
            if first < slot and (is_large or starts[slot] - starts[first] >= _RUN_ROWS):
                places, slots = np.arange(starts[first], starts[slot]), slice(first, slot)
                self.runs.append(Run(slots, places, starts[slots] - starts[first], rows.counts[slots]))
                first = slot
            if is_large:
                first = slot + 1

    @cached_property
    def cones(self) -> list[Cone]:
        """Making them reads the large classes, and puts their parts of ``order`` and ``copies`` in place."""
        return [self._cone(slot) for slot in are_large(self._rows.counts).nonzero()[0].tolist()]

    def _cone(self, slot: int) -> Cone:
        rows = self._rows
        start, stop = rows.ends_of(slot)
        vectors, norms = rows.vectors[start:stop], rows.norms[start:stop]
        axis = torch.nn.functional.normalize(sample_of(vectors, _AXIS_SAMPLE).mean(0), dim=0)
        angles = angles_from(torch.cat([tile @ axis for tile in rows.tiles(start, stop)]), norms)
        # Among rows at one angle, the last bits of their lengths bring the equal ones together.
        order, edges = grouped_by_value(vectors, 4 - angles, norms.numpy().view(np.int32))
        self.order[start:stop], self.copies[start + edges[:-1]] = start + order, np.diff(edges)
        return Cone(slice(slot, slot + 1), start + edges[:-1], axis, angles[order[edges[:-1]]])
