"""MCP (Shen et al., 2020): take from each (top class, runner-up) group in turn, the closest call first."""

from collections import Counter

import numpy as np


def mcp_order(logits: np.ndarray) -> np.ndarray:
    pairs = np.argsort(-logits, axis=1, kind="stable")[:, :2]
    log_ratio = np.diff(np.take_along_axis(logits, pairs, 1))[:, 0]
    by_ratio = np.argsort(-log_ratio, kind="stable")
    taken: Counter[tuple[int, ...]] = Counter()
    turns = []
    for pair in map(tuple, pairs[by_ratio].tolist()):
        turns.append(taken[pair])
        taken[pair] += 1
    return by_ratio[np.argsort(turns, kind="stable")]
