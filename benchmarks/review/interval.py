"""How often the interval holds, and what it saves: ``python -m benchmarks.review.interval --data FOLDER``."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from benchmarks.study.pools import KINDS, Features, add_arguments
from lightning_dufp import DuFP, DuFPWarning, Ranking, Review

DRAWS = 200
SMALLEST_POOL = 500


def one_draw(review: Review, labels: Tensor, seed: int) -> None:
    draw = review.sample(DRAWS, seed)
    review.add(draw, labels[draw])


def in_turn(review: Review, labels: Tensor, seed: int) -> None:
    """Four draws, each followed by picks that have learnt from it."""
    for _ in range(4):
        draw = review.sample(DRAWS // 4, seed)
        review.add(draw, labels[draw])
        picks = review.next(0.025)
        review.add(picks, labels[picks])


def simulate(
    ranking: Ranking, labels: Tensor, labelling: Callable[[Review, Tensor, int], None], reviews: int
) -> tuple[float, float]:
    """The share of intervals that cover the truth, and their mean width as a share of the pool."""
    truth, covered, width = int((labels != ranking.prediction).sum()), 0, 0.0
    for seed in range(reviews):
        labelling(review := Review(ranking), labels, seed)
        estimate = review.estimate()
        covered += estimate.low <= truth <= estimate.high
        width += estimate.accuracy_high - estimate.accuracy_low
    return covered / reviews, width / reviews


def plain_sample_size(faults: int, pool: int, width: float) -> int:
    """The smallest plain random sample whose Wilson interval, corrected for a finite pool, is as narrow on average."""
    generator, z = np.random.default_rng(0), 1.96
    for size in range(DRAWS // 4, pool):
        rate = generator.hypergeometric(faults, pool - faults, size, 4000) / size
        worth = size * (pool - 1) / (pool - size)
        if np.mean(2 * z * np.sqrt(rate * (1 - rate) / worth + z**2 / 4 / worth**2) / (1 + z**2 / worth)) <= width:
            return size
    return pool


def measure(ranking: Ranking, labels: Tensor, reviews: int) -> list[float]:
    """Coverage with one draw, with the ranking reversed and with picks in turn; and the labels that a peer needs."""
    coverage, width = simulate(ranking, labels, one_draw, reviews)
    backwards = replace(ranking, score=-ranking.score, confidence=None)
    return [
        100 * coverage,
        100 * simulate(backwards, labels, one_draw, reviews)[0],
        100 * simulate(ranking, labels, in_turn, reviews // 4)[0],
        plain_sample_size(int((labels != ranking.prediction).sum()), len(labels), width) / DRAWS,
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--split", choices=("validation", "test"), default="test")
    parser.add_argument("--reviews", type=int, default=200, help="of each pool; a quarter as many with picks")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", DuFPWarning)
    groups = defaultdict(list)
    for path in args.subjects:
        subject = Features(path, args.cache, args.data)
        ranker = DuFP().fit(subject.train.features, subject.train.labels)
        for pool in subject.pools(args.split, twins=False):
            if len(rows := pool.rows) >= SMALLEST_POOL:
                figures = measure(ranker.rank(rows.features, rows.logits), rows.labels, args.reviews)
                groups[KINDS.index(pool.kind)].append(figures)
                print(subject.name, pool.name, len(rows), int(rows.faults.sum()), np.round(figures, 2), flush=True)
    print("\n| Pools | Covered, % | Ranking reversed | Picks in turn | Labels that a plain sample needs, times |")
    print("| --- " * 5 + "|")
    for kind, pools in sorted(groups.items()):
        *coverages, ratios = np.array(pools).T
        cells = [f"{values.mean():.1f} ({values.min():.0f} to {values.max():.0f})" for values in coverages]
        cells.append(f"{np.exp(np.log(ratios).mean()):.2f} ({ratios.min():.2f} to {ratios.max():.2f})")
        print(f"| {len(pools)} {KINDS[kind]} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
