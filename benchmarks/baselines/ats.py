"""ATS (Gao et al., 2022): cover the far edges of the probability triangles.

Departures: an input uses the triangles of its nine likeliest other classes (all, with ten classes), and its interval
grows linearly with its distance from the corner.
"""

import heapq
from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import combinations

import numpy as np

Interval = tuple[tuple[int, int, int], float, float]


def intervals(p: np.ndarray, factor: float = 0.005) -> list[Interval]:
    top, *others = np.argsort(-p, kind="stable")[:10].tolist()
    found = []
    for a, b in combinations(sorted(others), 2):
        x, y, z = float(p[top]), float(p[a]), float(p[b])
        lift = (1 - x - y - z) / 3
        x, y, z = x + lift, y + lift, z + lift
        middle, half = z / max(y + z, 1e-30), factor * ((1 - x) ** 2 + y**2 + z**2) ** 0.5
        found.append(((top, a, b), max(middle - half, 0), min(middle + half, 1)))
    return found


def _uncovered(ends: list[float], low: float, high: float) -> float:
    """``ends`` alternates between the starts and the stops of covered stretches."""
    first = bisect_right(ends, low)
    cuts = [low, *ends[first : bisect_left(ends, high)], high]
    return sum(cuts[i + 1] - cuts[i] for i in range(first % 2, len(cuts) - 1, 2))


def _cover(ends: list[float], low: float, high: float) -> None:
    first, last = bisect_left(ends, low), bisect_right(ends, high)
    ends[first:last] = [low] * (first % 2 == 0) + [high] * (last % 2 == 0)


def ats_order(probabilities: np.ndarray) -> list[int]:
    confidence = probabilities.max(1)
    own = {int(row): intervals(probabilities[row]) for row in np.flatnonzero(confidence <= 0.99)}
    covered: dict[tuple[int, int, int], list[float]] = defaultdict(list)

    def entry(row: int) -> tuple[float, float, int]:
        return -sum(_uncovered(covered[edge], low, high) for edge, low, high in own[row]), confidence[row], row

    # A gain can only shrink, so one that is still the best when recomputed is the best.
    waiting, order = sorted(map(entry, own)), []
    while waiting:
        fresh = entry(heapq.heappop(waiting)[2])
        if waiting and fresh > waiting[0]:
            heapq.heappush(waiting, fresh)
            continue
        order.append(fresh[2])
        for edge, low, high in own[fresh[2]]:
            _cover(covered[edge], low, high)
    return order + [int(row) for row in np.argsort(confidence, kind="stable") if row not in own]
