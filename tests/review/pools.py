"""Made-up pools whose faults are known."""

from dataclasses import replace

import torch

from lightning_dufp import Ranking, Review

NAMES = ["cat", "dog", "fox", "owl"]


def pool(size=400, rate=0.2, seed=0, **fields):
    """A ranking whose faults lean to the top, and the true labels."""
    generator = torch.Generator().manual_seed(seed)
    score = torch.rand(size, generator=generator, dtype=torch.float64)
    prediction = torch.randint(4, (size,), generator=generator)
    fault = torch.rand(size, generator=generator) < rate * 4 * score**3
    ranking = Ranking(score=score, prediction=prediction, rival=(prediction + 1) % 4, classes=4)
    return replace(ranking, **fields), (prediction + fault) % 4


def retrained(ranking, **fields):
    """The same pool under a model that scores it anew, and predicts a tenth of it otherwise."""
    prediction = (ranking.prediction + (torch.arange(len(ranking.score)) % 10 == 0)) % 4
    return replace(ranking, score=ranking.score.roll(1), prediction=prediction, **fields)


def opened(folder, ranking, name="ranking.csv"):
    ranking.save(f"{folder}/{name}")
    return Review.open(f"{folder}/{name}")


def label(review, positions, truth):
    review.add(positions, truth[positions])
    return positions


def faults(ranking, truth):
    return int((ranking.prediction != truth).sum())
