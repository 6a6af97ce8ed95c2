"""What five rounds of 2 % gain over a fixed ranking: ``python -m benchmarks.review.picks --data FOLDER``."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks.study.compare import ENTRIES, rankings
from benchmarks.study.pools import KINDS, Features, add_arguments
from lightning_dufp import DuFPWarning, Ranking, Review
from lightning_dufp.ranking.sketch import sketch_rows

ROUNDS, ROUND = 5, 0.02


def apfd(order: Tensor, faults: Tensor) -> float:
    places = faults[order].nonzero()[:, 0].double() + 1
    return 100 * (1 - float(places.mean()) / len(order) + 0.5 / len(order))


def reviewed_order(review: Review, labels: Tensor) -> Tensor:
    """The picks of each round, and then the rest in the order that the rounds leave."""
    picks = []
    for _ in range(ROUNDS):
        picks.append(review.next(ROUND))
        review.add(picks[-1], labels[picks[-1]])
    return torch.cat([*picks, review.next(1.0)])


def reviews(ranking: Ranking, layers: list[Tensor]) -> dict[str, Review]:
    return {
        "full features": Review(ranking, layers),
        "sketch": Review(replace(ranking, sketch=sketch_rows(layers))),
        "sketch of one layer": Review(replace(ranking, sketch=sketch_rows(layers[:1]))),
        "no features": Review(ranking),
    }


def measure(subject: Features, split: str) -> list[tuple[str, str, dict[str, float]]]:
    """For each ranker and pool: the ranker, the pool's kind, and the APFD of the fixed order and of each review."""
    results = []
    pools = subject.pools(split)
    for ranker in ("DuFP", "FusedDuFP"):
        for pool, ranking in zip(pools, rankings(ENTRIES[ranker], subject.train, pools), strict=True):
            if (rows := pool.rows).faults.any():
                orders = {name: reviewed_order(r, rows.labels) for name, r in reviews(ranking, rows.layers).items()}
                figures = {
                    name: apfd(order, rows.faults) for name, order in ({"fixed": ranking.order} | orders).items()
                }
                results.append((ranker, pool.kind, figures))
    return results


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", DuFPWarning)
    groups = defaultdict(list)
    for path in args.subjects:
        for ranker, kind, figures in measure(Features(path, args.cache, args.data), args.split):
            groups[ranker, KINDS.index(kind)].append(figures)
    names = list(next(iter(groups.values()))[0])
    print(f"| Ranker | Pools | {' | '.join(map(str.capitalize, names))} |\n{'| --- ' * (len(names) + 2)}|")
    for (ranker, kind), pools in sorted(groups.items()):
        fixed, *learnt = np.array([list(figures.values()) for figures in pools]).T
        gains = [f"{gain.mean():+.1f} ({gain.min():+.0f} to {gain.max():+.0f})" for gain in learnt - fixed]
        print(f"| {ranker} | {len(pools)} {KINDS[kind]} | {fixed.mean():.1f} | {' | '.join(gains)} |")


if __name__ == "__main__":
    main()
