"""Each baseline on a small case that was worked out from its definition."""

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.baselines import ats, certpri, coverage, datis, fast, mcp, nss, prima, rts, surprise
from benchmarks.study.statistics import cliffs_delta, verdict


def test_fast_drops_the_feature_that_works_against_the_class():
    head = nn.Linear(3, 2, bias=False)
    head.weight.data = torch.tensor([[3.0, 0, -1], [0, 3, 0.5]])
    masks = fast.fit_masks(head, torch.tensor([[2.0, 0, 1], [0.1, 2, 1]]), torch.tensor([0, 1]))
    assert masks.tolist() == [[1, 1, 0], [0, 1, 1]]
    p = 1 / (1 + np.exp(-3))  # The logits (2, 0.5) become (3, 0).
    assert float(fast.fast(head, masks, torch.tensor([[1.0, 0, 1]]))) == pytest.approx(2 * p * (1 - p))


def test_ats_prefers_new_ground_and_puts_confident_inputs_last():
    ((edge, low, high),) = ats.intervals(np.array([0.6, 0.3, 0.1]))
    assert (edge, (low + high) / 2, (high - low) / 2) == (
        (0, 1, 2),
        pytest.approx(0.25),
        pytest.approx(0.005 * 0.26**0.5),
    )
    # Row 1 points the same way as the wider row 2, so it adds nothing.
    assert ats.ats_order(np.array([[0.995, 0.003, 0.002], [0.8, 0.15, 0.05], [0.6, 0.3, 0.1], [0.9, 0.02, 0.08]])) == [
        2,
        3,
        1,
        0,
    ]


def test_ats_interval_arithmetic():
    ends = []
    for low, high in ((0.1, 0.2), (0.4, 0.5), (0.15, 0.3)):
        ats._cover(ends, low, high)
    assert ends == [0.1, 0.3, 0.4, 0.5]
    assert ats._uncovered(ends, 0.2, 0.6) == pytest.approx(0.2)


def test_nss_sums_the_neurons_that_move_most_in_the_sample():
    moved = torch.tensor([[0.0, 5, -4, 1], [0, 1, 1, 0], [9, 1, -2, 9], [0, 0, 0, 7]])
    assert nss.nss(torch.zeros(4, 4), moved, share=0.5).tolist() == [9, 2, 3, 0]
    assert nss.mild_change(torch.tensor([[[[1.0, 2, 3]]]])).flatten().tolist() == [1, 1, 2]


def test_rts_groups_and_cover():
    four, three = [0, 0, 0, 0, 1], [0, 0, 0, 1, 1]
    noisy = torch.tensor([False, False, False, True])
    found = rts.groups(
        torch.zeros(4), torch.tensor([four, three, four, three]), torch.tensor([four, four, three, four]), noisy
    )
    assert found.tolist() == [rts.CORRECT, rts.SUSPICIOUS, rts.SUSPICIOUS, rts.NOISY]
    p = np.array([[0.4, 0.3, 0.3], [0.5, 0.255, 0.245], [0.501, 0.254, 0.245], [0.9, 0.05, 0.05], [0.6, 0.2, 0.2]])
    assert rts.rts_order(p, np.array([2, 0, 0, 0, 1])) == [1, 3, 2, 4, 0]  # Row 2 falls in row 1's bins.


def test_certpri_on_a_model_with_a_constant_gradient():
    def model(x):
        p = 0.5 + x @ torch.tensor([0.1, -0.3])
        return torch.stack([p, 1 - p], 1).log()

    # The gradient's L1 norm is 0.4, and p - 0.5 is 0.1 and 0.3.
    np.testing.assert_allclose(certpri.certpri(model, torch.eye(2)), [-0.25, -0.75], rtol=1e-4)


def test_prima_describes_mutants_and_learns_from_them():
    mutants = torch.eye(3)[[0, 1, 1, 2], None]
    assert prima.describe(torch.eye(3)[:1], mutants)[0].tolist() == pytest.approx(
        [3, 2, 2, 0.74925, 0.75, 1, *[0] * 8, 3]
    )
    described = np.random.default_rng(0).random((200, 3))
    scores = prima.fit_ranker(described, described[:, 1] > 0.8)(np.array([[0.5, 0.9, 0.5], [0.5, 0.1, 0.5]]))
    assert scores[0] > scores[1]


def test_mcp_takes_turns():
    p = np.array([[0.5, 0.45, 0.05], [0.5, 0.4, 0.1], [0.8, 0.05, 0.15], [0.3, 0.6, 0.1]])
    assert mcp.mcp_order(np.log(p)).tolist() == [0, 3, 2, 1]


def test_datis_lets_a_lone_input_overtake_a_crowd():
    angles = torch.tensor([0.0, 0.31, 0.3, 2.0, 0.62, 0.5, *[1.0] * 194])
    features = torch.stack([angles.cos(), angles.sin()], 1)
    # Of the first six, the distance ranks are 1, 5, 4, 0, 2, 3: mixed, 0.3, 2.2, 2.6, 2.1, 3.4, 4.4.
    assert datis.datis_select(torch.arange(200), features, 2).tolist() == [0, 3]


def test_coverage():
    pool = [np.array([[1.0, 1, 1, 0], [1, 1, 0, 0], [0, 0, 0, 1]])]
    assert coverage.fit_coverage("NAC-CTM", pool)(pool).tolist() == [3, 2, 1]
    assert np.argsort(-coverage.fit_coverage("NAC-CAM", pool)(pool)).tolist() == [0, 2, 1]
    assert coverage.fit_coverage("KMNC-CTM", [np.array([[0.0, 0], [1, 1]])])(
        [np.array([[0.5, 2], [0.1, 0.9]])]
    ).tolist() == [1, 2]


@pytest.mark.parametrize("name", ["LSA", "PC-LSA", "PC-DSA", "PC-MLSA", "PC-MDSA", "PC-MMDSA"])
def test_a_far_input_is_the_more_surprising(name):
    predicted = np.arange(200) % 2
    train = np.random.default_rng(0).normal(size=(200, 3)) + 6 * predicted[:, None]
    near, far = surprise.fit_surprise(name, train, predicted)(np.float32([[0, 0, 0], [9, -9, 0]]), np.array([0, 0]))
    assert near < far


def test_verdicts():
    first = np.array([5.0, 6, 7, 8, 9])
    assert cliffs_delta(first, first - 1.5) == pytest.approx((19 - 6) / 25)
    worse = first - np.array([1.4, 1.5, 1.6, 1.5, 1.3])
    assert [verdict(first, other) for other in (worse, first, first[::-1])] + [verdict(worse, first)] == list("WTTL")
