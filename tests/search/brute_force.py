"""Problems for the search, and what it must answer, from differences in float64."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from hypothesis import strategies as st


class Problem(NamedTuple):
    rows: torch.Tensor
    counts: torch.Tensor
    queries: torch.Tensor
    predicted: torch.Tensor
    ks: list[int]

    def distances(self):
        queries = self.queries.to(self.rows.dtype).double()
        apart = torch.cdist(queries, self.rows.double(), compute_mode="donot_use_mm_for_euclid_dist")
        return apart.clamp_min(1e-6).numpy()

    def sorted_by_class(self, distances):
        return [np.sort(part) for part in np.split(distances, self.counts.cumsum(0)[:-1].tolist(), axis=1)]


def clusters(counts, queries, width, noise=0.3, k=3, seed=0, offset=0, rank=None):
    generator, counts = torch.Generator().manual_seed(seed), torch.tensor(counts)
    centres = torch.randn(len(counts), rank or width, generator=generator) + offset
    lift = torch.randn(rank, width, generator=generator) if rank else torch.eye(width)

    def around(slots):
        return F.normalize((centres[slots] + noise * torch.randn(len(slots), len(lift), generator=generator)) @ lift)

    slots = torch.arange(queries) % len(counts)
    return Problem(around(torch.repeat_interleave(counts)), counts, around(slots), slots, counts.clamp_max(k).tolist())


@st.composite
def problems(draw):
    """With collapsed and overlapping classes, repeated rows, rows of zeros, float16, and queries that are far off."""
    counts = draw(st.lists(st.integers(1, 90) | st.integers(250, 600), min_size=2, max_size=7))
    width, noise = draw(st.integers(1, 48)), draw(st.sampled_from([0.0, 1e-4, 1e-2, 0.3, 0.3, 5.0]))
    seed, offset = draw(st.integers(0, 10_000)), draw(st.sampled_from([0, 10]))
    rows, sizes, queries, _, _ = clusters(counts, 20, width, noise, seed=seed, offset=offset)
    generator = torch.Generator().manual_seed(seed)
    rows = rows[torch.arange(len(rows)) // (copies := draw(st.sampled_from([1, 1, 5]))) * copies]
    rows[:: draw(st.sampled_from([len(rows), 3]))] *= draw(st.sampled_from([0, 1]))
    queries = torch.cat([queries, rows[::97], queries[:2], F.normalize(torch.randn(4, width, generator=generator))])
    predicted = torch.randint(len(counts), (len(queries),), generator=generator)
    ks = [min(count, draw(st.integers(1, 6) | st.just(140))) for count in counts]
    return Problem(rows.to(draw(st.sampled_from([torch.float32, torch.float16]))), sizes, queries, predicted, ks)


def assert_rivals(index, problem, device="cpu"):
    found = index.predicted_and_rival(problem.queries.to(device), problem.predicted.to(device), problem.ks)
    distances, queries = problem.distances(), np.arange(len(problem.queries))
    classes, slots = problem.sorted_by_class(distances), torch.stack([problem.predicted, found.rival], 1).numpy()
    radii = np.stack([part[:, k - 1] for part, k in zip(classes, problem.ks, strict=True)], 1)
    np.testing.assert_allclose(found.radius, np.take_along_axis(radii, slots, 1), rtol=2e-5)
    reach = radii / np.array(problem.ks) ** (1 / index.width)
    reach[queries, problem.predicted] = np.inf
    np.testing.assert_allclose(reach[queries, found.rival], reach.min(1), rtol=2e-5)
    least = np.take_along_axis(np.stack([part[:, 0] for part in classes], 1), slots, 1)
    np.testing.assert_allclose(np.take_along_axis(distances, found.nearest.numpy(), 1) ** 2, least**2, atol=4e-6)
    np.testing.assert_array_equal(torch.repeat_interleave(problem.counts)[found.nearest], slots)


def assert_neighbours(index, problem, device="cpu"):
    """Each query asks for its predicted class and the next, and then for all classes together."""
    distances, k, queries = problem.distances(), problem.ks[0], problem.queries.to(device)
    slots = torch.stack([problem.predicted, (problem.predicted + 1) % len(problem.counts)], 1)
    classes = problem.sorted_by_class(distances)
    padded = np.stack([np.pad(part, [(0, 0), (0, k)], constant_values=np.inf)[:, :k] for part in classes], 1)
    by_class, overall = index.nearest(queries, k, slots.to(device)), index.nearest(queries, k)
    wanted = np.take_along_axis(padded, slots.numpy()[..., None], 1), np.sort(distances)[:, :k]
    for found, want in zip((by_class, overall), wanted, strict=True):
        np.testing.assert_allclose(found.distances, want, rtol=5e-4)
        rows = found.rows.flatten(1).numpy()
        at_rows = np.where(rows < 0, np.inf, np.take_along_axis(distances, rows, 1))
        np.testing.assert_allclose(at_rows, want.reshape(rows.shape), rtol=5e-4)
        ordered = found.rows.sort().values
        assert ((ordered.diff() > 0) | (ordered[..., 1:] < 0)).all()
    labels = torch.repeat_interleave(problem.counts)[by_class.rows]
    assert ((labels == slots[..., None]) | (by_class.rows < 0)).all()
