"""PRIMA (Wang et al., 2021): learn to rank from how the predictions of mutants differ.

Departures: 20 input mutants and 40 weight mutants, not thousands, and only the head's weights are mutated.
"""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn


def describe(original: Tensor, mutants: Tensor) -> Tensor:
    """From (inputs, classes) and (mutants, inputs, classes) probabilities, give 15 numbers for each input.

    They are: mutants with another class, how many other classes, the commonest one's count, the mean cosine
    distance, the mean change in the predicted class's probability, and a histogram of the distances.
    """
    own = F.one_hot(original.argmax(1), original.shape[1])
    votes = F.one_hot(mutants.argmax(2), original.shape[1]).sum(0) * (1 - own)
    distance = (1 - F.cosine_similarity(mutants, original, dim=2)).clamp(0, 0.999)
    change = ((mutants - original) * own).sum(2).abs()
    summary = [votes.sum(1), (votes > 0).sum(1), votes.amax(1), distance.mean(0), change.mean(0)]
    return torch.cat([torch.stack(summary, 1), F.one_hot((10 * distance).long(), 10).sum(0)], 1)


def _mutate_images(images: Tensor, rule: int) -> Tensor:
    side = max(2, images.shape[-1] // 7)
    y, x = (int(torch.randint(size - side + 1, ())) for size in images.shape[-2:])
    mutant = images.clone()
    patch = mutant[..., y : y + side, x : x + side]
    shuffled = patch.flatten(2)[..., torch.randperm(side * side)].view_as(patch)
    patch[:] = [(patch + 0.3 * torch.randn_like(patch)).clamp(0, 1), shuffled, 1 - patch, 0, 1][rule]
    return mutant


def _mutate_weights(weight: Tensor, rule: int) -> Tensor:
    neurons = torch.randperm(weight.shape[1])[: max(1, weight.shape[1] // 10)]
    mutant, part = weight.clone(), weight[:, neurons]
    fuzzed = part + weight.std() * torch.randn_like(part)
    mutant[:, neurons] = [fuzzed, part[torch.randperm(len(part))], 0 * part, -part][rule]
    return mutant


@torch.no_grad()
def mutation_features(
    logits_of: Callable[[Tensor], Tensor], head: nn.Linear, images: Tensor, features: Tensor
) -> np.ndarray:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # The ranker must meet the same mutants in the pool as in training.
        weights = [F.linear(features, _mutate_weights(head.weight, i % 4), head.bias) for i in range(40)]
        inputs = [logits_of(_mutate_images(images, i % 5)) for i in range(20)]
    original = head(features).softmax(1)
    return torch.cat([describe(original, torch.stack(logits).softmax(2)) for logits in (inputs, weights)], 1).numpy()


def fit_ranker(described: np.ndarray, faults: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from xgboost import XGBRanker

    ranker = XGBRanker(
        objective="rank:pairwise", n_estimators=200, max_depth=6, learning_rate=0.05, lambdarank_pair_method="mean"
    )
    return ranker.fit(described, faults.astype(int), group=[len(faults)]).predict
