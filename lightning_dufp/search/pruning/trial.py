"""A sample of the bank and of the queries, from which codes are fitted and judged."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.search.pruning.codes import LEFTOVER_WEIGHT, Coder
from lightning_dufp.search.rows import ClassRows, sample_of, squared_norms

SAMPLE_ROWS, _SAMPLE_QUERIES = 768, 96
_NEIGHBOURS = 4
_LEAST_RADIUS = 0.03


class Trial:
    """``k`` is the usual number of neighbours that the task asks for."""

    def __init__(self, rows: ClassRows, queries: Tensor, k: float) -> None:
        bank, self._queries = sample_of(rows.vectors, SAMPLE_ROWS), sample_of(queries, _SAMPLE_QUERIES).contiguous()
        self._vectors = torch.cat([bank, self._queries])
        self._norms, self._noise = squared_norms(self._vectors), rows.noise
        self._most_crowding = max(len(rows) / k, 1)
        self._query_norms = self._norms[len(bank) :]
        squared = torch.addmm(self._norms[: len(bank)], self._queries, self._vectors[: len(bank)].T, alpha=-2)
        least = squared.topk(min(_NEIGHBOURS, len(bank)), largest=False).values + self._query_norms[:, None]
        logs = least.clamp_min(_LEAST_RADIUS**2).log().numpy() / 2
        # Near a query, the number of rows grows as this power of the radius (Levina and Bickel, 2004).
        self._power = max(1.0, (logs.shape[1] - 1) / (float((logs[:, -1:] - logs).sum(1).mean()) + 1e-3))
        self._radii = np.exp(logs[:, 0]) * (k * len(bank) / len(rows)) ** (1 / self._power)

    def projecting(self, width: int) -> Coder:
        """The leading directions, by a step of subspace iteration. Mixing them gives all coordinates a like range."""
        vectors, random = self._vectors, np.random.default_rng(0)
        start, mixing = (random.standard_normal((n, width - 1), np.float32) for n in (len(vectors), width - 1))
        rough = torch.linalg.qr(vectors.T @ torch.from_numpy(start)).Q
        basis = torch.linalg.qr(vectors.T @ (vectors @ rough)).Q @ torch.linalg.qr(torch.from_numpy(mixing)).Q
        return Coder(self._noise, torch.nn.functional.pad(basis.T, (0, 0, 0, 1)).contiguous())

    def rounding(self, coder: Coder) -> Coder:
        points = coder.project(self._vectors, self._norms)
        low, high = points.amin(0), points.amax(0)
        step = max(float((high - low).max()) / 253, 1e-5)
        # With zero on the grid, the many zeros that follow a ReLU are not moved at all.
        return replace(coder, centre=((low + high) / (2 * step)).round_().mul_(step), step=step)

    def crowding(self, coder: Coder) -> float:
        """How many times as many rows a sweep would list with these codes as with exact ones."""
        codes = coder.encode(self._queries, self._query_norms)
        listed_within = np.sqrt(self._radii**2 + LEFTOVER_WEIGHT * codes.left**2) + 2 * codes.moved
        return float(
            np.exp(np.minimum(self._power * np.log(listed_within / self._radii), np.log(self._most_crowding))).mean()
        )
