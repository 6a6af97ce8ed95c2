"""Short codes for vectors, whose distances are lower bounds on the vectors' own.

1. A projection keeps a vector's coordinates along a few orthonormal directions, and the length of what is left. Two
   vectors' leftovers are at least as far apart as their lengths differ, so no distance grows.
2. Clipping each coordinate to a range moves no two points apart.
3. Rounding to int8 moves each point by a length that is measured, and which the triangle inequality takes off the
   bound. Products of integers are exact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.search.pruning.products import product, table_of
from lightning_dufp.search.rows import squared_norms

FAR = 1 << 30  # In a table, in place of a row that does not exist. Every real entry is below half of it.
MOST_INT8_WIDTH = 8192
LEFTOVER_WEIGHT = 2.5  # Two leftovers add about twice their square to a squared distance, and seldom more than this.
_LEFTOVER_FLOOR = 1e-4  # Under the root, where it keeps the rounding of a short leftover's square from growing.


class Codes(NamedTuple):
    """``halves`` are half of the ``values``' squared lengths, and ``left`` the lengths of the projection's leftovers.

    Rounding moved each code by at most ``moved``.
    """

    values: Tensor
    halves: np.ndarray
    left: np.ndarray
    moved: np.ndarray


@dataclass(frozen=True, eq=False)
class Coder:
    """With neither a ``basis`` nor a ``centre``, a vector is its own code.

    ``basis`` has orthonormal rows, and a last one of zeros to make room for the leftover. ``centre`` and
    ``step`` lay out the grid of int8. ``noise`` is that of ``ClassRows``.
    """

    noise: float
    basis: Tensor | None = None
    centre: Tensor | None = None
    step: float = 1.0

    @property
    def is_exact(self) -> bool:
        return self.basis is None and self.centre is None

    def project(self, vectors: Tensor, norms: Tensor) -> Tensor:
        if self.basis is None:
            return vectors
        along = product(vectors, self.basis)
        along[:, -1] = (norms - squared_norms(along)).clamp_min_(0).add_(_LEFTOVER_FLOOR).sqrt_()
        return along

    def encode(self, vectors: Tensor, norms: Tensor) -> Codes:
        points, left = self.project(vectors, norms), np.zeros(len(vectors), np.float32)
        moved = left
        if self.basis is not None:
            left = np.sqrt(np.maximum(np.square(points[:, -1].numpy()) - _LEFTOVER_FLOOR, 0))
            moved = moved + self.noise / _LEFTOVER_FLOOR**0.5
        if self.centre is None:
            return Codes(points, (norms if self.basis is None else squared_norms(points)).numpy() / 2, left, moved)
        points = torch.add(self.centre / -self.step, points, alpha=1 / self.step).clamp_(-127, 127)
        rounded = points.round()
        moved = moved + self.step * torch.linalg.vector_norm(points.sub_(rounded), dim=1).numpy() + 1e-5
        halves = (squared_norms(rounded).numpy() * 0.49999).astype(np.int32)  # Too short can only lower a bound.
        return Codes(rounded.to(torch.int8), halves, left, moved)

    def table(self, queries: Tensor, rows: Tensor, halves: Tensor, frugal: bool = False) -> Tensor:
        """For each query and row: half of their codes' squared distance, less the query's ``halves``."""
        return table_of(queries, rows, halves, frugal)

    def cut(self, distances: np.ndarray, halves: np.ndarray) -> np.ndarray:
        """The entry of a table above which two codes are surely further apart than ``distances``."""
        return np.minimum((np.square(distances) + self.noise) / (2 * self.step**2) - halves, FAR // 2)

    def guess(self, half_squares: np.ndarray, left: np.ndarray) -> np.ndarray:
        """A distance that two vectors seldom exceed, from their codes'.

        Rounding adds up at random, and so seldom changes a distance by more than a step.
        """
        squared = 2 * self.step**2 * np.maximum(half_squares, 0, dtype=float) + LEFTOVER_WEIGHT * np.square(left)
        return np.sqrt(squared + 3 * self.noise) + (0 if self.centre is None else self.step * 1.5)
