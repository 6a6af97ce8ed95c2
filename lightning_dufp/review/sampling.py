"""Random draws with known, unequal probabilities."""

import numpy as np

from lightning_dufp.review.records import Floats, Ints


def effort(ranks: Floats) -> Floats:
    """How much of a draw to spend at each rank, given as a share of the pool.

    The top, where the ranking is least sure, gets about twice the bottom's share. A steeper slope would gain little on
    clean pools, and would lose on shifted ones, whose faults are everywhere.
    """
    return 1 + 1.5 * np.exp(-ranks / 0.4)


def chances(effort: Floats, count: int) -> Floats:
    """Probabilities in proportion to ``effort`` that add up to ``count``, with none above 1."""
    certain = np.zeros(len(effort), bool)
    while not certain.all():
        scaled = effort * ((count - certain.sum()) / effort[~certain].sum())
        if not (above := (scaled >= 1) & ~certain).any():
            return np.where(certain, 1.0, scaled)
        certain |= above
    return np.ones(len(effort))


def draw_rows(chance: Floats, count: int, generator: np.random.Generator) -> Ints:
    """Draw ``count`` distinct rows, each with exactly its ``chance``, and return them in random order.

    The draw is systematic, so it is spread evenly along the rows. They are first shuffled among their neighbours, so
    that no pattern in the pool can fall in step with it.
    """
    rows, rest = np.flatnonzero(chance >= 1), np.flatnonzero(chance < 1)
    if wanted := count - len(rows):
        rest = rest[np.argsort(np.arange(len(rest)) + generator.random(len(rest)) * (2 * len(rest) / wanted))]
        ends = np.cumsum(chance[rest])
        hits = np.searchsorted(ends[:-1], generator.random() + np.arange(wanted), "right")
        rows = np.concatenate([rows, rest[hits]])
    return generator.permutation(rows)
