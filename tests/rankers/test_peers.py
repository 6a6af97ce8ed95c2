import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KernelDensity

from lightning_dufp import DuFPError
from lightning_dufp.rankers import DATIS, NNS, DeepGini, DuFP, Entropy, Margin, MaxP
from tests import reference
from tests.toys import blobs

BANK, LABELS = blobs(400, 0)
POOL, TRUTH = blobs(60, 1)
LOGITS = 2 * torch.randn(60, 4, generator=torch.Generator().manual_seed(0))
P = reference.softmax(LOGITS.double())


@pytest.mark.parametrize(
    ("ranker", "want"),
    [
        (DeepGini, 1 - (P**2).sum(1)),
        (MaxP, 1 - P.max(1)),
        (Margin, 1 + np.sort(P)[:, -2] - np.sort(P)[:, -1]),
        (Entropy, stats.entropy(P, axis=1)),
    ],
)
def test_softmax_rankers(ranker, want):
    ranking = ranker().fit(BANK, LABELS).rank(None, LOGITS)
    np.testing.assert_allclose(ranking.score, want, atol=1e-12)
    np.testing.assert_array_equal(ranking.rival, P.argsort(1)[:, -2])
    assert ranker().rank(None, torch.tensor([[300.0, 0], [100, 0], [200, 0]])).order.tolist() == [1, 2, 0]
    with pytest.raises(DuFPError, match="needs logits"):
        ranker().rank(None, TRUTH)


def test_a_masked_class_is_no_broken_row():
    assert DeepGini().rank(None, torch.tensor([[2.0, 2.0, -torch.inf]])).score.tolist() == [0.5]


def test_nns():
    similarity = reference.normalise(POOL) @ reference.normalise(POOL).T - 9 * np.eye(60)
    mixed = 0.5 * P + 0.5 * P[np.argsort(-similarity)[:, :10]].mean(1)
    np.testing.assert_allclose(NNS().rank(POOL, LOGITS).score, 1 - (mixed**2).sum(1), atol=1e-9)
    np.testing.assert_allclose(NNS().rank(POOL[:1], LOGITS[:1]).score, 1 - (P[0] ** 2).sum())


@pytest.mark.parametrize("backend", ["torch", "faiss"])
def test_datis(backend):
    want = []
    for z, own in zip(reference.normalise(POOL), TRUTH, strict=True):
        squared = ((reference.normalise(BANK) - z) ** 2).sum(1)
        near = np.argsort(squared)[:100]
        support = np.bincount(LABELS[near], np.exp(-squared[near] / 0.1), 4)
        want.append(np.delete(support, own).max() / support[own])
    np.testing.assert_allclose(DATIS(backend).fit(BANK, LABELS).rank(POOL, TRUTH).score, want, rtol=1e-4)


def library_density(name, rows, pooled_variance, points):
    if name == "kde":
        return KernelDensity(bandwidth=pooled_variance**0.5 * 100 ** (-1 / 12)).fit(rows).score_samples(points)
    if name == "gaussian":
        covariance = np.cov(rows.T, bias=True) + 0.01 * pooled_variance * np.eye(8)
        return stats.multivariate_normal(rows.mean(0), covariance).logpdf(points)
    if name == "gmm":
        return GaussianMixture(3, reg_covar=0.01 * pooled_variance, random_state=0).fit(rows).score_samples(points)
    length = np.linalg.norm(rows.mean(0))
    kappa = length * (8 - length**2) / (1 - length**2)
    return kappa * points @ rows.mean(0) / length + 3 * np.log(kappa) - np.log(special.iv(3, kappa))


@pytest.mark.parametrize("name", ["kde", "gaussian", "gmm", "vmf"])
def test_other_densities(name):
    classes = [reference.normalise(BANK[c == LABELS]) for c in range(4)]
    pooled = sum(rows.var(0).mean() * len(rows) for rows in classes) / 400
    joint = np.stack([library_density(name, x, pooled, reference.normalise(POOL)) + np.log(len(x)) for x in classes], 1)
    own = np.eye(4, dtype=bool)[TRUTH]
    ranking = DuFP(density=name).fit(BANK, LABELS).rank(POOL, TRUTH)
    np.testing.assert_allclose(ranking.ambiguity, np.where(own, -np.inf, joint).max(1) - joint[own], atol=5e-3)


@pytest.mark.parametrize("name", ["kde", "gaussian", "gmm", "vmf"])
def test_other_densities_with_wide_features_and_a_class_of_one(name):
    bank, labels = blobs(60, 0, width=300)
    ranker = DuFP(density=name).fit(bank, labels.index_fill(0, torch.tensor([0]), 4))
    assert ranker.rank(bank[:20] + 0.1, torch.arange(20) % 5).score.isfinite().all()
