"""Wins, ties and losses over repeats."""

import numpy as np
from scipy import stats


def cliffs_delta(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sign(first[:, None] - second).mean())


def verdict(first: np.ndarray, second: np.ndarray) -> str:
    """ "W" or "L" for ``first`` at the paper's thresholds, else "T". Both met the same pools, so the test is paired."""
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    if len(first) < 2 or np.array_equal(first, second):
        return "T"
    delta, gap = cliffs_delta(first, second), (first - second).mean()
    if abs(delta) >= 0.147 and delta * gap > 0 and stats.ttest_rel(first, second).pvalue <= 0.05:
        return "W" if delta > 0 else "L"
    return "T"
