import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

from lightning_dufp import DuFP, DuFPError, DuFPWarning
from tests import reference
from tests.toys import assert_matches, blobs

backends = pytest.mark.parametrize("backend", ["torch", "faiss"])
BANK, LABELS = blobs(400, 0)
POOL, TRUTH = blobs(60, 1)


def check(backend, bank, labels, pool, predicted, **settings):
    ranking = DuFP(backend=backend, **settings).fit(bank, labels).rank(pool, predicted)
    want = reference.dufp(bank, labels, pool, predicted, **settings)
    assert_matches(ranking, want)
    return ranking, want


@backends
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_real_features(backend):
    pixels, labels = load_digits(return_X_y=True)
    net = MLPClassifier((48,), max_iter=40, random_state=0).fit(pixels[:1300], labels[:1300])
    features = np.maximum(pixels @ net.coefs_[0] + net.intercepts_[0], 0).astype(np.float32)
    ranking, want = check(backend, features[:1300], labels[:1300], features[1300:], net.predict(pixels[1300:]), alpha=1)
    np.testing.assert_array_equal(ranking.rival, want.rival)
    np.testing.assert_allclose(ranking.ambiguity, want.ambiguity, atol=1e-3)
    np.testing.assert_allclose(ranking.atypicality, want.atypicality, atol=1e-3)
    assert ranking.evaluate(labels[1300:])["apfd"] > 0.85


@backends
@pytest.mark.parametrize("alpha", [0.3, 3.0, 500.0])
def test_unequal_classes_down_to_one_input(backend, alpha):
    labels = torch.repeat_interleave(torch.arange(5), torch.tensor([900, 120, 9, 2, 1]))
    check(
        backend,
        torch.randn(len(labels), 16) + labels[:, None],
        labels,
        torch.randn(80, 16),
        torch.arange(80) % 5,
        alpha=alpha,
    )


@backends
def test_wide_features(backend):
    bank, labels = blobs(900, 0, classes=6, width=2048, noise=3)
    pool, predicted = blobs(120, 1, classes=6, width=2048, noise=3)
    check(backend, bank.relu(), labels, pool.relu(), predicted, alpha=1)


@backends
@pytest.mark.parametrize("width", [8, 512])
def test_duplicates_and_near_duplicates_of_bank_rows(backend, width):
    bank, labels = blobs(100, 0, width=width)
    bank, labels = torch.cat([bank, bank[:20] + 1e-4 * torch.randn(20, width)]), torch.cat([labels, labels[:20]])
    pool = torch.cat([bank[:30], 3 * bank[30:35], bank[40:50] + 1e-3, blobs(30, 1, width=width)[0]])
    check(backend, bank, labels, pool, torch.arange(len(pool)) % 4, alpha=0.1)


@backends
def test_collapsed_classes(backend):
    bank, labels = blobs(2000, 0, width=32, noise=5e-4)
    check(backend, bank, labels, *blobs(100, 1, width=32, noise=5e-4), alpha=1)


def test_k_rounds_half_to_even():
    labels = torch.repeat_interleave(torch.arange(3), torch.tensor([20, 28, 16]))  # k = 2.5, 3.5 and 2
    check("torch", BANK[:64], labels, POOL, TRUTH % 3, alpha=1.0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_dtypes(dtype):
    ranking = DuFP().fit(BANK.to(dtype), LABELS).rank(POOL.to(dtype), TRUTH)
    assert_matches(ranking, reference.dufp(BANK.to(dtype).double(), LABELS, POOL.to(dtype).double(), TRUTH))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale_does_not_matter(scale):
    assert_matches(
        DuFP().fit(BANK * scale, LABELS).rank(POOL * scale, TRUTH), reference.dufp(BANK, LABELS, POOL, TRUTH)
    )


@pytest.mark.parametrize(
    "labels", [LABELS[:, None], torch.eye(4)[LABELS], LABELS.float(), LABELS.numpy().astype(np.uint8), LABELS.tolist()]
)
def test_forms_of_labels(labels):
    ranking = DuFP().fit(BANK.numpy(), labels).rank(POOL.numpy()[::-1], 5 * torch.eye(4)[TRUTH].flip(0))
    assert_matches(ranking, reference.dufp(BANK, LABELS, POOL.flip(0), TRUTH.flip(0)))


def test_inputs_are_left_as_they_were():
    bank, pool, state = BANK.clone(), POOL.clone(), torch.get_rng_state()
    DuFP().fit(bank, LABELS).rank(pool, TRUTH)
    assert torch.equal(bank, BANK)
    assert torch.equal(pool, POOL)
    assert torch.equal(state, torch.get_rng_state())


def test_labels_with_gaps_and_unknown_ones():
    labels = (LABELS * 3).index_fill(0, torch.arange(0, 20), -100).index_fill(0, torch.arange(20, 30), -1)
    ranking = DuFP().fit(BANK, labels).rank(POOL, TRUTH * 3)
    want = reference.dufp(BANK[30:], labels[30:], POOL, TRUTH * 3)
    assert_matches(ranking, want)
    np.testing.assert_array_equal(ranking.rival, want.rival)


def test_nearest_reference_rows():
    ranking = DuFP(alpha=2).fit(BANK, LABELS).rank(POOL, TRUTH)
    similarity = reference.normalise(POOL) @ reference.normalise(BANK).T
    for nearest, classes in ((ranking.nearest_predicted, TRUTH), (ranking.nearest_rival, ranking.rival)):
        np.testing.assert_array_equal(nearest, np.where(classes[:, None] == LABELS, similarity, -2).argmax(1))


@backends
def test_constant_predictor_and_zero_rows(backend):
    check(backend, BANK.index_fill(0, torch.arange(5), 0), LABELS, POOL.index_fill(0, torch.arange(3), 0), TRUTH * 0)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_identical_features_tie_in_pool_order(value):
    ranking = DuFP().fit(torch.full((40, 8), value), torch.arange(40) % 2).rank(torch.full((9, 8), value), [0] * 9)
    assert ranking.order.tolist() == list(range(9))
    assert ranking.score.tolist() == [0] * 9


@pytest.mark.parametrize("size", [0, 1])
def test_tiny_pools(size):
    ranking = DuFP().fit(BANK, LABELS).rank(POOL[:size], TRUTH[:size])
    assert ranking.top(10).tolist() == ranking.score.tolist() == [0] * size


def test_rows_that_cannot_be_scored_go_first_and_move_no_other():
    pool, logits = POOL.clone(), 5 * torch.eye(5)[TRUTH]
    pool[7, 0], pool[3, 1], logits[20, 4], logits[30, 0] = torch.nan, torch.inf, 9, torch.nan
    with pytest.warns(DuFPWarning, match=r"3 have NaN.*1 are predicted as classes that the bank lacks") as caught:
        ranking = DuFP().fit(BANK, LABELS).rank(pool, logits)
    assert len(caught) == 1
    assert ranking.top(4).tolist() == [3, 7, 20, 30]
    rest = ranking.order[4:].sort().values
    np.testing.assert_allclose(
        ranking.score[rest], reference.dufp(BANK, LABELS, POOL[rest], TRUTH[rest]).score, atol=1e-4
    )


def test_a_pool_with_no_usable_row():
    with pytest.warns(DuFPWarning, match="NaN"):
        assert DuFP().fit(BANK, LABELS).rank(POOL[:3] * torch.nan, TRUTH[:3]).order.tolist() == [0, 1, 2]


def test_nan_bank_rows_are_left_out():
    with pytest.warns(DuFPWarning, match="2 reference inputs have NaN"):
        ranker = DuFP().fit(BANK.index_fill(0, torch.arange(2), torch.nan), LABELS)
    assert_matches(ranker.rank(POOL, TRUTH), reference.dufp(BANK[2:], LABELS[2:], POOL, TRUTH))


def test_probabilities_are_recognised_with_a_word():
    probabilities = torch.randn(60, 4).softmax(1)
    with pytest.warns(DuFPWarning, match="probabilities"):
        ranking = DuFP().fit(BANK, LABELS).rank(POOL, probabilities)
    np.testing.assert_allclose(ranking.confidence, probabilities.amax(1), atol=1e-6)


def test_one_binary_logit():
    logit = torch.randn(60, 1)
    ranking = DuFP().fit(BANK, LABELS % 2).rank(POOL, logit)
    assert_matches(ranking, reference.dufp(BANK, LABELS % 2, POOL, (logit[:, 0] > 0).long()))
    np.testing.assert_allclose(ranking.confidence, logit[:, 0].abs().sigmoid(), atol=1e-6)


def test_half_storage_is_close_and_keeps_duplicates_at_zero():
    pool = torch.cat([BANK[:5], POOL[5:]])
    ranking = DuFP(0.05, half=True).fit(BANK, LABELS).rank(pool, TRUTH)
    assert_matches(ranking, reference.dufp(BANK, LABELS, pool, TRUTH, alpha=0.05), atol=2e-3)


def test_cap_keeps_so_many_of_each_class():
    ranker = DuFP(max_per_class=30).fit(BANK, LABELS)
    kept = ranker._bank.positions
    assert LABELS[kept].bincount().tolist() == [30] * 4
    assert kept.max() > 300  # Not merely the first ones.
    assert_matches(ranker.rank(POOL, TRUTH), reference.dufp(BANK[kept], LABELS[kept], POOL, TRUTH))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DuFP(alpha=0), "positive"),
        (lambda: DuFP(lam=1.5), "from 0 to 1"),
        (lambda: DuFP(backend="annoy"), "'auto', 'faiss', 'torch'"),
        (lambda: DuFP(density="flow"), "'knn', 'kde'"),
        (lambda: DuFP(max_per_class=0), "positive int"),
        (lambda: DuFP().rank(POOL, TRUTH), "Call `fit"),
        (lambda: DuFP().fit(BANK, LABELS * 0), "only class 0"),
        (lambda: DuFP().fit(BANK[:0], LABELS[:0]), "no labelled input"),
        (lambda: DuFP().fit(BANK, LABELS[:-1]), "400 inputs, but `labels` has 399"),
        (lambda: DuFP().fit(BANK, LABELS - 5), "out of range"),
        (lambda: DuFP().fit(BANK, LABELS + 0.5), "classifiers only"),
        (lambda: DuFP().fit(BANK, torch.ones(400, 3)), "multi-label"),
        (lambda: DuFP().fit(BANK, ["cat"] * 400), "numbers"),
        (lambda: DuFP().fit(BANK[:, 0], LABELS), "inputs, width"),
        (lambda: DuFP().fit(torch.zeros(4, 20_000), [0, 0, 1, 1]), "limit is 16,384. Pool"),
        (lambda: DuFP().fit(BANK, LABELS).rank(POOL[:, :5], TRUTH), "width is 5, but the bank's is 8"),
        (lambda: DuFP().fit(BANK, LABELS).rank(POOL, torch.randn(60, 3)), "out of range for a model with 3"),
        (lambda: DuFP().fit(BANK, LABELS).rank(POOL, torch.randn(60, 4, 5, 5)), "Per-pixel"),
        (lambda: DuFP().fit(BANK, LABELS).rank(POOL, TRUTH.float()), "classes as integers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DuFPError, match=message):
        call()


def test_without_faiss_auto_works_and_faiss_says_what_to_install():
    program = """
import sys; sys.modules["faiss"] = None
import torch, lightning_dufp
print(lightning_dufp.DuFP().fit(torch.eye(4), [0, 0, 1, 1]).rank(torch.eye(4), [0, 0, 1, 0]).order[0].item())
assert "pytorch_lightning" not in sys.modules
lightning_dufp.DuFP(backend="faiss")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "3"
    assert "[cpu] or its [gpu] extra" in done.stderr
